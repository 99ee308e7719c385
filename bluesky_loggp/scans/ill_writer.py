"""Points as a file in the ILL's ASCII format."""

import re
from datetime import datetime
from typing import Any

import numpy as np

from .header import Header

_NAMES = {
    **{"h": "QH", "k": "QK", "l": "QL", "en": "EN", "monitor": "M1", "count_time": "TIME", "counts": "CNTS"},
    **{f"a{number}": f"A{number}" for number in range(1, 7)},
    "temperature": "TT",
}
_DECIMALS = 10
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"  # strftime would follow the locale


def as_ill(table: Any, header: Header, start: datetime, number: int) -> str:
    """`table` has the columns of `read_scans`, and may have a1 to a6."""
    columns = {name: table[ours].to_numpy(float) for ours, name in _NAMES.items() if ours in table}
    columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    date = f"{start:%d}-{_MONTHS.split()[start.month - 1]}-{start:%y %H:%M:%S}"
    first = {name: values[0] for name, values in columns.items()}
    lines = [
        "R" * 80,
        f"{number:8d}{1:8d}{0:8d}",
        "ILL TAS data in the new ASCII format follow after the line VV...V",
        "A" * 80,
        f"{80:8d}{0:8d}",
        f"{_one_line(header.instrument):6.6}{'':12}{date}".ljust(80),
        "V" * 80,
        f"INSTR: {_one_line(header.instrument)}",
        f"FILE_: {number:06d}",
        f"DATE_: {date}",
        f"TITLE: {_one_line(header.title)}",
        "COMND: bluesky",
        f"POSQE: {_pairs('QH QK QL EN', [first[name] for name in ('QH', 'QK', 'QL', 'EN')])}, UN=meV",
    ]
    for names, values in (
        ("DM DA KFIX", (header.dm, header.da, header.k_fixed)),
        ("SM SS SA", header.senses),
        ("FX", [{"ki": 1, "kf": 2}.get(header.fixed or "")]),
        ("ALF1 ALF2 ALF3 ALF4", header.collimation),
        ("BET1 BET2 BET3 BET4", header.vertical_collimation),
        ("ETAM ETAA ETAS", (header.monochromator_mosaic, header.analyser_mosaic, header.sample_mosaic)),
        ("AS BS CS", header.lattice and header.lattice[:3]),
        ("AA BB CC", header.lattice and header.lattice[3:]),
        ("AX AY AZ", header.u),
        ("BX BY BZ", header.v),
    ):
        if values and None not in values:
            lines.append(f"PARAM: {_pairs(names, values)}")

    decimals = {name: _decimals(values) for name, values in columns.items()}
    cells = {name: [f"{value:.{decimals[name]}f}" for value in values] for name, values in columns.items()}
    widths = {name: max(8, *map(len, column)) for name, column in cells.items()}
    lines += [
        "FORMT: (I5," + ",".join(f"1X,F{widths[name]}.{decimals[name]}" for name in columns) + ")",
        "DATA_:",
        " ".join(["  PNT", *(name.rjust(width) for name, width in widths.items())]),
    ]
    for point, row in enumerate(zip(*cells.values(), strict=True), 1):
        lines.append(" ".join([f"{point:5d}", *map(str.rjust, row, widths.values())]))
    return "\n".join(lines) + "\n"


def _decimals(values: Any) -> int:
    known = values[np.isfinite(values)]
    return 0 if (known == known.round()).all() else _DECIMALS


def _pairs(names: str, values: Any) -> str:
    return ", ".join(f"{name}= {round(value, 8) + 0:.10g}" for name, value in zip(names.split(), values, strict=True))


def _one_line(text: str) -> str:
    """A line break in a title would begin a line of the header."""
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", text).strip()
