"""The beam time that a night of `qe_maps` needs, as a share of what equal shares need for the same total error.

Both run through the RunEngine, with the default agent and the same seeds. With equal shares, each map is one `qe_map`,
and nothing is charged for changing over. The errors are the scores of `benchmarks.mapping`, against the true maps:

  faint      the rms error of the log rate over the features of all the maps together
  bright     Eq. 7 of the log-GP paper, over all the maps together, so that the brightest rules
  each       the root of the sum of the maps' own squared bright errors. An empty map has none
"""

import argparse
import contextlib
import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from bluesky import RunEngine

from bluesky_loggp import qe_map, qe_maps, replay
from bluesky_loggp.checks import Array
from bluesky_loggp.runs import RunRecord
from bluesky_loggp.runs.time_use import beam_time_used
from sim_devices import SimMotor, simulated_tas

from .mapping.gain import gain
from .mapping.maps import MAPS, Truth, space_of
from .mapping.scores import Scorer
from .mapping.trial import DARK_WEIGHT, error

EMPTY = "empty"
TARGET = 0.7
SCORES = ("faint", "bright", "each")
_EMPTY_LIKE = "optic"  # its slice and its background
_SIDE = 61
_CHANGE_SECONDS = 20.0  # from one sample to the next, beside the moves of the spectrometer


def scorer_of(name: str) -> Scorer:
    return Scorer(Truth(_EMPTY_LIKE, np.zeros((_SIDE, _SIDE))) if name == EMPTY else Truth.folded(name, _SIDE))


class Rack:
    """A simulated spectrometer with a sample changer. Its detector counts the rates that are scored."""

    def __init__(self, scorers: Sequence[Scorer], seed: int) -> None:
        self.tas, self.detector = simulated_tas(seed=seed)
        self.changer = SimMotor(name="changer", clock=self.tas.virtual_clock, velocity=1 / _CHANGE_SECONDS)
        self.detector.expected_rates = self._rates  # type: ignore[method-assign]
        self._scorers = scorers

    def _rates(self) -> tuple[float, float]:
        scorer = self._scorers[round(self.changer.position)]
        space = space_of(scorer.truth.name)
        unit = space.to_unit(space.slice.coordinates(list(self.tas.position), space.spectrometer))
        return float(scorer.rate(unit.clip(0, 1))[0]), self.detector.monitor_rate

    def arguments(self, number: int) -> dict[str, Any]:
        return {**MAPS[self._scorers[number].truth.name][1].to_dict(), "environment": [(self.changer, number)]}


def records_of(plan: Any) -> list[RunRecord]:
    records: list[RunRecord] = []

    def keep(name: str, document: Any) -> None:
        if name == "start":
            records.append(RunRecord())
        records[-1](name, document)

    with contextlib.redirect_stdout(io.StringIO()):
        RunEngine(context_managers=[])(plan, keep)
    return records


def estimate(scorer: Scorer, record: RunRecord, points: int | None = None) -> Array:
    return replay(record, n=points).predict(space_of(scorer.truth.name).from_unit(scorer.places))[0]


def total_errors(scorers: Sequence[Scorer], estimates: Sequence[Array]) -> dict[str, float]:
    true = np.array([scorer.rate(scorer.places) for scorer in scorers])
    backgrounds = np.array([[scorer.truth.background] for scorer in scorers])
    in_feature = np.array([scorer.in_feature for scorer in scorers])
    rates = np.array(estimates)
    own = [scorer.errors(rate).bright for scorer, rate in zip(scorers, rates, strict=True) if scorer.truth.table.any()]
    return {
        "faint": float(np.sqrt(np.mean(np.log(rates / true)[in_feature] ** 2))),
        "bright": error(np.maximum(true - backgrounds, 0).ravel(), (rates - backgrounds).ravel(), DARK_WEIGHT),
        "each": math.hypot(*own),
    }


def equal_shares(scorers: Sequence[Scorer], seed: int, hours: float) -> Callable[[float], Mapping[str, float]]:
    """The errors after a multiple of `hours`. Each map is one run, which is resumed as far as is asked."""
    racks = [Rack([scorer], seed) for scorer in scorers]
    chains: list[list[RunRecord]] = [[] for _ in scorers]
    known: dict[float, Mapping[str, float]] = {}

    def after(number: int, share: float) -> Array:
        rack = racks[number]
        chain = chains[number]
        if not chain or share > chain[-1].budget["hours"]:
            arguments = {**rack.arguments(0), "seed": seed, "hours": share, "resume": chain[-1] if chain else None}
            chain += records_of(qe_map([rack.detector], rack.tas, **arguments))
        record = next(record for record in chain if record.budget["hours"] >= share)
        points = sum(row["beam_time"] <= 3600 * share + 1 for row in record.rows("primary"))
        return estimate(scorers[number], record, points)

    def errors(multiple: float) -> Mapping[str, float]:
        if multiple not in known:
            share = multiple * hours / len(scorers)
            known[multiple] = total_errors(scorers, [after(number, share) for number in range(len(scorers))])
        return known[multiple]

    return errors


def trial(names: Sequence[str], scorers: Sequence[Scorer], seed: int, hours: float) -> dict[str, float]:
    rack = Rack(scorers, seed)
    maps = [{"name": name, **rack.arguments(number)} for number, name in enumerate(names)]
    records = records_of(qe_maps([rack.detector], rack.tas, maps, hours=hours, seed=seed))
    last = {(record.night or {})["name"]: record for record in records}
    reached = total_errors(scorers, [estimate(scorer, last[name]) for name, scorer in zip(names, scorers, strict=True)])
    equal = equal_shares(scorers, seed, hours)
    shares = {score: 1 / gain(reached[score], lambda multiple, s=score: equal(multiple)[s]) for score in SCORES}  # type: ignore[misc]
    return {**shares, **{f"h {name}": beam_time_used(last[name]) / 3600 for name in names}, "turns": len(records)}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.night", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    default = [EMPTY, "acoustic", "four_phonons"]
    parser.add_argument("--maps", nargs="+", choices=[EMPTY, *MAPS], default=default, metavar="MAP")
    parser.add_argument("--hours", type=float, default=9.0, help="of the night (default: 9)")
    parser.add_argument("--seeds", type=int, default=3, help="(default: 3)")
    parser.add_argument("--check", action="store_true", help=f"fail if the faint score's share is above {TARGET}")
    given = parser.parse_args(arguments)
    if given.seeds < 1 or not 1 <= given.hours <= 100 or len(set(given.maps)) < max(len(given.maps), 2):
        parser.error("--seeds must be at least 1, --hours from 1 to 100, and --maps two or more different ones")

    scorers = [scorer_of(name) for name in given.maps]
    rows = []
    for seed in range(given.seeds):
        rows.append(trial(given.maps, scorers, seed, given.hours))
        print(f"seed {seed}: " + ", ".join(f"{name} {value:.3g}" for name, value in rows[-1].items()), flush=True)
    means = np.exp(np.log(pd.DataFrame(rows)).mean())
    print(f"\nGeometric means, for a night of {given.hours:g} h\n{means.round(2).to_string()}")
    return int(given.check and means["faint"] > TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
