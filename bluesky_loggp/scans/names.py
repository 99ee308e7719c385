"""Which column of a table is which quantity, by the names that people give them."""

import re
from collections.abc import Sequence

from . import units
from .errors import ScanError
from .scan import POSITION, Choices, chosen_column
from .sheet import Sheet

# For each quantity, its names from the surest to the least sure. A surer name wins; two of one rank are ambiguous.
_NAMES = {
    "h": ("h qh",),
    "k": ("k qk",),
    "l": ("l ql",),
    "en": ("en e et de deltae hw homega hbaromega energytransfer etransfer", "energy omega"),
    "counts": (
        "counts count cnts cts cnt detector det detectorcounts detcounts rawcounts",
        "det1 ctr1 intensity signal",
    ),
    "monitor": ("monitor mon monitorcounts moncounts beammon", "mon1 monitor1", "m1"),
    "count_time": ("counttime countingtime", "time ti timer seconds sec secs elapsed duration exposure"),
    "temperature": ("temperature sampletemperature tsample", "temp tt tem ts"),
    "channel": ("channel pal polarisation polarization pol", "flip flipper spin spinstate"),
}
_RANKS = {
    name: (quantity, rank)
    for quantity, ranks in _NAMES.items()
    for rank, names in enumerate(ranks)
    for name in names.split()
}
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")  # as East Asian keyboards type them
_GREEK = str.maketrans({"\u0394": "d", "\u2206": "d", "\u0127": "h", "\u210f": "h", "\u03c9": "w"})
_BRACKETED = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\]|/(.*)|\sin\s(.*))\s*")
_TRAILING = re.compile(r"(.*)[\s_,]+(\S+)")
_FIELDS = {
    **{index: index for index in "hkl"},
    "en": "en|e",
    "counts": "(?<!mon_)(?<!monitor_)counts",
    "monitor": "monitor|mon|monitor_counts",
    "count_time": "elapsed|elapsed_time|count_time",
}
_LAST_RANK = 9


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.translate(_GREEK).lower())


def meaning(label: str) -> tuple[str | None, int, str]:
    """The quantity that a label such as "E (meV)" names, how surely (0 is best), and its unit."""
    label = label.strip()[:200].translate(_WIDE_BRACKETS)
    unit = ""
    if bracketed := _BRACKETED.fullmatch(label):
        label = bracketed[1]
        unit = next(part for part in bracketed.groups()[1:] if part is not None)
    elif (trailing := _TRAILING.fullmatch(label)) and any(units.is_unit_of(q, trailing[2]) for q in _NAMES):
        quantity = meaning(f"{trailing[1]} ({trailing[2]})")[0]
        if quantity and units.is_unit_of(quantity, trailing[2]):
            label, unit = trailing.groups()
    key = _key(label)
    if key == "t":
        return next((q for q in ("count_time", "temperature") if units.is_unit_of(q, unit)), None), 1, unit
    if key in ("qx", "qy", "qz") and units.is_unit_of("h", unit):  # without the unit they may be in 1/Angstrom
        return "hkl"["xyz".index(key[1])], 1, unit
    if unit.lower().startswith(("deg", "\u00b0")) and key == "omega":  # the angle, and not the energy
        return None, 0, unit
    quantity, rank = _RANKS.get(key, (None, 0))
    if quantity in ("counts", "monitor") and unit and not units.is_unit_of(quantity, unit):
        rank += len(_NAMES[quantity])  # counts / monitor, beside the counts themselves
    return quantity, rank, unit


def hint(label: str) -> str | None:
    """The quantity that a label may name, by itself or after a device's name."""
    return meaning(label)[0] or meaning(label.rpartition("_")[2])[0]


def assign(sheet: Sheet, choices: Choices) -> dict[str, int | None]:
    """A column for each quantity that has one, the user's choices first."""
    columns = {quantity: chosen_column(sheet, quantity, choice) for quantity, choice in choices.items()}
    found: dict[str, list[tuple[int, int]]] = {}
    for column, label in enumerate(sheet.names):
        quantity, rank, _ = meaning(label)
        if quantity is not None and column not in columns.values():
            found.setdefault(quantity, []).append((rank, column))
    _add_device_fields(sheet.names, found)
    for quantity, candidates in found.items():
        if candidates and quantity not in columns:
            best = [column for rank, column in candidates if rank == min(candidates)[0]]
            if any(sheet.labels(column) != sheet.labels(best[0]) for column in best[1:]):
                both = " and ".join(repr(sheet.names[column]) for column in best)
                raise ScanError(
                    sheet.at_names, f"{both} could each be {quantity}. Choose: columns={{{quantity!r}: ...}}"
                )
            columns[quantity] = best[0]
    _settle_t(sheet, columns)
    return columns


def _add_device_fields(names: Sequence[str], found: dict[str, list[tuple[int, int]]]) -> None:
    """Bluesky names a field after its device, as in tas_h and scaler_monitor. These come after all other names."""
    spectrometers = [n[:-2] for n in names if n.endswith("_h") and {f"{n[:-1]}k", f"{n[:-1]}l"} <= set(names)]
    spectrometers += [n.removesuffix("_en_setpoint") for n in names if n.endswith("_en_setpoint")]
    if not spectrometers and not any(f"{n[:-7]}_monitor" in names for n in names if n.endswith("_counts")):
        return
    if spectrometers and "count_time" in found:  # there, `time` is when the event was made
        found["count_time"] = [(rank, column) for rank, column in found["count_time"] if names[column] != "time"]
    for quantity, ending in _FIELDS.items():
        owner = "|".join(map(re.escape, spectrometers)) if quantity in POSITION else ".+"
        for column, name in enumerate(names):
            if re.fullmatch(f"({owner})_({ending})", name):
                found.setdefault(quantity, []).append((_LAST_RANK, column))


def _settle_t(sheet: Sheet, columns: dict[str, int | None]) -> None:
    """A bare t is time or temperature: whichever no other column is."""
    bare = [i for i, name in enumerate(sheet.names) if name.strip().lower() == "t" and i not in columns.values()]
    open_ = [quantity for quantity in ("count_time", "temperature") if quantity not in columns]
    if sorted(sheet.names[i].strip() for i in bare) == ["T", "t"]:
        for i in bare:
            columns.setdefault("temperature" if "T" in sheet.names[i] else "count_time", i)
    elif len(bare) == 1 and len(open_) == 1:
        columns[open_[0]] = bare[0]
    elif bare and open_:
        name = sheet.names[bare[0]]
        raise ScanError(
            sheet.at_names,
            f"{name!r} could be time or temperature. Give columns={{'count_time': {name!r}}} or "
            f"{{'temperature': {name!r}}}",
        )
