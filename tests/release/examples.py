"""What `write` and the tests share. It uses only names of the release, so that it runs with any version."""

import functools
import gzip
import json
from pathlib import Path

import numpy as np

from bluesky_loggp import SearchSpace, fit_map, replay
from bluesky_loggp.analysis import FoldedModel
from bluesky_loggp.runs import RunRecord
from sim_devices import ModelDevice, polarised_tas, simulated_tas

STORED = Path(__file__).parent / "a8fa81a"
PARAMETERS = {"x1": (-6, 6), "x2": (-4, 8)}


def read_run(name):
    with gzip.open(STORED / f"{name}.jsonl.gz", "rt") as file:
        return [tuple(json.loads(line)) for line in file]


def banana(x1, x2):
    return x2 - x1**2, x2 - x1


def banana_device():
    return ModelDevice(banana, list(PARAMETERS), ["y1", "y2"])


def instrument(sample, seed):
    """The spectrometer, the detector, and any keywords of `qe_map` that hold a device."""
    if sample == "polarised":
        tas, detector, flipper = polarised_tas(seed=seed)
        return tas, detector, {"channels": (flipper, [0, 1])}
    return *simulated_tas(sample, seed=seed), {}


def space_for(agent):
    """One that suits every stored kind of the agent's settings."""
    if agent == "loggp":
        return SearchSpace({"q": (0, 2), "q2": (-1, 1), "en": (2, 12)}, channels={"flipper": [0, 1]})
    return SearchSpace(
        {"q": (0, 2), "en": (2, 12)}, resolution=lambda x: np.broadcast_to(np.diag([400.0, 9.0]), (len(x), 2, 2))
    )


@functools.cache
def objects():
    """Objects whose attributes the manual uses, by a name for each."""
    agents = {name: replay(read_run(name)) for name in ("loggp", "published", "grid", "random", "ip_sur", "csq")}
    risk = replay(read_run("bayes_risk"))
    model = replay(read_run("model"))
    report = model.report()
    tas, detector = simulated_tas("phonon")
    space = agents["loggp"].space
    return {
        **{f"the agent {name}": agent for name, agent in agents.items()},
        "the agent bayes_risk": risk,
        "the agent model": model,
        "agent.observations": model.observations,
        "agent.space": space,
        "agent.space.spectrometer": space.spectrometer,
        "agent.estimate()": risk.estimate(),
        "agent.posterior()": agents["ip_sur"].posterior(200),
        "agent.report()": report,
        "agent.report().best": report.best,
        "agent.report().best.samples": report.best.samples,
        "fit_map()": fit_map(read_run("grid")),
        "FoldedModel()": FoldedModel(read_run("grid"), lambda h, k, l, en, level: level + 0 * en),
        "RunRecord.read()": RunRecord.read(read_run("grid")),
        "ModelDevice()": banana_device(),
        "the simulated spectrometer": tas,
        "its motor": tas.a3,
        "the simulated detector": detector,
    }
