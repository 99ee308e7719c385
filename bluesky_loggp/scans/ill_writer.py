"""Points as a file in the ILL's ASCII format."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..checks import Array
from .environment import kind_of
from .header import Header

_NAMES = {
    **{"h": "QH", "k": "QK", "l": "QL", "en": "EN", "monitor": "M1", "count_time": "TIME", "counts": "CNTS"},
    **{f"a{number}": f"A{number}" for number in range(1, 7)},
    "temperature": "TT",
    "field": "MAG",
}
_DECIMALS = 10
_POSITION = ("QH", "QK", "QL", "EN")
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"  # strftime would follow the locale


def as_ill(table: pd.DataFrame, header: Header, start: datetime, end: datetime, number: int) -> str:
    """`table` has the columns of `read_scans`, and may have a1 to a6."""
    names_of = {
        **_NAMES,
        **{name: name.upper() for name in table if kind_of(name) == "condition" and name.isidentifier()},
    }
    columns = {name: table[ours].to_numpy(float) for ours, name in names_of.items() if ours in table}
    columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    date = _date(start)
    first = {name: values[0] for name, values in columns.items()}
    # neutronpy needs a column TT. At the ILL, zero stands for a thermometer that is not connected.
    columns["TT"] = np.nan_to_num(columns.get("TT", np.zeros(len(table))))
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
        f"SAMPL: {_one_line(header.sample)}",
        "TYPE_: tas",
        "COMND: bluesky",
        f"POSQE: {_pairs('QH QK QL EN', [first[name] for name in _POSITION])}, UN=meV",
        f"STEPS: {_pairs('DQH DQK DQL DEN', [_step(columns[name]) for name in _POSITION])}",
    ]
    for names, values in (
        ("DM DA", (header.dm, header.da)),
        ("KFIX", [header.k_fixed]),
        ("SM SS SA", header.senses),
        ("FX", [{"ki": 1, "kf": 2}.get(header.fixed or "")]),
        ("ALF1 ALF2 ALF3 ALF4", header.collimation),
        ("BET1 BET2 BET3 BET4", header.vertical_collimation),
        ("ETAM ETAA ETAS", (header.monochromator_mosaic, header.analyser_mosaic, header.sample_mosaic)),
        ("AS BS CS", header.lattice and header.lattice[:3]),
        ("AA BB CC", header.lattice and header.lattice[3:]),
        ("AX AY AZ", header.u),
        ("BX BY BZ", header.v),
        ("TT", [first.get("TT")]),
        ("MAG", [first.get("MAG")]),
    ):
        if values and np.isfinite(np.array(values, dtype=float)).all():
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
    # neutronpy drops the last line as a footer, and Takin ends the rows at a line that has a colon.
    lines.append(f"Finished at {_date(end)}")
    return "\n".join(lines) + "\n"


def _date(moment: datetime) -> str:
    return f"{moment:%d}-{_MONTHS.split()[moment.month - 1]}-{moment:%y %H:%M:%S}"


def _step(values: Array) -> float:
    """Takin plots against what has a step. Points in no order get the step of an even scan over their range."""
    if np.ptp(values) < 1e-3:
        return 0.0
    steps = np.diff(values)
    return float((-1 if (steps <= 0).all() else 1) * np.ptp(values) / len(steps))


def _decimals(values: Array) -> int:
    known = values[np.isfinite(values)]
    return 0 if (known == known.round()).all() else _DECIMALS


def _pairs(names: str, values: Any) -> str:
    return ", ".join(f"{name}= {round(value, 8) + 0:.10g}" for name, value in zip(names.split(), values, strict=True))


def _one_line(text: str) -> str:
    """A line break in a title would begin a line of the header."""
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", text).strip()
