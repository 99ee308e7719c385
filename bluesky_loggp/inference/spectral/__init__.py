"""Functions that are observed through linear functionals, as sums of sines with Gaussian coefficients."""
