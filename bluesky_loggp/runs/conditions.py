"""The conditions under which points were counted, and which of them differ: temperature, field, kf and the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..checks import Array, Mask
from ..scans.environment import kind_of

UNITS = {"temperature": "K", "field": "T", "kf": "1/Angstrom", "ki": "1/Angstrom"}
_PLURALS = {"temperature": "Temperatures", "field": "Magnetic fields"}
_PLACE = {"h": 0.005, "k": 0.005, "l": 0.005, "en": 0.05}  # within which a readback is what was asked for
_WHOLE = ("counts", "monitor", "line", "crystal", "alignment", "scan")
_STEADY_POINTS = 3  # that agree closely, for a value to have been held


@dataclass(frozen=True)
class Level:
    """A value that was held, or the range between two such through which a condition drifted."""

    low: float
    high: float
    typical: float
    steady: bool

    def holds(self, values: Array) -> Mask:
        return (values >= self.low) & (values <= self.high)


@dataclass(frozen=True)
class Condition:
    """One quantity among some points, and the levels that it took."""

    name: str
    levels: tuple[Level, ...]
    mixed: bool

    @property
    def low(self) -> float:
        return self.levels[0].low

    @property
    def high(self) -> float:
        return self.levels[-1].high

    def __str__(self) -> str:
        span = with_unit(self.name, f"{_short(self.name, self.low)} to {_short(self.name, self.high)}")
        held = [level for level in self.levels if level.steady]
        values = ", ".join(_short(self.name, level.typical) for level in held)
        count = (
            f" ({len(held)} values: {values})" if 2 < len(held) <= 20 else f" ({len(held)} values)" * (len(held) > 2)
        )
        return f"{_PLURALS.get(self.name, f'Values of {self.name}')} from {span} are MIXED{count}"


def with_unit(name: str, value: str) -> str:
    return f"{value} {UNITS.get(name, '')}".strip()


def label(name: str, level: Level) -> str:
    """Such as "1.5 K", "kf = 2.662 1/Angstrom" or "dc = 0 to 20"."""
    ends = [level.typical] if level.steady else [level.low, level.high]
    value = with_unit(name, " to ".join(dict.fromkeys(_short(name, end) for end in ends)))
    return value if name in _PLURALS else f"{name} = {value}"


def _short(name: str, value: float) -> str:
    rounded = round(value, 2) if name == "field" else value
    digits = 3 if name == "temperature" else 4
    return np.format_float_positional(rounded + 0.0, digits, fractional=False, trim="-")


def tolerance(name: str, values: Array) -> Array:
    """For each value, how far another may lie from it and still be the same setting."""
    size = np.abs(values)
    if name == "temperature" or kind_of(name) == "thermometer":
        return 0.03 * size + np.minimum(0.3, 0.02 + 0.3 * size)
    if name == "field":
        return 0.015 + 0.005 * size
    if name in ("kf", "ki"):
        return 0.006 * size
    if name in _PLACE or name in _WHOLE:
        return np.full(len(values), _PLACE.get(name, 1e-9))
    # The unit is not known, so the scale is that of the values, and of their scatter from point to point.
    known = values[np.isfinite(values)]
    largest = np.abs(known).max(initial=0)
    scatter = np.median(np.abs(np.diff(known))) if len(known) > 1 else 0.0
    return np.full(len(values), max(1e-3, 0.002 * largest, min(5 * scatter, max(0.03, 0.01 * largest))))


def equal(name: str, values: Array, wanted: float) -> Mask:
    """Readbacks scatter about what was asked for."""
    return np.asarray(np.abs(values - wanted) <= tolerance(name, values))


def describe(name: str, values: Array) -> Condition | None:
    """None if no point has a value. `values` are in the order in which they were counted."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    order = np.argsort(known)
    ordered = known[order]
    margins = tolerance(name, known)[order]
    if ordered[-1] - ordered[0] <= margins.max():
        return Condition(name, (_level(ordered, steady=True),), mixed=False)
    neighbours = np.searchsorted(ordered, ordered + margins / 3, "right") - np.searchsorted(
        ordered, ordered - margins / 3
    )
    held = neighbours >= _STEADY_POINTS
    spans = _held_spans(ordered[held], margins[held])

    # Even numbers are the stretches between the held values, and odd ones those values with what lies near them.
    numbers = np.zeros(len(ordered), dtype=int)
    if len(spans):
        above = np.searchsorted(spans[:, 0], ordered, "right")
        to_lower = np.where(above > 0, ordered - spans[above - 1, 1], np.inf)
        to_upper = np.where(above < len(spans), spans[np.minimum(above, len(spans) - 1), 0] - ordered, np.inf)
        nearest = np.where(to_lower <= to_upper, 2 * above - 1, 2 * above + 1)
        numbers = np.where(np.minimum(to_lower, to_upper) <= margins, nearest, 2 * above)
    numbers, firsts = np.unique(numbers, return_index=True)
    levels = tuple(
        _level(part, steady=bool(number % 2 or np.ptp(part) <= margins[first]))
        for number, first, part in zip(numbers, firsts, np.split(ordered, firsts[1:]), strict=True)
    )
    return Condition(name, levels, mixed=len(levels) > 1 or not levels[0].steady)


def _level(ordered: Array, steady: bool) -> Level:
    return Level(float(ordered[0]), float(ordered[-1]), float(ordered[len(ordered) // 2]), steady)


def _held_spans(ordered: Array, margins: Array) -> Array:
    """Rows of (low, high). A slow ramp has no gap, and is cut where it is sparsest until each part is narrow."""
    spans = []
    waiting = [(0, len(ordered))] * bool(len(ordered))
    while waiting:
        start, end = waiting.pop()
        gaps = np.diff(ordered[start:end]) / margins[start : end - 1]
        if not len(gaps) or (gaps.max() <= 1 and ordered[end - 1] - ordered[start] <= 2 * margins[end - 1]):
            spans.append((ordered[start], ordered[end - 1]))
        else:
            # Of equal gaps, the middle one.
            central = 1 - 1e-3 * np.abs(np.linspace(-1, 1, len(gaps)))
            cut = start + 1 + int((gaps * central).argmax())
            waiting += [(cut, end), (start, cut)]
    return np.array(spans).reshape(-1, 2)


def find(table: pd.DataFrame, candidates: Sequence[str]) -> list[Condition]:
    """The conditions that these points record. `candidates` are the further columns that may be among them."""

    def of(name: str) -> Condition | None:
        return describe(name, table[name].to_numpy(float)) if name in table else None

    temperature = of("temperature")
    found = [temperature, of("field"), _fixed_arm(kf, of("ki")) if (kf := of("kf")) and kf.mixed else kf]
    # A cryostat's other thermometers count only where the sample's is absent or stuck.
    stuck = temperature is None or temperature.low == temperature.high
    for name in candidates:
        kind = kind_of(name)
        if name in UNITS or (kind == "thermometer" and not stuck) or (condition := of(name)) is None:
            continue
        if kind == "condition" or (condition.mixed and (kind != "unknown" or _is_setting(table, condition))):
            found.append(condition)
    return [condition for condition in found if condition is not None]


def _fixed_arm(kf: Condition | None, ki: Condition | None) -> Condition | None:
    """One of the two follows the energy transfer."""
    arms = [arm for arm in (kf, ki) if arm is not None]
    return min(
        arms, key=lambda arm: (arm.mixed, len(arm.levels) + 9 * sum(not s.steady for s in arm.levels)), default=None
    )


def _is_setting(table: pd.DataFrame, condition: Condition) -> bool:
    """Whether a column of unknown meaning was set between scans, unlike a motor that follows Q or E, or a clock."""
    values = table[condition.name].to_numpy(float)
    known = np.isfinite(values)
    numbers = level_numbers(condition, values)[known]
    scans = table["scan"].to_numpy()[known]
    within = scans[1:] == scans[:-1]
    steps = np.diff(values[known])[within]
    if not within.any() or np.mean(np.diff(numbers)[within] != 0) > 0.2 or abs(np.sign(steps).mean()) > 0.5:
        return False
    energies = pd.Series(table["en"].to_numpy()[known]).groupby(numbers).agg(["min", "max"]).sort_values("min")
    return bool((energies["min"].to_numpy()[1:] <= energies["max"].cummax().to_numpy()[:-1] + _PLACE["en"]).any())


def level_numbers(condition: Condition, values: Array) -> NDArray[np.intp]:
    """The level of each value, or -1 for NaN."""
    lows = [level.low for level in condition.levels]
    return np.where(np.isnan(values), -1, np.searchsorted(lows, values, "right") - 1)


def is_worth_naming(condition: Condition) -> bool:
    """A voltage of zero in every scan may be that of a device which was not in use."""
    return condition.name in UNITS or abs(condition.levels[0].typical) > 1e-3


def summary(table: pd.DataFrame, whole: pd.DataFrame, found: Sequence[Condition]) -> list[str]:
    """A line for each condition that is mixed, and one for those that are not. `table` is some rows of `whole`."""
    lines = [str(condition) for condition in found if condition.mixed]
    if lines:
        first = next(condition for condition in found if condition.mixed)
        level = max(first.levels, key=lambda level: level.holds(table[first.name].to_numpy(float)).sum())
        lines.append(f'A selection keeps them apart, such as "{selecting(first, level, table, whole)}"')
    steady = [c for c in found if not c.mixed and is_worth_naming(c)]
    if steady:
        lines.append("Counted at " + ", ".join(label(c.name, c.levels[0]) for c in steady))
    for condition in steady:
        if condition.name not in ("kf", "ki") and (lacking := int(table[condition.name].isna().sum())):
            lines.append(f"{lacking} points have no record of {condition.name}")
    return lines


def selecting(condition: Condition, level: Level, table: pd.DataFrame, whole: pd.DataFrame) -> str:
    """The plainest selection that takes this level, and no other, from the rows `table` of the points `whole`."""
    name = condition.name
    typical = _short(name, level.typical)
    taken = equal(name, whole[name].to_numpy(float), float(typical))[table.index]
    if (taken == level.holds(table[name].to_numpy(float))).all():
        return f"{name} == {typical}"
    index = condition.levels.index(level)
    lower = _between(condition.levels[index - 1].high, level.low) if index else None
    if level is condition.levels[-1]:
        return f"{name} is not missing" if lower is None else f"{name} > {lower}"
    upper = _between(level.high, condition.levels[index + 1].low)
    return f"{name} < {upper}" if lower is None else f"{lower} < {name} < {upper}"


def _between(low: float, high: float) -> str:
    """The roundest number strictly between two others."""
    middle = (low + high) / 2
    rounded = next((r for digits in range(-3, 17) if low < (r := round(middle, digits)) < high), middle)
    return np.format_float_positional(rounded + 0.0, trim="-")
