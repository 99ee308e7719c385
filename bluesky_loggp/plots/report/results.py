"""Which results a run has, by its plan, its agent and its axes."""

from collections.abc import Iterator, Sequence

from ... import checks
from ...runs import layout
from ...runs.record import Row
from ...runs.time_use import number
from ..marks import AS_TYPED
from . import cuts, fits, maps, words
from .blocks import Block, Paragraph, Part, Picture, Table, new_panel
from .subject import Subject

_MOST_COLUMNS = 16
_REFLECTIONS = "reflections"  # the stream of the run in which `align_crystal` stores its result


def has_map(subject: Subject) -> bool:
    """Whether it has counts on the axes of an agent, or is an ordinary scan of several axes in Q and E."""
    record = subject.record
    if record.description is not None:
        return bool(subject.points) and not record.outputs
    return _dimensions(subject) > 1 and subject.points > 0 and subject.has_positions


def parts_of(subject: Subject) -> dict[str, dict[str, Part]]:
    """The parts of each section, by its title. What the agent was after comes first."""
    if rows := subject.record.rows(_REFLECTIONS):
        return {"The alignment": {"the reflections": lambda: _reflections(rows)}}
    if not subject.points:
        return {"Results": {"the results": lambda: [Paragraph("Nothing usable has been counted.")]}}
    sections: dict[str, dict[str, Part]] = {}
    if subject.method == "model" or (subject.model is not None and has_map(subject)):
        sections["The fit"] = {"the fit": lambda: fits.model_fit(subject)}
    if subject.method == "bayes_risk":
        sections["The quantity"] = {"the quantity": lambda: fits.quantity(subject)}
    elif subject.method in ("ip_sur", "csq"):
        sections["The posterior"] = {"the posterior": lambda: fits.inverse(subject)}
    dimensions = _dimensions(subject)
    if has_map(subject):
        sections["The map"] = {"the map": lambda: maps.panels(subject)}
        if dimensions > 1:
            sections["Cuts"] = {"the cuts": lambda: _cuts(subject)}
            sections["The dispersion"] = {"the dispersion": lambda: maps.dispersion(subject)}
    if dimensions == 1 and subject.has_counts:
        sections["Peaks"] = {"the peaks": lambda: fits.peaks(subject)}
    if not has_map(subject):
        sections["Readings"] = {"the readings": lambda: _readings(subject, closed=len(sections) > 1)}
    return sections


def _dimensions(subject: Subject) -> int:
    record = subject.record
    if record.description is not None:
        return len(record.description["axes"])
    stated = (record.start.get("hints") or {}).get("dimensions") or ()
    return len(stated) if record.start.get("motors") else 0


def _cuts(subject: Subject) -> Iterator[Block]:
    if subject.fitted.space.ranges > 1:  # with one range and channels, the map is its own cut
        yield from cuts.cuts(subject.fitted, subject.model_rates(), few=subject.is_one_of_several)


def _reflections(rows: Sequence[Row]) -> Iterator[Block]:
    yield Table(list(rows[0]), [[words.stored(value) for value in row.values()] for row in rows])
    yield Paragraph("Angles are in degrees. Each scan is a run of its own, which the metadata below lists.", quiet=True)


def _curve(rows: Sequence[Row], across: str, up: str) -> Picture:
    figure, axes = new_panel()
    axes.plot(*([number(row.get(name)) for row in rows] for name in (across, up)), ".-")
    axes.set_xlabel(across, **AS_TYPED)
    axes.set_ylabel(up, **AS_TYPED)
    return Picture.of(figure, f"The readings of {up} against {across}. They are no counts, so nothing is fitted.")


def _readings(subject: Subject, *, closed: bool) -> Iterator[Block]:
    rows = subject.record.rows(layout.PRIMARY)
    if not rows:
        return
    start = subject.record.start
    first = [*(subject.record.description or {}).get("axes", ()), *subject.record.outputs, *start.get("motors", ())]
    plain = [name for name, value in rows[0].items() if checks.is_number(value) or isinstance(value, str)]
    counts = [name for name in plain if name.startswith(tuple(map(str, start.get("detectors", ()))))]
    names = [name for name in dict.fromkeys([*first, *counts, *plain]) if name in plain]
    numbers = [name for name in names if checks.is_number(rows[0][name])]
    if not closed and _dimensions(subject) == 1 and len(numbers) > 1:
        yield _curve(rows, *numbers[:2])
    cells = [[words.stored(row.get(name)) for name in names[:_MOST_COLUMNS]] for row in rows]
    yield Table(names[:_MOST_COLUMNS], cells, f"The {len(rows)} rows" if closed or len(rows) > 20 else "")
    if len(names) > _MOST_COLUMNS:
        yield Paragraph(f"The run's table has {len(names) - _MOST_COLUMNS} more fields.", quiet=True)
