"""The paper's three cases (Section 4.1 and Appendix B), and its five strategies."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bluesky_loggp import CSQAgent, IPSURAgent, SearchSpace

STRATEGIES = ("ip_sur", "csq", "d_optimal", "i_optimal", "sinsbeck_nowak")
FIRST_POINTS = 10
STEPS = 20

# The paper gives no nuclear data. These are round values of our own choice: the mean multiplicity and the second
# and third Diven factors, of induced and of spontaneous fission.
NU = 2.9
D2 = 0.8
D3 = 0.5
NU_S = 2.15
D2_S = 0.8
D3_S = 0.5


def banana(x1, x2):
    return x1, x2 + 0.03 * x1**2


def bimodal(x1, x2):
    return x2 - x1**2, x2 - x1


def point_model(k, efficiency, source, spontaneous):
    """The count rate, and the second and third Feynman moments."""
    rho = (k - 1) / k
    rate = -efficiency * source * NU_S / (rho * NU * (NU_S + spontaneous - NU_S * spontaneous))
    doubles = efficiency * D2 / rho**2
    second = 1 - spontaneous * rho * NU_S * D2_S / (NU * D2)
    third = 1 - spontaneous * rho * NU_S**2 * D3_S / (NU**2 * D3)
    return rate, doubles * second, 3 * doubles**2 * second - efficiency**2 * D3 / rho**3 * third


class Case(NamedTuple):
    model: Callable
    bounds: dict
    outputs: list
    centre: np.ndarray  # of the observations
    noise: np.ndarray
    observations: int
    paper_seconds: float  # IP-SUR's, in Table 1
    most_seconds: float  # ours, for a step

    def agent(self, strategy, seed):
        """A seed has the same observations and first points for every strategy."""
        observed = np.random.default_rng(seed).multivariate_normal(self.centre, self.noise, self.observations)
        given = SearchSpace(self.bounds), self.outputs, observed, self.noise, seed
        if strategy == "csq":
            return CSQAgent(*given, first_points=FIRST_POINTS)
        return IPSURAgent(*given, first_points=FIRST_POINTS, criterion=strategy)


def _neutron_noise():
    """Nor does the paper give the truth or the noise. Higher moments are noisier, and all three err together."""
    bounds = {"k": (0.7, 0.9), "efficiency": (0.01, 0.1), "source": (1e5, 2e5), "spontaneous": (0.1, 0.9)}
    centre = np.array(point_model(0.8, 0.05, 1.5e5, 0.5))
    spread = centre * (0.02, 0.05, 0.15)
    noise = np.outer(spread, spread) * [[1, 0.5, 0.4], [0.5, 1, 0.8], [0.4, 0.8, 1]]
    return Case(point_model, bounds, ["rate", "second", "third"], centre, noise, 20, 1676, 10)


CASES = {
    "banana": Case(
        banana, {"x1": (-20, 20), "x2": (-10, 10)}, ["y1", "y2"], np.array([0, 3]), np.diag([100.0, 1]), 5, 235, 2
    ),
    "bimodal": Case(
        bimodal,
        {"x1": (-6, 6), "x2": (-4, 8)},
        ["y1", "y2"],
        np.array([0, 2]),
        np.diag(5 / np.sqrt([0.2, 0.75])),
        10,
        265,
        2,
    ),
    "neutron_noise": _neutron_noise(),
}
