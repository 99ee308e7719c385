"""The instrument, and the settings of a run."""

from collections.abc import Iterator, Mapping
from typing import Any

from ...runs import layout
from ...runs.points import Record
from ...tas import Spectrometer
from . import words
from .blocks import Block, Doubt, Paragraph, Printout, Table

# Bluesky's own, and those that the page shows elsewhere.
_NOT_METADATA = {
    layout.KEY,
    "uid",
    "time",
    "hints",
    "extents",
    "plan_args",
    "plan_type",
    "versions",
    "plan_pattern_args",
}


def instrument(record: Record) -> Iterator[Block]:
    spectrometer = record.spectrometer
    if spectrometer is None:
        yield Paragraph("The run does not describe a spectrometer.")
        return
    yield Table([], list(_described(spectrometer).items()))
    _, *assumed = spectrometer.describe().splitlines()
    yield from map(Doubt, assumed)
    if not spectrometer.optics.reliable:
        yield Paragraph(
            "The collimators are open or were never stated, so the resolution that follows from these optics can be "
            "many times too wide. That bears on the spurions and on the fit of a model."
        )
    yield Printout("Every setting of the spectrometer", _lines(spectrometer.to_dict()))


def _described(spectrometer: Spectrometer) -> dict[str, str]:
    lattice = spectrometer.orientation.lattice
    lengths = ", ".join(f"{length:.5g}" for length in (lattice.a, lattice.b, lattice.c))
    angles = ", ".join(f"{angle:.5g}°" for angle in (lattice.alpha, lattice.beta, lattice.gamma))
    limits = [f"{axis} from {low:g}° to {high:g}°" for axis, (low, high) in spectrometer.limits.items()]
    return {
        "Lattice": f"{lengths} Å; {angles}",
        "Space group": str(spectrometer.space_group or "not stated, so every whole (h, k, l) may give a spurion"),
        "Fixed wave number": f"{spectrometer.fixed} = {spectrometer.k_fixed:.4g} 1/Å",
        "Plane spacings": f"monochromator {spectrometer.dm:g} Å, analyser {spectrometer.da:g} Å",
        "Scattering senses": ", ".join(f"{sense:+d}" for sense in spectrometer.senses),
        "Optics": str(spectrometer.optics),
        "Filters": ", ".join(spectrometer.filters) or "none stated",
        "Powders in the beam": ", ".join(spectrometer.powders) or "none stated",
        "Limits": "; ".join(limits) or "none stated",
    }


def settings(record: Record) -> Iterator[Block]:
    start = record.start
    description = record.description
    rows = {"Plan": str(start.get("plan_name", "not stated")), "Uid": str(start["uid"])}
    if description is not None:
        agent = description["agent"]
        rows["Agent"] = str(agent["method"] or agent["class"])
        rows["Budget"] = describe_budget(record.night_budget or record.budget) + " for the night" * bool(record.night)
        rows["Written by"] = f"bluesky-loggp {description['package_version']}, format {description['format_version']}"
    yield Table([], list(rows.items()))
    groups = {
        "The agent's settings": description and description["agent"]["settings"],
        "The plan's arguments": start.get("plan_args"),
        "Metadata": {key: value for key, value in start.items() if key not in _NOT_METADATA},
        "Versions": start.get("versions"),
        "The baseline, as it was read at the start": next(iter(record.rows("baseline")), None),
    }
    for heading, values in groups.items():
        if isinstance(values, Mapping) and values:
            yield Table([], [[str(name), words.stored(value)] for name, value in values.items()], heading)


def describe_budget(budget: Mapping[str, Any]) -> str:
    """With a deadline, `hours` may be only the time that was left until then."""
    limits = [f"until {budget['until']}"] if budget.get("until") else []
    if budget["hours"]:
        limits.append(f"{'at most ' * len(limits)}{budget['hours']:.3g} h")
    if budget["max_points"]:
        limits.append(words.counted(budget["max_points"], "point"))
    return ", ".join(limits)


def _lines(values: Mapping[str, Any]) -> str:
    return "\n".join(f"{name} = {words.stored(value)}" for name, value in values.items())
