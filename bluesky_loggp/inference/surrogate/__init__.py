"""The posterior of the parameters of a costly model, through a Gaussian process that stands in for it."""
