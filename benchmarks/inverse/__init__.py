"""The inverse problems of Lartaud, Humbert and Garnier, and a magnon's parameters from simulated runs."""
