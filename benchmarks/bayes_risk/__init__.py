"""The Bayes-risk agent on the GaussED paper's four examples, and on the simulated spectrometer."""
