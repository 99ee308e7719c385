"""One run of the agent, which pays for every count and move."""

import time
from typing import Any

import numpy as np

from bluesky_loggp import ModelAgent
from bluesky_loggp.agents import SliceSpace

from . import crystal


def run_agent(space: SliceSpace, seed: int, hours: float, rivals: bool = False) -> dict[str, Any]:
    """It stops at the precision, without a search for other branches, which would take longer in a larger space."""
    tas = space.spectrometer
    sample = crystal.sample(tas.k_fixed)
    models = {"two": crystal.magnet()} | ({"three": crystal.magnet(third_neighbours=True)} if rivals else {})
    priors = crystal.PRIORS | ({"J3": crystal.J3_PRIOR} if rivals else {})
    precision = dict.fromkeys(crystal.TRUTH, crystal.PRECISION)
    agent = ModelAgent(space, seed=seed, model=models, priors=priors, precision=precision, faintest_branch=None)
    rng = np.random.default_rng([seed, 4])
    spent = 0.0
    here = None
    decisions = []
    by_model = []
    hand_over = None
    while spent < 3600 * hours:
        began = time.process_time()
        points = agent.suggest(1)  # which does all the work of the last ingest too
        decisions.append(time.process_time() - began)
        if not points:
            break
        by_model.append(agent.explain()["agent"] == "model")
        hand_over = hand_over or (spent if by_model[-1] else None)
        x = np.array([[points[0][name] for name in space.names]])
        seconds = points[0]["count_time"]
        spent += seconds + (0.0 if here is None else float(space.move_time(here, x)[0]))
        here = x[0]
        agent.ingest([{**points[0], "counts": rng.poisson(sample.rate(tas, tas.angles(space.hkle(x)))[0] * seconds)}])

    report = agent.report()
    fit = report.fits["two"].samples.summary()
    truth = crystal.TRUTH.items()
    return {
        "hours": spent / 3600,
        "stopped": agent.stop_reason is not None,
        "hand_over": hand_over and hand_over / 3600,
        "points": report.points,
        "errors": {name: fit[name]["mean"] / value - 1 for name, value in truth},
        "precisions": {name: fit[name]["std"] / abs(value) for name, value in truth},
        "covered": {name: fit[name]["low"] <= value <= fit[name]["high"] for name, value in truth},
        "flagged": report.misfit is not None,
        "thinking": sum(decisions),
        "median_decision": float(
            np.median([one for one, ours in zip(decisions, by_model, strict=False) if ours] or [np.nan])
        ),
        "longest_decision": max(decisions),
    }
