"""The figures of a benchmark's runs, each beside its target."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .samples import PARAMETERS

Runs = Sequence[Mapping[str, Any]]


class Figure(NamedTuple):
    name: str
    value: str
    target: str = ""
    met: bool = True

    def __str__(self) -> str:
        return f"{self.name:<62}{self.value:>16}   {self.target}{'' if self.met else '   MISSED'}".rstrip()


def at_least(name: str, outcomes: Sequence[bool], of_twenty: int) -> Figure:
    wanted = math.ceil(of_twenty * len(outcomes) / 20)
    return Figure(name, f"{sum(outcomes)} of {len(outcomes)}", f"at least {wanted}", sum(outcomes) >= wanted)


def _hours(name: str, seconds: Sequence[float]) -> Figure:
    return Figure(f"{name}, median", f"{np.median(seconds) / 3600:.2f} h" if len(seconds) else "never")


def _of(runs: Runs, key: str) -> list[Any]:
    return [run[key] for run in runs if run[key] is not None]


def figures(cases: Mapping[str, Runs], grids: Mapping[str, Runs]) -> Iterator[Figure]:
    if runs := cases.get("precision"):
        ours = [run["beam_time"] if run["stopped"] else math.inf for run in runs]
        yield _hours("Beam time until it stops with J and the gap at 1 %", ours)
        yield _hours("  until the hand-over", _of(runs, "hand_over"))
        yield _hours("  until it first has that precision", _of(runs, "precise"))
        yield from (
            _hours(f"Beam time to 1 % for a grid of {name}", _of(fits, "beam_time")) for name, fits in grids.items()
        )
        ratio = np.median(ours) / min(np.median(_of(fits, "beam_time")) for fits in grids.values())
        yield Figure("The agent's over the best grid's", f"{ratio:.3f}", "at most 0.25", ratio <= 0.25)
        for name in PARAMETERS:
            error = math.sqrt(np.mean([run["errors"][name] ** 2 for run in runs]))
            yield Figure(f"Root mean square error of {name}", f"{error:.2%}")
            yield at_least(f"The 95 % interval of {name} holds the truth", [run["covered"][name] for run in runs], 17)
        false = len(_of(runs, "first_flag"))
        most = 2 * len(runs) // 20
        yield Figure("A misfit is ever flagged falsely", f"{false} of {len(runs)}", f"at most {most}", false <= most)
    if runs := cases.get("function"):
        yield _hours("With a plain S(Q, E), beam time until it stops", _of(runs, "beam_time"))
        for name in PARAMETERS:
            yield at_least(f"  its interval of {name} holds the truth", [run["covered"][name] for run in runs], 17)
    if runs := cases.get("choice"):
        yield at_least("The right one of two models is chosen", _of(runs, "right_model"), 18)
        yield _hours("  beam time", _of(runs, "beam_time"))
    if runs := cases.get("branch"):
        yield at_least("An unmodelled branch is flagged", _of(runs, "flagged"), 18)
        yield _hours("  beam time until then", _of(runs, "first_flag"))
    runs = [run for some in cases.values() for run in some]
    longest = max(_of(runs, "longest_decision"))
    yield Figure("Processor time of a decision, median", f"{1e3 * np.median(_of(runs, 'median_decision')):.0f} ms")
    yield Figure("  the longest of all", f"{longest:.2f} s", "under 1 s", longest < 1)
    if grids:
        whole = np.median(_of(cases["precision"], "thinking"))
        fit = np.median([run["thinking"] for fits in grids.values() for run in fits])
        yield Figure("  all of a run's, and over one fit of a grid", f"{whole:.1f} s, {whole / fit:.1f}")
