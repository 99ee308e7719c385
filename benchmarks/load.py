"""A long run with faults, a catalog and a live figure: what it loses, its memory, and the plan's cost beside list_scan.

Times are CPU seconds, which other work on the machine changes least.
"""

import argparse
import asyncio
import contextlib
import io
import logging
import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import bluesky.plans as bp
import numpy as np
from bluesky import RunEngine
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from bluesky_loggp import LiveMap, open_catalog, qe_map, replay
from bluesky_loggp.agents import Agent, make_agent
from bluesky_loggp.plots.figure import FIGURE_SIZE
from sim_devices import simulated_tas
from sim_devices.faults import faulty_agent

SLICE: dict[str, Any] = {"origin": (0, 0, 3), "direction": (1, 1, 0), "q": (0, 2), "en": (2, 12.4)}
# With its usual radius, the published method has consumed the whole map long before 5,000 points.
OPTIONS = {"published": {"exclusion_radius": 0.004}}
FAULT_RATE = 0.02


class Night:
    """Draws a fault for 2 % of the steps, and keeps its own list of what the detector counted."""

    def __init__(self, engine: RunEngine, agent_faults: Any) -> None:
        self.tas, self.detector = tas, detector = simulated_tas("phonon")
        self._engine = engine
        self._rng = np.random.default_rng(0)
        self._faults: dict[str, Callable[[], None]] = {
            **{f"motor {k}": lambda k=k: tas.a3.inject(k) for k in ("fail", "stall", "short")},
            **{
                f"detector {k}": lambda k=k: detector.inject(k)
                for k in ("fail", "hang", "nan", "negative", "unreadable")
            },
            "agent raises": lambda: agent_faults.inject("raise"),
            "beam": self._drop_beam,
            "suspension": self._suspend_soon,
        }
        self.struck: Counter[str] = Counter()
        self.counted: list[float] = []
        self.cut_short = self.steps = self._countdown = 0
        self._last_command = ""
        detector.counts.subscribe(lambda value, **_: self.counted.append(value), run=False)
        engine.msg_hook = self._on_message
        engine.state_hook = self._on_state

    def _drop_beam(self) -> None:
        with contextlib.suppress(ValueError):  # it is down already
            self.detector.drop_beam(self._rng.uniform(60, 600), level=self._rng.choice([0, 0.002]))

    def _suspend_soon(self) -> None:
        self._countdown = int(self._rng.integers(1, 18))  # at any message of the step

    def _on_message(self, message: Any) -> None:
        self._last_command = message.command
        self._countdown = self._countdown - 1
        if self._countdown == 0:
            self._engine.request_suspend(lambda: asyncio.sleep(0))
        if message.command == "create" and message.kwargs["name"] == "decisions":
            self.steps += 1
            if self._rng.random() < FAULT_RATE:
                kind = str(self._rng.choice(list(self._faults)))
                self.struck[kind] += 1
                self._faults[kind]()

    def _on_state(self, state: str, _: str) -> None:
        if state == "suspending" and self._last_command == "trigger":
            self.counted.pop()  # on an instrument it would be under way, and it is made again
            self.cut_short += 1


def long_run(points: int, name: str) -> bool:
    figure = Figure(figsize=FIGURE_SIZE)
    drawings = []
    agents = []
    marks = []
    FigureCanvasAgg(figure).mpl_connect("draw_event", lambda _: drawings.append(1))
    live = LiveMap(figure)
    engine = RunEngine(during_task=live)
    engine.subscribe(live)
    engine.subscribe(lambda _, event: "counts" in event["data"] and marks.append(time.thread_time()), "event")

    def keep(*arguments: Any, **options: Any) -> Agent:
        agents.append(make_agent(*arguments, **options))
        return agents[-1]

    with tempfile.TemporaryDirectory() as folder:
        catalog = open_catalog(folder, engine)
        began = time.process_time()
        with (
            faulty_agent(Agent) as agent_faults,
            mock.patch("bluesky_loggp.plans.qe.make_agent", keep),
            mock.patch("bluesky_loggp.plots.live.has_windows", return_value=True),  # it draws as if in a window
            contextlib.redirect_stdout(io.StringIO()),
        ):
            night = Night(engine, agent_faults)
            options = OPTIONS.get(name, {"shape": int(np.sqrt(1.2 * points))} if name == "grid" else {})
            engine(qe_map([night.detector], night.tas, **SLICE, max_points=points, agent=name, agent_options=options))
        seconds = time.process_time() - began
        run = catalog[-1]
        table = run.table()
        [agent] = agents
        rebuilt = replay(run)

    sound = table[table.fault == ""]
    checks = {
        f"the run reached {points} points": run.stop["reason"].startswith(f"the {points} points"),
        "the catalog holds every count once": np.array_equal(table.detector_counts, night.counted, equal_nan=True),
        "the agent holds every sound count once": np.array_equal(agent.observations.counts, sound.counts),
        "replay gives the same points": np.array_equal(list(rebuilt.observations.x), list(agent.observations.x))
        and np.array_equal(rebuilt.observations.counts, agent.observations.counts),
        "replay gives the same failures": list(rebuilt.failures) == list(agent.failures),
    }
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    checks[f"the peak memory of {peak:.2f} GB is under 2"] = peak < 2
    faults = sum(night.struck.values())
    tenth = len(marks) // 10
    print(f"{name} agent: {run.stop['reason']}")
    print(f"{night.steps} steps, {faults} with a fault ({100 * faults / night.steps:.1f} %): {dict(night.struck)}")
    print(f"{len(table)} counts, {len(sound)} of them sound; {night.cut_short} cut short and made again")
    print(f"{len(drawings)} drawings; {seconds:.0f} s of CPU in all")
    first, last = (1e3 * np.diff(part).mean() for part in (marks[:tenth], marks[-tenth:]))
    print(f"The RunEngine's thread took {first:.1f} ms a count in the first tenth, and {last:.1f} ms in the last")
    for claim, holds in checks.items():
        print(f"  {'yes' if holds else 'NO '} {claim}")
    return all(checks.values())


def cost(points: int, rounds: int, folder: str | None) -> bool:
    """The same devices go to the same places. The random agent's thinking is counted as the plan's."""
    engine = RunEngine()
    (tas, detector) = simulated_tas("phonon")
    if folder is not None:
        open_catalog(folder, engine)
    rows: list[Any] = []
    engine(
        qe_map([detector], tas, **SLICE, max_points=points, agent="random"),
        {"event": lambda _, event: "counts" in event["data"] and rows.append(event["data"])},
    )
    places = [tuple(row[axis.name] for axis in tas.pseudo_positioners) for row in rows]
    by_axis = [item for pair in zip(tas.pseudo_positioners, zip(*places, strict=True), strict=True) for item in pair]
    plans = {
        "qe_map": lambda: qe_map([detector], tas, **SLICE, max_points=points, agent="random"),
        "list_scan of the spectrometer": lambda: bp.list_scan([detector], tas, places),
        "list_scan of h, k, l and en": lambda: bp.list_scan([detector], *by_axis),
    }
    times: dict[str, list[float]] = {name: [] for name in plans}
    for _ in range(rounds):  # in turns, since the machine's speed drifts
        for name, plan in plans.items():
            began = time.process_time()
            engine(plan())
            times[name].append(1e3 * (time.process_time() - began) / points)
    ours, *peers = (np.array(values) for values in times.values())
    ratios = ours / min(peers, key=np.median)
    print("With a catalog" if folder else "Without subscribers", f"({rounds} rounds of {points} points), ms a point:")
    print("  " + "; ".join(f"{name} {np.median(values):.1f}" for name, values in times.items()))
    print(f"  {np.median(ratios):.2f} times the faster list_scan (from {ratios.min():.2f} to {ratios.max():.2f})")
    return bool(np.median(ratios) <= 2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=5000, help="of the long run")
    parser.add_argument("--agent", default="published", help="of the long run")
    parser.add_argument("--only", choices=("run", "cost"))
    options = parser.parse_args()
    logging.getLogger("bluesky_loggp").setLevel(logging.ERROR)
    met = [long_run(options.points, options.agent)] if options.only != "cost" else []
    if options.only != "run":
        with tempfile.TemporaryDirectory() as folder:
            met += [cost(300, 5, None), cost(300, 3, folder)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
