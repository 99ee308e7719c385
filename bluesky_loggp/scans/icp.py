"""ICP, at NIST: a header in which each line of values has a line of labels below it, then the rows."""

import re
from pathlib import PurePath

from .errors import NotAScanError
from .header import Header, wave_number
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
    if kind.upper() in ("I", "R"):
        raise NotAScanError(text.at(first), f"a scan of type {kind!r} steps motors, and has no h, k, l, E")
    labels = text.require(r".*Hfield|.*Mot:", "the rest of its header", first + 3)
    index = text.require(r".*counts", "the column names", labels + 1)
    text.refuse_another(_FIRST_LINE, index)
    names = re.sub(r"#(\d) +counts", r"counts\1", text.lines[index], flags=re.IGNORECASE).split()
    sheet = Sheet.of_block(text, names, index, range(index + 1, len(text.lines)))
    columns = {
        "h": sheet.find("Q(x)"),
        "k": sheet.find("Q(y)"),
        "l": sheet.find("Q(z)"),
        "en": sheet.find("E"),
        "counts": sheet.find("counts", "counts1"),
        "monitor": sheet.find("mon"),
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
    return [Scan(sheet, header, columns, {"count_time": 60.0}, constants, channel)]


def _describe(text: Text, first: int, end: int, title: str) -> Header:
    lines = [line for line in text.lines[first:end] if line.strip()]

    def above(label: str, count: int) -> tuple[float, ...] | None:
        labelled = [i for i, line in enumerate(lines) if i > 2 and line.strip().lower().startswith(label)]
        return numbers_in(lines[labelled[0] - 1], count) if labelled else None

    # Four collimations, three mosaics, a vector, an angle and a vector.
    optics = above("collimation", 14)
    # The centre and step of E, the fixed energy, and the two d-spacings.
    energies = above("e center", 5)
    return Header(
        text.name,
        "icp",
        instrument=PurePath(lines[0].split("'")[1].strip()).suffix[1:].upper(),
        title=title,
        lattice=above("lattice", 6),
        u=optics and optics[7:10],
        v=optics and optics[11:14],
        fixed="ki" if any(re.search(r"\bE[MI] fixed", line, re.IGNORECASE) for line in lines[3:]) else "kf",
        k_fixed=wave_number(energies[2]) if energies else None,
        dm=(energies[3] or None) if energies else None,
        da=(energies[4] or None) if energies else None,
        collimation=optics and optics[:4],
        monochromator_mosaic=(optics[4] or None) if optics else None,
        sample_mosaic=(optics[5] or None) if optics else None,
        analyser_mosaic=(optics[6] or None) if optics else None,
    )
