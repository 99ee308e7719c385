"""Priors, a sampler of posteriors, and summaries of its samples: arrays in, arrays out."""

from .priors import Density, LogUniform, Normal, Prior, Priors, Uniform
from .samples import PoorSampleWarning, Samples, effective_size
from .smc import Population, sample_posterior, update_posterior

__all__ = [
    "Density",
    "LogUniform",
    "Normal",
    "PoorSampleWarning",
    "Population",
    "Prior",
    "Priors",
    "Samples",
    "Uniform",
    "effective_size",
    "sample_posterior",
    "update_posterior",
]
