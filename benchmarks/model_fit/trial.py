"""One run of the agent, which pays for every count and move."""

import time
from typing import Any

import numpy as np

from bluesky_loggp import ModelAgent
from bluesky_loggp.tas.units import MEV_PER_KELVIN

from . import samples
from .samples import J2_PRIOR, NEAREST, NEXT_NEAREST, PARAMETERS, PRECISION, PRIORS

_HOURS = {"precision": 8.0, "choice": 6.0, "branch": 2.5, "function": 8.0}


def written_out(h, k, l, en, J, gap, width, temperature):
    """The nearest-neighbour model as a user's own S(Q, E), which is folded in four dimensions."""
    between = 2 * J * (np.cos(2 * np.pi * h) + np.cos(2 * np.pi * k) + np.cos(2 * np.pi * l))
    within = np.hypot(6 * J, gap)
    energy = np.sqrt(within**2 - between**2)
    bose = -1 / np.expm1(-np.maximum(en, 0.1) / (MEV_PER_KELVIN * temperature))
    return bose * (within - between) / energy * width / ((en - energy) ** 2 + width**2 / 4)


def run_agent(case: str, seed: int, brightness: float, branch: float) -> dict[str, Any]:
    """In the "choice", every other crystal has second neighbours. In "branch", each has a phonon that no model has."""
    second = case == "choice" and seed % 2 == 1
    true = samples.magnon(seed, brightness, second)
    sample = samples.sample(true + samples.phonon(seed, true, branch) if case == "branch" else true, brightness)
    models, priors = ([NEAREST, NEXT_NEAREST], PRIORS | {"J2": J2_PRIOR}) if case == "choice" else (NEAREST, PRIORS)
    if case == "function":
        models = written_out
        priors = PRIORS | {"width": (0.1, 1.0)}
    space = samples.space()
    rng = np.random.default_rng([seed, 4])
    wanted = ["gap"] if case == "choice" else PARAMETERS  # this slice hardly tells J from J2
    agent = ModelAgent(space, seed=seed, model=models, priors=priors, parameters=wanted, precision=PRECISION)

    spent = 0.0
    here = None
    decisions = []
    first_flag = None
    hand_over = None
    precise = None
    while spent < 3600 * _HOURS[case]:
        began = time.process_time()
        points = agent.suggest(1)  # which does all the work of the last ingest too
        decisions.append(time.process_time() - began)
        reasons = agent.explain()
        first_flag = first_flag or (spent if reasons["misfit"] else None)
        hand_over = hand_over or (spent if reasons["agent"] == "model" else None)
        if all(reasons[f"std_{name}"] <= PRECISION * reasons[f"mean_{name}"] for name in wanted):
            precise = precise or spent
        if not points:
            break
        x = np.array([[points[0]["q"], points[0]["en"]]])
        seconds = points[0]["count_time"]
        spent += seconds + (0.0 if here is None else space.move_time(here, x)[0])
        here = x[0]
        agent.ingest([{**points[0], "counts": rng.poisson(samples.rates(sample, space, x)[0] * seconds)}])

    report = agent.report()
    fit = report.best.samples.summary()
    truth = dict(zip(PARAMETERS, (true.exchange, true.gap), strict=True))
    return {
        "beam_time": spent,
        "stopped": agent.stop_reason is not None,
        "hand_over": hand_over,
        "precise": precise,
        "points": report.points,
        "errors": {name: fit[name]["mean"] / value - 1 for name, value in truth.items()},
        "covered": {name: fit[name]["low"] <= value <= fit[name]["high"] for name, value in truth.items()},
        "right_model": (report.best.name == NEXT_NEAREST) == second,
        "flagged": report.misfit is not None,
        "first_flag": first_flag,
        "thinking": sum(decisions),
        "median_decision": float(np.median(decisions)),
        "longest_decision": max(decisions),
    }
