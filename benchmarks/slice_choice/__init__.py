"""ModelAgent on simulated MnF2: in the whole scattering plane, and on the best single lines."""
