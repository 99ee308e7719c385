"""Models of the scattering function S(Q, E; parameters)."""
