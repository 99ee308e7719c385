"""Points as a NeXus file that follows the application definition NXtas."""

from datetime import datetime
from typing import Any

import h5py
import numpy as np

from ..tas.units import MEV_PER_K2
from .header import Header


def write_nxtas(stream: Any, table: Any, header: Header, start: datetime, identifier: str) -> None:
    """`table` has the columns of `read_scans`, and may have a1 to a6. What is not known is left out."""
    column = {name: table[name].to_numpy(float) for name in table if table[name].dtype.kind in "fiu"}
    column = {name: values for name, values in column.items() if not np.isnan(values).all()}
    counts, en = column["counts"], column["en"]
    ei = ef = None
    if header.k_fixed:
        fixed = np.full(len(en), MEV_PER_K2 * header.k_fixed**2)
        ei, ef = (fixed, fixed - en) if header.fixed == "ki" else (fixed + en, fixed)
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
            rotation_angle=(column.get("a1"), "degree"),
            d_spacing=(header.dm, "angstrom"),
            mosaic_h=(header.monochromator_mosaic, "arcmin"),
        )
        analyser = _group(
            instrument,
            "analyser",
            "NXcrystal",
            ef=(ef, "meV"),
            rotation_angle=(column.get("a5"), "degree"),
            # In NeXus, a part's polar angle is that of the arm which leads to it.
            polar_angle=(column.get("a4"), "degree"),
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
            polar_angle=(column.get("a6"), "degree"),
        )
        sample = _group(
            entry,
            "sample",
            "NXsample",
            name=header.sample,
            **{f"q{index}": column[index] for index in "hkl"},
            en=(en, "meV"),
            rotation_angle=(column.get("a3"), "degree"),
            polar_angle=(column.get("a2"), "degree"),
            sgu=(level, "degree"),
            sgl=(level, "degree"),
            unit_cell=(header.lattice, "angstrom"),
            orientation_matrix=header.ub,
            mosaic_h=(header.sample_mosaic, "arcmin"),
            temperature=(column.get("temperature"), "K"),
        )
        _group(
            entry,
            "monitor",
            "NXmonitor",
            mode=mode,
            preset=preset,
            data=(column.get("monitor"), "counts"),
            count_time=(column.get("count_time"), "s"),
        )
        data = _group(entry, "data", "NXdata")
        data.attrs.update(signal="data", axes="en")
        for group, names in ((mono, "ei"), (analyser, "ef"), (sample, "qh qk ql en"), (detector, "data")):
            for name in set(names.split()) & set(group):
                group[name].attrs["target"] = group[name].name
                data[name] = group[name]


def _preset(column: dict[str, Any]) -> tuple[str, float | None]:
    """Whichever of time and monitor varied less. The preset is left out where each point had its own."""
    spreads = {
        mode: (np.ptp(values) / np.mean(values), float(values[0]))
        for mode, name in (("timer", "count_time"), ("monitor", "monitor"))
        if (values := column.get(name)) is not None and np.isfinite(values).all() and values.any()
    }
    mode = min(spreads, key=spreads.__getitem__, default="timer")
    return mode, spreads[mode][1] if mode in spreads and spreads[mode][0] < 1e-6 else None


def _group(parent: Any, called: str, kind: str, **fields: Any) -> Any:
    """A field is a value, or a pair of value and unit."""
    group = parent.create_group(called)
    group.attrs["NX_class"] = kind
    for name, given in fields.items():
        value, unit = given if isinstance(given, tuple) and isinstance(given[-1], str) else (given, None)
        if value is not None:
            group[name] = value.replace("\0", " ") if isinstance(value, str) else value
            if unit:
                group[name].attrs["units"] = unit
    return group
