"""Section 3.3: the likeliest two parameters of a predator and its prey, from 30 values and gradients."""

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import minimize

from bluesky_loggp import BayesRiskAgent, SearchSpace
from bluesky_loggp.agents.risk import Box
from bluesky_loggp.checks import Array
from bluesky_loggp.kernels import Matern

from .shared import timed

STEPS = 30
TRUE = (0.5, 0.1)
GAMMA = 0.3
DELTA = 0.1
NOISE = 0.05
START = (5.0, 5.0)  # the paper does not give its first populations
TIMES = np.linspace(0, 50, 51)
SPACE = SearchSpace({"alpha": (0.45, 0.9), "beta": (0.09, 0.5)})
MIDDLE = (SPACE.low + SPACE.high) / 2


def populations(alpha: float, beta: float) -> Array:
    """(times, 3, 2): the two populations, and their derivatives in alpha and in beta."""

    def change(state: Array, _: float) -> list[float]:
        p, q, p_a, q_a, p_b, q_b = state.tolist()
        growth = alpha - beta * q
        decline = DELTA * p - GAMMA
        by_alpha = [growth * p_a - beta * p * q_a + p, DELTA * q * p_a + decline * q_a]
        by_beta = [growth * p_b - beta * p * q_b - p * q, DELTA * q * p_b + decline * q_b]
        return [growth * p, decline * q, *by_alpha, *by_beta]

    return odeint(change, [*START, 0, 0, 0, 0], TIMES).reshape(-1, 3, 2)


class Likelihood:
    def __init__(self, seed: int) -> None:
        self._data = np.random.default_rng(seed).normal(populations(*TRUE)[:, 0], NOISE)

    def __call__(self, alpha: float, beta: float) -> Array:
        """Its logarithm, less a constant, and the gradient of that."""
        solved = populations(alpha, beta)
        misses = self._data - solved[:, 0]
        return np.r_[-0.5 * (misses**2).sum(), np.einsum("tj,tij->i", misses, solved[:, 1:])] / NOISE**2


def new_agent(seed: int, rule: str = "bayes_risk") -> BayesRiskAgent:
    options = {"observe": ["value", "gradient"], "designs": Box(noise=0), "kernel": Matern(0.2, nu=3.5), "modes": 35}
    return BayesRiskAgent(SPACE, seed=seed, quantity="maximum", padding=0.12, acquisition_rule=rule, **options)


def by_agent(likelihood: Likelihood, seed: int, rule: str) -> float:
    """As in the paper, at the top of the posterior mean."""
    return float(likelihood(*new_agent(seed, rule).run(likelihood, STEPS).estimate().of_mean[1:])[0])


def by_ascent(likelihood: Likelihood) -> float:
    """The best of any step, under the best of many rates."""
    best = -np.inf
    for rate in np.logspace(-9, -4, 11):
        x = MIDDLE
        for _ in range(STEPS):
            value, *gradient = likelihood(*x)
            best = max(best, value)
            x = np.clip(x + rate * np.array(gradient), SPACE.low, SPACE.high)
    return float(best)


def by_lbfgs(likelihood: Likelihood, start: Array = MIDDLE) -> tuple[float, int]:
    """After 30 iterations; and the calls that those took."""

    def loss(x: Array) -> tuple[float, Array]:
        value, *gradient = -likelihood(*x)
        return value, np.array(gradient)

    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=SPACE.bounds.values(), options={"maxiter": STEPS})
    return float(-found.fun), found.nfev


def report(seeds: int) -> None:
    for seed in range(seeds):
        likelihood = Likelihood(seed)
        ours, seconds = timed(by_agent, likelihood, seed, "bayes_risk")
        print(
            f"seed {seed}: Bayes risk {ours:.4f} in {seconds:.1f} s; "
            f"expected improvement {by_agent(likelihood, seed, 'expected_improvement'):.4f}; "
            f"gradient ascent {by_ascent(likelihood):.1f}; "
            + "L-BFGS {:.4f} in {} calls; ".format(*by_lbfgs(likelihood))
            + f"the highest {by_lbfgs(likelihood, np.array(TRUE))[0]:.4f}",
            flush=True,
        )
