"""What a run would do, in words."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..agents import Agent, Optimizer, SearchSpace, SliceSpace
from ..agents.registry import describe_agent
from ..checks import Array, Mask
from ..space.regions import AVOID, IGNORE, SURVEY
from ..tas import AXES, QPath
from ..tas.spurions import REACH, predicted_spurions
from .axes import Axes
from .budget import Budget
from .counting import Counting
from .decisions import Decision, space_of, vet
from .resuming import Past

_FIRST_POINTS = 10
_SAMPLES = 4096
_MOVES = 64
_FIELDS = 16
_SPURIONS = 30
_RULES = {
    SURVEY: "In a whole map, those that do are only surveyed.",
    AVOID: "The agent avoids them all.",
    IGNORE: "The agent takes them for signal.",
}


def report(
    agent: Optimizer, axes: Axes, counting: Counting, budget: Budget, past: Past, position: Mapping[str, Any]
) -> str:
    """Say what a run would do. An agent of ours takes its suggestions back.

    Parameters
    ----------
    agent, axes, counting, budget, past
        Those of the run.
    position : dict
        The motors' reading.

    Returns
    -------
    str
        The fields, the reachable area, the budget and the first points, in lines to print.
    """
    space = space_of(agent)
    left = _FIRST_POINTS if budget.max_points is None else budget.max_points - past.budget_points
    suggestions = agent.suggest(min(left, _FIRST_POINTS))
    if isinstance(agent, Agent):
        agent.withdraw(suggestions)
    first = [vet(suggestion, axes.names, space) for suggestion in suggestions]
    if first and not counting.has_preset:
        nominal = getattr(agent, "count_time", None) or first[0].count_time
        first = [decision._replace(count_time=nominal) for decision in first]
    x = np.array([list(decision.target.values()) for decision in first])
    moves = [axes.travel(position, first[0].target)[0]] if first else []
    moves += [float(space.move_time(x[i - 1], x[i : i + 1])[0]) if space else 0.0 for i in range(1, len(x))]

    lines = [
        "Dry run: nothing moves, and nothing is stored.",
        f"Agent: {getattr(agent, 'method', type(agent).__name__)}",
    ]
    if past.points:
        lines[-1] += f", which holds {len(past.points)} earlier points"
    fields = [f"{name} from {field}" for name, field in counting.sources.items()]
    lines.append("Fields: " + ", ".join(fields[:_FIELDS]) + (", and more" if fields[_FIELDS:] else ""))
    if "monitor" not in counting.sources and not counting.outputs:
        lines.append("  There is no monitor, so only a suspender can tell that the beam is lost.")
    if not counting.has_preset and not counting.outputs:
        lines.append("  There is no preset, so the detectors count for as long as they are set up to.")
    lines += _area(space) if space else ["Area: unknown, since the agent has no space."]
    if isinstance(space, SliceSpace):
        lines += [space.spectrometer.describe(), *_spurions(space, describe_agent(agent)["settings"] or {})]
    lines.append(f"Budget: {past.left_of(budget)}")
    if first and budget.hours is not None and all(decision.count_time for decision in first):
        each = np.mean([decision.count_time or 0.0 for decision in first]) + np.mean(moves[1:] or moves)
        points = (3600 * budget.hours - past.beam_time) / each
        lines[-1] += f". At the pace of the first points, that time allows about {points:.0f}"
    return "\n".join(lines + (_table(first, moves, space) if first else ["The agent has nothing to suggest."]))


def _sample(space: SearchSpace) -> Array:
    return space.from_unit(qmc.Sobol(space.dimension, rng=np.random.default_rng(0)).random(_SAMPLES))


def _spurions(space: SliceSpace, settings: Mapping[str, Any]) -> list[str]:
    sample = _sample(space)
    inside = sample[space.reachable(sample)]
    zones = {one.name: one.distances < REACH for one in predicted_spurions(space.spectrometer, space.hkle(inside))}
    largest_first = sorted((name for name, rows in zones.items() if rows.any()), key=lambda name: -zones[name].sum())
    if not largest_first:
        return ["Spurions: none is predicted on this map."]
    share = np.any(list(zones.values()), axis=0).mean()
    lines = [
        f"Spurions: these may show on {100 * share:.2g} % of the map. {_RULES.get(str(settings.get('spurions')), '')}"
    ]
    for name in largest_first[:_SPURIONS]:
        places = inside[zones[name]]
        spans = zip(space.slice.bounds, places.min(axis=0), places.max(axis=0), strict=False)
        where = ", ".join(f"{axis} {low:.3g} to {high:.3g}" for axis, low, high in spans)
        lines.append(f"  On {100 * zones[name].mean():.2g} %, {name}: {where}")
    more = len(largest_first) - _SPURIONS
    return [line.rstrip() for line in lines] + [f"  And {more} smaller ones"] * (more > 0)


def _area(space: SearchSpace) -> list[str]:
    sample = _sample(space)
    reachable = space.reachable(sample)
    box = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in space.bounds.items())
    # Rounded down, so that 100 % means all of it.
    lines = [f"Reachable: {np.floor(1000 * reachable.mean()) / 10:g} % of {box}"]
    inside = sample[reachable]
    if isinstance(space, SliceSpace):
        lines += _legs(space, sample, reachable)
        lines += _obstacles(space, sample[~reachable]) + _angles(space, inside) + [_direct_beam(space)]
    if "move_time" not in space.functions:
        return [*lines, "Moves: their times are unknown, since the space has no move_time."]
    if len(inside):
        seconds = np.concatenate([space.move_time(start, inside[: 8 * _MOVES]) for start in inside[:_MOVES]])
        lines.append(f"Moves: {np.median(seconds):.0f} s between two places at random, and up to {seconds.max():.0f} s")
    return lines


def _legs(space: SliceSpace, sample: Array, reachable: Mask) -> list[str]:
    path = space.slice
    if not isinstance(path, QPath):
        return []
    legs = space.legs(sample)
    lines = []
    for leg, (start, end) in enumerate(itertools.pairwise(path.distances)):
        here = reachable[legs == leg]
        share = f"{np.floor(100 * here.mean()):g} % of it" if len(here) else "too short to tell"
        corners = f"{path.corner_name(leg)} to {path.corner_name(leg + 1)}"
        lines.append(f"  From {corners}, q from {start:.4f} to {end:.4f} 1/Angstrom: {share}")
    return lines


def _obstacles(space: SliceSpace, outside: Array) -> list[str]:
    if not len(outside):
        return []
    spectrometer = space.spectrometer
    angles = spectrometer.angles(space.hkle(outside))
    impossible = np.isnan(angles).any(axis=1)
    causes = Counter({"no angles give this Q and E": int(impossible.sum())})
    for axis, column in zip(spectrometer.axes, angles[~impossible].T, strict=True):
        low, high = spectrometer.limits.get(axis, (-np.inf, np.inf))
        causes[f"{axis} would pass its limit of {low:g} degrees"] += int((column < low).sum())
        causes[f"{axis} would pass its limit of {high:g} degrees"] += int((column > high).sum())
    beside_beam = np.abs(angles[:, AXES.index("a4")]) < spectrometer.min_scattering_angle
    causes["the analyser would stand too close to the direct beam"] = int((beside_beam & ~impossible).sum())
    return [f"  In {100 * count / _SAMPLES:.2g} %, {cause}" for cause, count in causes.most_common() if count]


def _direct_beam(space: SliceSpace) -> str:
    degrees = space.spectrometer.min_scattering_angle
    kept = f"a4 stays at least {degrees:g} degrees from it" if degrees else "the map keeps no distance from it"
    return f"Direct beam: {kept}. To change that, set the spectrometer's min_scattering_angle."


def _angles(space: SliceSpace, inside: Array) -> list[str]:
    if not len(inside):
        return []
    angles = space.spectrometer.angles(space.hkle(inside))
    spans = zip(space.spectrometer.axes, angles.min(axis=0), angles.max(axis=0), strict=True)
    return ["Angles: " + ", ".join(f"{axis} {low:.0f} to {high:.0f}" for axis, low, high in spans)]


def _table(first: Sequence[Decision], moves: Sequence[float], space: SearchSpace | None) -> list[str]:
    rows = []
    for decision, move in zip(first, moves, strict=True):
        row = dict(decision.target)
        if isinstance(space, SliceSpace):
            row.update(zip("hkl", space.hkle(np.array(list(decision.target.values())))[0], strict=False))
        rows.append({**row, "move (s)": round(move, 1), "count (s)": decision.count_time or np.nan})
    widths = [max(len(name) + 2, 9) for name in rows[0]]
    lines = ["".join(f"{name:>{width}}" for name, width in zip(rows[0], widths, strict=True))]
    lines += ["".join(f"{v:>{width}.4g}" for v, width in zip(row.values(), widths, strict=True)) for row in rows]
    return ["First points:", *lines]
