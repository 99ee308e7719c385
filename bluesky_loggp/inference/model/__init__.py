"""The posterior of the parameters of a cheap model of S(Q, E), from counts; and the tests of its fit."""
