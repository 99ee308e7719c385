"""The methods that are compared, as each is set up for each procedure."""

from typing import Any

from bluesky_loggp import GridAgent, LogGPAgent, RandomAgent, SearchSpace

from .peers import Adaptive, GpCam

COUNT_TIME = 60.0
BETAS = (0.2, 0.5, 0.8, 1.0)
_PEERS = ("grid", "random", "gpcam", "gpcam-log", "adaptive")
METHODS = {
    "paper": ("default", *(f"published-{beta}" for beta in BETAS), *_PEERS),
    "noisy": ("default", "published-0.5", *_PEERS),
}


def make_method(name: str, procedure: str, space: SearchSpace, seed: int, hours: float) -> Any:
    paper = procedure == "paper"
    match name.split("-"):
        case ["default"]:
            # Without noise the shortest count is the best, so the paper's procedure fixes the time.
            fixed: dict[str, Any] = {"min_count_time": COUNT_TIME, "max_count_time": COUNT_TIME, "first_points": 61}
            return LogGPAgent(space, COUNT_TIME, seed, **(fixed if paper else {}))
        case ["published", beta]:
            background = 0.0 if paper else None
            return LogGPAgent.published(
                space, COUNT_TIME, seed, background=background, beta=float(beta), exclusion_radius=0.025
            )
        case ["grid"]:
            return GridAgent.within(space, COUNT_TIME, hours=hours)
        case ["random"]:
            return RandomAgent(space, COUNT_TIME, seed)
        case ["gpcam", *log]:
            return GpCam(space, COUNT_TIME, seed, logarithmic=bool(log))
        case ["adaptive"]:
            return Adaptive(space, COUNT_TIME, seed)
    raise ValueError(f"there is no method {name!r}")
