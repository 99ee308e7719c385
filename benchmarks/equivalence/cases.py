"""Each agent in each of its main modes, by names of the release only, so that any checkout can run them.

A case takes the measurements that the release made, or None if it is the release, and gives what it saw by topic.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from bluesky import RunEngine
from scipy.stats import poisson

from bluesky_loggp import (
    BayesRiskAgent,
    CrystalSymmetry,
    CSQAgent,
    GridAgent,
    IPSURAgent,
    LogGPAgent,
    Mirror,
    ModelAgent,
    Periodic,
    RandomAgent,
    Rotation,
    SearchSpace,
    fit_map,
    qe_map,
    replay,
)
from bluesky_loggp import kernels as k
from bluesky_loggp.agents import Agent, risk
from bluesky_loggp.agents.inverse import Counts
from bluesky_loggp.agents.model import AsMeasured
from bluesky_loggp.analysis import FoldedModel
from sim_devices import simulated_tas

Point = dict[str, Any]
Seen = dict[str, Any]
Measure = Callable[[np.ndarray, Point, float], Point]  # from the unit coordinates, the suggestion and a random quantile

BOUNDS = {"q": (0, 2), "en": (2, 12.4)}
PLANE = SearchSpace(BOUNDS, move_time=lambda here, to: 2 + np.abs((to - here) * (8, 1.5)).max(axis=1))
CUT_OFF = SearchSpace(BOUNDS, reachable=lambda x: x[:, 1] < 9 + 3 * x[:, 0])
BLURRED = SearchSpace(BOUNDS, resolution=lambda x: np.broadcast_to([[300.0, -20], [-20, 9]], (len(x), 2, 2)))
CHANNELS = SearchSpace(BOUNDS, channels={"flipper": [0, 1]})
VOLUME = SearchSpace({"q": (0, 2), "q2": (-1, 1), "en": (2, 12.4)})
SCAN = SearchSpace({"en": (2, 12.4)})
PARAMETERS = SearchSpace({"x1": (-6, 6), "x2": (-4, 8)})
PHONON = {"origin": (0, 0, 3), "direction": (1, 1, 0), "q": (0.4, 1.6), "en": (2, 12.4)}
MAGNON = {"origin": (0, 0, 2.5), "direction": (1, 1, 0), "q": (0.25, 0.5), "en": (2.5, 10)}


def count(unit: np.ndarray, point: Point, quantile: float) -> Point:
    """One branch on a background."""
    centre = 0.2 + 0.6 * (2 * unit[0] - 1) ** 2 if len(unit) > 1 else 0.4
    energy = (point["en"] - 2) / 10.4
    rate = 0.2 + 5 * math.exp(-0.5 * ((energy - centre - 0.1 * point.get("flipper", 0)) / 0.08) ** 2)
    return {"counts": float(poisson.ppf(quantile, rate * point["count_time"]))}


def banana(_unit: np.ndarray, point: Point, _quantile: float) -> Point:
    return {"y1": point["x2"] - point["x1"] ** 2, "y2": point["x2"] - point["x1"]}


def spectrum(unit: np.ndarray, _point: Point, _quantile: float) -> Point:
    return {f"c{n}": 1 + 9 * (0.2 + unit[1]) * math.exp(-(((n / 7 - unit[0]) / 0.3) ** 2)) for n in range(8)}


def wave(unit: np.ndarray, _point: Point, quantile: float) -> Point:
    return {"y": math.sin(4 * unit[0]) * math.cos(3 * unit[-1]) + 0.05 * quantile}


def wave_and_slope(unit: np.ndarray, _point: Point, _quantile: float) -> Point:
    return {"y1": math.sin(3 * unit[0]), "y2": 3 * math.cos(3 * unit[0]) / 10.4}


def steer(make: Callable[[], Agent], steps: int, told: list[Point] | None, measure: Measure = count) -> Seen:
    """Every checkout is given the release's measurements, so that one other choice does not change all that follow."""
    agent = make()
    space = agent.space
    rng = np.random.default_rng(1)
    seen: Seen = {"decisions": [], "explanations": [], "measurements": []}
    for step in range(steps if told is None else len(told)):
        points = agent.suggest(1)
        seen["decisions"].append(points or agent.stop_reason)
        seen["explanations"].append(agent.explain())
        if told is not None:
            agent.withdraw(points)
            measurement = told[step]
        elif points:
            unit = space.to_unit(np.array([[points[0][name] for name in space.names]]))[0]
            agent.withdraw(points)
            measurement = points[0] | measure(unit, points[0], rng.random())
        else:
            seen["decisions"].pop()
            seen["explanations"].pop()
            break
        seen["measurements"].append(measurement)
        if step == steps - 3:
            agent.register_failures([measurement])
        else:
            agent.ingest([measurement])
    seen["decisions"].append([agent.suggest(3), agent.stop_reason])
    return seen | conclusions(agent)


def conclusions(agent: Agent) -> Seen:
    x = agent.observations.x
    places = np.vstack([x[-8:], (x[:8] + x[-8:]) / 2])
    if agent.space.channels:
        places[8:, -1] = x[:8, -1]
    found: dict[str, Any] = {"predict": agent.predict(places), "best": agent.get_best_points()}
    if not agent.observations.outputs:
        found["background"] = agent.background(places)
    if isinstance(agent, LogGPAgent | BayesRiskAgent):
        found |= {"acquisition": agent.acquisition(places), "precision": agent.precision}
    if isinstance(agent, BayesRiskAgent):
        estimate = agent.estimate()
        found |= {name: getattr(estimate, name) for name in ("value", "std", "low", "high", "of_mean", "doubts")}
    if isinstance(agent, ModelAgent):
        report = agent.report()
        found |= {name: [fit.log_evidence, fit.samples.summary()] for name, fit in report.fits.items()}
        found |= {"fit": report.best.predict(places), "misfit": str(report.misfit), "faintest": report.faintest_branch}
    if isinstance(agent, IPSURAgent | CSQAgent):
        found |= {"posterior": agent.posterior(500).summary(), "log_posterior": agent.log_posterior(places)}
    return {"predictions": found, "settings": agent.settings()}


def documents_of(sample: str, cut: dict[str, Any], points: int, agent: str, **options: Any) -> list[Any]:
    tas, detector = simulated_tas(sample, seed=0)
    documents: list[Any] = []
    plan = qe_map([detector], tas, **cut, max_points=points, agent=agent, agent_options=options)
    RunEngine(context_managers=[])(plan, lambda *document: documents.append(document))
    return documents


def planned(sample: str, cut: dict[str, Any], points: int, agent: str, options: Point, _told: Any) -> Seen:
    """Through a RunEngine and a replay. Here one other choice does change all that follow."""
    documents = documents_of(sample, cut, points, agent, **options)
    [stream] = [doc["uid"] for name, doc in documents if name == "descriptor" and doc["name"] == "decisions"]
    rows = [doc["data"] for name, doc in documents if name == "event" and doc["descriptor"] == stream]
    return {
        "decisions": [{key: row[key] for key in ("q", "en", "count_time")} for row in rows],
        "explanations": [{key: value for key, value in row.items() if key != "beam_time"} for row in rows],
        **conclusions(replay(documents)),
    }


def magnon(h: Any, _k: Any, _l: Any, en: Any, gap: float) -> Any:
    return 1 / (0.3 + (en - np.hypot(gap, 9 * np.cos(np.pi * h))) ** 2)


def fitted(_told: Any) -> Seen:
    documents = documents_of("antiferromagnet", MAGNON, 60, "grid", shape=(4, 15))
    found = {"folded": FoldedModel(documents, magnon)(gap=3.0)}
    fit = fit_map(documents)
    for name, dataset in {"map": fit.dataset((9, 11)), "cut": fit.cut(q=0.4, n=21), "peaks": fit.dispersion()}.items():
        found |= {f"{name} {variable}": dataset[variable].values for variable in dataset.data_vars}
    return {"predictions": found}


def line(en: Any, centre: Any, width: Any) -> Any:
    return np.exp(-0.5 * ((en - centre) / width) ** 2)


def lorentzian(en: Any, centre: Any, width: Any) -> Any:
    return 1 / (1 + ((en - centre) / width) ** 2)


def case(
    kind: Callable[..., Agent], space: SearchSpace, steps: int, measure: Measure = count, **options: Any
) -> Callable[[Any], Seen]:
    return partial(steer, partial(kind, space, seed=2, **options), steps, measure=measure)


published = partial(LogGPAgent.published, rows=7, restarts=20, min_fits=4, max_fits=6, stagnation_window=2)
PEAK = {"kind": "peak_energy", "region": {"q": 0.5}}
LINES = {"priors": {"centre": (3, 11), "width": (0.3, 2)}, "first_points": 15}
RIVALS = {
    "model": ["antiferromagnet", "antiferromagnet_j2"],
    "priors": {"J": (1, 2), "J2": (-0.2, 0.2), "gap": (2, 5), "width": 0.2, "temperature": 10},
    "first_points": 15,
}
INVERSE = {
    "outputs": ["y1", "y2"],
    "observations": [[0.1, 2.1], [-0.1, 1.9]],
    "noise_covariance": 0.1 * np.eye(2),
    "first_points": 6,
    "samples": 128,
}
COUNTS = {"outputs": [f"c{n}" for n in range(8)], "observations": Counts([21, 45, 70, 83, 52, 30, 12, 9], [10] * 8)}
REGIONS = {"mask": [{"q": (0.9, 1.1), "en": (None, 3)}], "weights": [({"q": (0, 0.5)}, 3)]}

CASES: dict[str, Callable[[Any], Seen]] = {
    "grid": case(GridAgent, CUT_OFF, 40, shape=(7, 9)),
    "random": case(RandomAgent, CUT_OFF, 30),
    "loggp": case(LogGPAgent, PLANE, 160),
    "loggp_regions": case(LogGPAgent, CUT_OFF, 45, first_points=30, **REGIONS),
    "loggp_scan": case(LogGPAgent, SCAN, 60, precision=0.07),
    "loggp_channels": case(LogGPAgent, CHANNELS, 55, first_points=40),
    "loggp_rotation": case(LogGPAgent, VOLUME, 42, first_points=30, symmetry=Rotation(4, q=1, q2=0)),
    "loggp_soft_mirror": case(LogGPAgent, PLANE, 42, first_points=30, symmetry=Mirror(q=1.0, soft=True)),
    "loggp_kernel": case(
        LogGPAgent, PLANE, 42, first_points=30, kernel=k.Matern(nu=1.5) + k.Additive(k.RBF()), symmetry=Mirror(q=1.0)
    ),
    "loggp_nonstationary": case(LogGPAgent, PLANE, 38, first_points=30, kernel=k.NonStationary(modes=2)),
    "loggp_plan": partial(
        planned, "phonon", PHONON, 45, "loggp", {"first_points": 30, "symmetry": CrystalSymmetry("Pm-3m", zones=True)}
    ),
    "published": case(LogGPAgent.published, PLANE, 68),
    "published_resolution": case(published, BLURRED, 38, exclusion="resolution"),
    "published_kernel": case(published, PLANE, 34, kernel=k.Scaled(k.Matern(), modes=2), symmetry=Periodic(q=1.5)),
    "risk_map": case(BayesRiskAgent, PLANE, 42, first_points=30),
    "risk_integral": case(BayesRiskAgent, PLANE, 38, first_points=30, quantity=risk.Integral(points=256)),
    "risk_peak": case(BayesRiskAgent, PLANE, 40, quantity=PEAK),
    "risk_dispersion": case(BayesRiskAgent, PLANE, 38, first_points=30, quantity=risk.Dispersion(steps=4)),
    "risk_values": case(BayesRiskAgent, PLANE, 18, wave, observe="value", modes=12, quantity=risk.Warp(points=128)),
    "risk_gradient": case(
        BayesRiskAgent,
        SCAN,
        15,
        wave_and_slope,
        observe=["value", "gradient"],
        quantity=risk.Maximum(points=64),
        designs=risk.Box(noise=0.01),
    ),
    "risk_resolution": case(BayesRiskAgent, BLURRED, 20, observe="resolution", modes=12, first_points=12),
    "model_ridge": case(ModelAgent, PLANE, 45, model="ridge", first_points=30),
    "model_rivals": case(ModelAgent, SCAN, 36, model=[AsMeasured(line), AsMeasured(lorentzian)], **LINES),
    "model_folded": case(ModelAgent, BLURRED, 28, model=lambda q, en, centre, width: line(en, centre, width), **LINES),
    "model_plan": partial(planned, "antiferromagnet", MAGNON, 26, "model", RIVALS),
    "ip_sur": case(IPSURAgent, PARAMETERS, 11, banana, **INVERSE),
    "ip_sur_i_optimal": case(IPSURAgent, PARAMETERS, 10, banana, criterion="i_optimal", **INVERSE),
    "ip_sur_counts": case(IPSURAgent, PARAMETERS, 12, spectrum, first_points=8, samples=128, **COUNTS),
    "csq": case(CSQAgent, PARAMETERS, 11, banana, **INVERSE),
    "fit_map": fitted,
}
