"""Points as a NeXus file that follows the application definition NXtas."""

from datetime import datetime
from typing import Any

import h5py
import numpy as np
import pandas as pd

from ..tas.units import MEV_PER_K2
from .environment import kind_of
from .header import Header


def write_nxtas(stream: Any, table: pd.DataFrame, header: Header, start: datetime, identifier: str) -> None:
    """`table` has the columns of `read_scans`, and may have a1 to a6.

    What is not known is NaN where the definition asks for it, and else is left out.
    """
    column = {name: table[name].to_numpy(float) for name in table if table[name].dtype.kind in "fiu"}
    column = {name: values for name, values in column.items() if not np.isnan(values).all()}
    counts = column["counts"]
    en = column["en"]
    unknown = np.full(len(en), np.nan)
    angle = {number: (column.get(f"a{number}", unknown), "degree") for number in range(1, 7)}
    ei = ef = unknown
    if header.k_fixed:
        fixed = np.full(len(en), MEV_PER_K2 * header.k_fixed**2)
        ei = fixed if header.fixed == "ki" else fixed + en
        ef = fixed - en if header.fixed == "ki" else fixed
    mode, preset = _preset(column)
    level = np.zeros(len(en))  # the arcs' tilt is in the orientation matrix

    with h5py.File(stream, "w") as file:
        file.attrs["default"] = "entry"
        entry = _group(file, "entry", "NXentry", definition="NXtas", title=header.title, entry_identifier=identifier)
        entry["start_time"] = start.isoformat()
        entry.attrs["default"] = "data"
        instrument = _group(entry, "instrument", "NXinstrument", name=header.instrument, fixed=header.fixed)
        _group(instrument, "source", "NXsource", name="unknown", probe="neutron")
        mono = _group(
            instrument,
            "monochromator",
            "NXcrystal",
            ei=(ei, "meV"),
            rotation_angle=angle[1],
            d_spacing=(header.dm, "angstrom"),
            mosaic_h=(header.monochromator_mosaic, "arcmin"),
        )
        analyser = _group(
            instrument,
            "analyser",
            "NXcrystal",
            ef=(ef, "meV"),
            rotation_angle=angle[5],
            # In NeXus, a part's polar angle is that of the arm which leads to it.
            polar_angle=angle[4],
            d_spacing=(header.da, "angstrom"),
            mosaic_h=(header.analyser_mosaic, "arcmin"),
        )
        _group(
            instrument,
            "collimator",
            "NXcollimator",
            divergence_x=(header.collimation, "arcmin"),
            divergence_y=(header.vertical_collimation, "arcmin"),
        )
        detector = _group(
            instrument,
            "detector",
            "NXdetector",
            data=(counts.astype(np.int64) if (counts == counts.round()).all() else counts, "counts"),
            polar_angle=angle[6],
        )
        sample = _group(
            entry,
            "sample",
            "NXsample",
            name=header.sample,
            **{f"q{index}": (column[index], "") for index in "hkl"},
            en=(en, "meV"),
            rotation_angle=angle[3],
            polar_angle=angle[2],
            sgu=(level, "degree"),
            sgl=(level, "degree"),
            unit_cell=(np.array(header.lattice or [np.nan] * 6, dtype=float), "angstrom"),
            orientation_matrix=(np.array(header.ub or [np.nan] * 9, dtype=float), ""),
            mosaic_h=(header.sample_mosaic, "arcmin"),
            temperature=(column.get("temperature"), "K"),
            magnetic_field=(column.get("field"), "T"),
            **{name: values for name, values in column.items() if kind_of(name) == "condition" and name.isidentifier()},
        )
        _group(
            entry,
            "monitor",
            "NXmonitor",
            mode=mode,
            preset=(preset, "s" if mode == "timer" else "counts"),
            data=(column.get("monitor", unknown), "counts"),
            count_time=(column.get("count_time"), "s"),
        )
        data = _group(entry, "data", "NXdata")
        scanned = max(("qh", "qk", "ql", "en"), key=lambda name: np.ptp(sample[name]) / (10 if name == "en" else 1))
        data.attrs.update(signal="data", axes=scanned)
        sample[scanned].attrs["primary"] = 1
        detector["data"].attrs["signal"] = 1
        for group, names in ((mono, "ei"), (analyser, "ef"), (sample, "qh qk ql en"), (detector, "data")):
            for name in names.split():
                group[name].attrs["target"] = group[name].name
                data[name] = group[name]


def _preset(column: dict[str, Any]) -> tuple[str, float]:
    """Whichever of time and monitor varied less. The definition has room for one preset, so it is the median."""
    spreads = {
        mode: (np.ptp(values) / np.mean(values), float(np.median(values)))
        for mode, name in (("timer", "count_time"), ("monitor", "monitor"))
        if (values := column.get(name)) is not None and np.isfinite(values).all() and values.any()
    }
    mode = min(spreads, key=spreads.__getitem__, default="timer")
    return mode, spreads[mode][1] if mode in spreads else np.nan


def _group(parent: Any, called: str, kind: str, **fields: Any) -> Any:
    """A field is a value, or a pair of value and unit."""
    group = parent.create_group(called)
    group.attrs["NX_class"] = kind
    for name, given in fields.items():
        value, unit = given if isinstance(given, tuple) and isinstance(given[-1], str) else (given, None)
        if value is not None:
            group[name] = value.replace("\0", " ") if isinstance(value, str) else value
            if unit is not None:
                group[name].attrs["units"] = unit
    return group
