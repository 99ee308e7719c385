"""Constants of the neutron and of counting."""

import math

from scipy import constants

MEV_PER_K2 = constants.hbar**2 / (2 * constants.m_n) / constants.e * 1e23  # E = MEV_PER_K2 k^2, k in 1/Angstrom
MEV_PER_KELVIN = constants.k / constants.e * 1e3
MEV_PER_THZ = constants.h / constants.e * 1e15
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
PG002 = 3.35416  # d-spacing of pyrolytic graphite, Angstrom
