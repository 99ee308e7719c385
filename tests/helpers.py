import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bluesky_loggp import replay

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"

SLICE = {"origin": (0, 0, 3), "direction": (1, 1, 0), "q": (0, 2), "en": (2, 12.4)}
BOUNDS = {"q": (0, 2), "en": (2, 12.4)}
# The published method, made small: 25 first points and 5 short kernel fits.
QUICK = {"rows": 7, "restarts": 10, "min_fits": 4, "max_fits": 4, "stagnation_window": 2, "candidates": 1024}


def shared_json(folder):
    """A pytest parameter for each file of real data, which is not part of the project."""
    files = sorted((SHARED / "data" / folder).glob("*.json"))
    absent = pytest.param(None, marks=pytest.mark.skip(reason=f"../shared/data/{folder} is absent"))
    return [pytest.param(json.loads(file.read_text()), id=file.stem) for file in files] or [absent]


def shared_physics(name):
    """A file of reference values. The test is skipped without it."""
    path = SHARED / "data" / "physics" / f"{name}.json"
    if not path.exists():
        pytest.skip("../shared/data/physics is absent")
    return json.loads(path.read_text())


class Documents(list):
    __hash__ = object.__hash__  # a RunEngine hashes its callbacks

    def __call__(self, name, document):
        self.append((name, document))

    def of(self, kind):
        return [document for name, document in self if name == kind]

    @property
    def start(self):
        return self.of("start")[-1]

    @property
    def stop(self):
        return self.of("stop")[-1]

    def events(self, stream="primary"):
        ours = {d["uid"] for d in self.of("descriptor") if (d["name"], d["run_start"]) == (stream, self.start["uid"])}
        return [event for event in self.of("event") if event["descriptor"] in ours]

    def table(self, stream="primary"):
        return pd.DataFrame([event["data"] for event in self.events(stream)])


def ridge(unit):
    """Counts a second: one branch on a background, over the unit square."""
    unit = np.atleast_2d(unit)
    return 0.2 + 5 * np.exp(-0.5 * ((unit[:, -1] - 0.2 - 0.6 * unit[:, 0] ** 2) / 0.06) ** 2)


def coordinates(agent, points):
    return np.array([[point[name] for name in agent.space.names] for point in points])


def drive(agent, steps, rate=ridge, seed=0, tell=None):
    """Measure what `agent` asks for, with Poisson noise unless `seed` is None. Returns the measurements.

    `tell(agent, measurement)` gives what the agent is to ingest, if that is not counts.
    """
    rng, measured = np.random.default_rng(seed), []
    for _ in range(steps):
        points = agent.suggest(1)
        if not points:
            break
        expected = rate(agent.space.to_unit(coordinates(agent, points)))[0] * points[0]["count_time"]
        measured.append({**points[0], "counts": expected if seed is None else rng.poisson(expected)})
        measured[-1] = tell(agent, measured[-1]) if tell else measured[-1]
        agent.ingest(measured[-1:])
    return measured


def python(*arguments, executable=sys.executable, **options):
    """What another Python process prints."""
    result = subprocess.run([executable, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def pause(RE):
    # request_pause() would wait for the loop on which this is called.
    return RE.loop.create_task(RE._request_pause_coro(False))


def when_counted(RE, actions):
    """Call each action once, as soon as the RunEngine has stored so many counts."""
    primary, counts = set(), itertools.count(1)

    def callback(name, document):
        if name == "descriptor" and document["name"] == "primary":
            primary.add(document["uid"])
        elif name == "event" and document["descriptor"] in primary:
            actions.get(next(counts), lambda: None)()

    RE.subscribe(callback)


def sound(documents):
    """The rows of a run that its agent was given."""
    table = documents.table()
    return table[table.fault == ""]


def assert_all_agree(agent, documents):
    """The agent holds what the documents hold, each point once, and replay rebuilds it."""
    for stream in ("primary", "decisions", "faults"):
        numbers = [event["seq_num"] for event in documents.events(stream)]
        assert numbers == list(range(1, len(numbers) + 1))
    stored = [event["data"]["counts"] for event in documents.events("earlier")]
    stored += [event["data"]["detector_counts"] for event in documents.events() if not event["data"]["fault"]]
    rebuilt = replay(documents, space=agent.space)
    assert list(agent.observations.counts) == stored
    np.testing.assert_array_equal(agent.observations.x, rebuilt.observations.x)
    np.testing.assert_array_equal(agent.observations.targets, rebuilt.observations.targets)
    assert list(agent.observations.counts) == list(rebuilt.observations.counts)
    assert list(agent.failures) == list(rebuilt.failures)
