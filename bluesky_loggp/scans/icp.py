"""ICP, at NIST: a header in which each line of values has a line of labels below it, then the rows."""

import itertools
import re
from pathlib import PurePath

from .errors import NotAScanError
from .header import Header, Numbers, wave_number
from .numbers import numbers_in
from .scan import Scan
from .sheet import Sheet
from .text import Text

# 'file' 'date' 'scan type' Mon Prf 'base'
_FIRST_LINE = r"'[^']*'\s+'[^']*'\s+'(\w+)\s*'\s+([\d.eE+]+)\s+([\d.]+)\s+'(\w+)\s*'"
_FLIPPERS = re.compile(r"F1:\s*(ON|OFF)\s+F2:\s*(ON|OFF)", re.IGNORECASE)


def recognises(text: Text) -> bool:
    return any(re.match(_FIRST_LINE, line) for line in text.opening())


def read(text: Text) -> list[Scan]:
    first = text.require(_FIRST_LINE, "its first line")
    kind, preset, repeats, base = re.findall(_FIRST_LINE, text.lines[first])[0]
    labels = text.require(r".*Hfield|.*Mot:", "the rest of its header", first + 3)
    index = text.require(r".*counts", "the column names", labels + 1)
    text.refuse_another(_FIRST_LINE, index)
    names = re.sub(r"#(\d) +counts", r"counts\1", text.lines[index], flags=re.IGNORECASE).split()
    sheet = Sheet.of_block(text, names, index, range(index + 1, len(text.lines)))
    steps_motors = kind.upper() in ("I", "R")
    if steps_motors and sheet.find("Q(x)") == 0:
        raise NotAScanError(text.at(first), f"a scan of type {kind!r} steps motors, but its first column is none")
    columns = {
        "h": sheet.find("Q(x)"),
        "k": sheet.find("Q(y)"),
        "l": sheet.find("Q(z)"),
        "en": sheet.find("E"),
        "counts": sheet.find("counts", "counts1"),
        "monitor": sheet.find("mon", "monitor"),
        "count_time": sheet.find("min"),
        "temperature": sheet.first_alive("T-act", "temp"),
    }
    # Each point is counted Prf times to the preset Mon, which is in seconds where the base is TIME.
    total = numbers_in(f"{preset} {repeats}", 2)
    constants = {"count_time" if base.upper() == "TIME" else "monitor": total[0] * total[1]} if total else {}
    comment = text.lines[text.require("Filename", "the labels of its first line", first) + 1]
    flippers = _FLIPPERS.search(comment)
    channel = f"F1={flippers[1]} F2={flippers[2]}".upper() if flippers else ""
    header = _describe(text, first, index, _FLIPPERS.sub("", comment).strip())
    # The centre of Q, its step, and the magnetic field. Zero is also written where there is no magnet.
    if (centre := _above(text.lines[first:index], "q (hkl", 7)) and centre[6]:
        constants["field"] = centre[6]
    return [Scan(sheet, header, columns, {"count_time": 60.0}, constants, channel, 0 if steps_motors else None)]


def _above(lines: list[str], label: str, count: int) -> Numbers | None:
    """The values in the line above that which begins with `label`."""
    lines = [line for line in lines if line.strip()]
    labelled = [i for i, line in enumerate(lines) if i > 2 and line.strip().lower().startswith(label)]
    return numbers_in(lines[labelled[0] - 1], count) if labelled else None


def _describe(text: Text, first: int, end: int, title: str) -> Header:
    lines = [line for line in text.lines[first:end] if line.strip()]
    # Four collimations, three mosaics, a vector, an angle and a vector.
    optics = _above(lines, "collimation", 14)
    # The centre and step of E, the fixed energy, and the two d-spacings.
    energies = _above(lines, "e center", 5)
    collimation, mosaics, u, _, v = _in_parts(optics, (4, 3, 3, 1, 3))
    monochromator_mosaic, sample_mosaic, analyser_mosaic = mosaics or (0.0, 0.0, 0.0)
    _, _, fixed_energy, dm, da = energies or (0.0,) * 5
    return Header(
        text.name,
        "icp",
        instrument=PurePath(lines[0].split("'")[1].strip()).suffix[1:].upper(),
        title=title,
        lattice=_above(lines, "lattice", 6),
        u=u,
        v=v,
        fixed="ki" if any(re.search(r"\bE[MI] fixed", line, re.IGNORECASE) for line in lines[3:]) else "kf",
        k_fixed=wave_number(fixed_energy),
        dm=dm or None,
        da=da or None,
        collimation=collimation,
        monochromator_mosaic=monochromator_mosaic or None,
        sample_mosaic=sample_mosaic or None,
        analyser_mosaic=analyser_mosaic or None,
    )


def _in_parts(values: Numbers | None, sizes: tuple[int, ...]) -> list[Numbers | None]:
    remaining = iter(values or ())
    return [tuple(itertools.islice(remaining, size)) or None for size in sizes]
