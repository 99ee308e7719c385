"""Which results a run has, by its plan, its agent and its axes."""

from collections.abc import Iterator

from ... import checks
from ...runs import layout
from . import cuts, fits, maps, words
from .blocks import Block, Paragraph, Part, Table
from .subject import Subject

_MOST_COLUMNS = 16


def has_map(subject: Subject) -> bool:
    """Whether it has counts on the axes of an agent, or is an ordinary scan of several axes in Q and E."""
    record = subject.record
    if record.description is not None:
        return bool(subject.points) and not record.outputs
    return _dimensions(subject) > 1 and subject.points > 0 and subject.has_positions


def parts_of(subject: Subject) -> dict[str, dict[str, Part]]:
    """The parts of each section, by its title. What the agent was after comes first."""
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
        yield from cuts.cuts(subject.fitted, subject.model_rates())


def _readings(subject: Subject, *, closed: bool) -> Iterator[Block]:
    rows = subject.record.rows(layout.PRIMARY)
    if not rows:
        return
    start = subject.record.start
    first = [*(subject.record.description or {}).get("axes", ()), *subject.record.outputs, *start.get("motors", ())]
    plain = [name for name, value in rows[0].items() if checks.is_number(value) or isinstance(value, str)]
    counts = [name for name in plain if name.startswith(tuple(map(str, start.get("detectors", ()))))]
    names = [name for name in dict.fromkeys([*first, *counts, *plain]) if name in plain]
    cells = [[words.stored(row.get(name)) for name in names[:_MOST_COLUMNS]] for row in rows]
    yield Table(names[:_MOST_COLUMNS], cells, f"The {len(rows)} rows" if closed or len(rows) > 20 else "")
    if len(names) > _MOST_COLUMNS:
        yield Paragraph(f"The run's table has {len(names) - _MOST_COLUMNS} more fields.", quiet=True)
