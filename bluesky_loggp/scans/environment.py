"""Which columns describe the sample's surroundings, and which the spectrometer.

Each experiment adds its own devices, under names of its own. So a column that is known as neither is kept too.
"""

import functools
import re
from collections.abc import Collection
from typing import Literal

import numpy as np

from ..checks import Array
from . import units
from .sheet import Sheet

Kind = Literal["field", "thermometer", "condition", "instrument", "bookkeeping", "unknown"]

MAX_COLUMNS = 64  # beside those that every table has
_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]\s*")
_NO_READING = (-999.0, -999.9, -999.99, -9999.0, -9999.99, -99999.0)  # of a device that is not connected

_FIELD = (
    r"b|mf|mag\d?|magnet[a1]?|field|[bh]_?field|mag(net(ic)?)?_?field(_field)?|mag_[bh]|b_?sample|tesla"
    r"|(persistent|applied|sample|\w*magnet|cryo\w*)_field(_readback)?|(mag|magnet|field)_(primarynode|readback)"
)
_THERMOMETER = (
    r"t|(tt|tr|trt|rt|tem|ts|st)\d?|t\d|tc\d\w*|t\d?_\w+|\w*temp(?!o)\w*|\w*t_?sample|vti|coldtip|sample(_[a-d])?"
    r"|sensor_?\w?|sorb|tfloat|ptsamp"
)
_CONDITION = (
    r"(\w+_)?(dc|hv|volts?|voltage|bias|e_?field|electric_?field|pres|press|pressure|strain|stress|stress_field"
    r"|load|current|ampl|amplitude|freq|frequency|laser|humidity)(_?\d|_readback|_primarynode)?"
)
_BOOKKEEPING = (
    r"pt|pnt|point\w*|n|no|nr|num\w*|index|idx|row|unnamed_\d+|column_\d+|scan\w*|run\w*|file\w*|line|uid|id|seq_num"
    r"|batch|decision|fault|channel|pal|instrument|polarisation|crystal|alignment|title|source|origin"
    r"|ti|\w*time\w*|date|epoch|start|stop|elapsed|seconds?|secs?|min|duration|preset\w*|mcu(_\d+)?|mn|m[34]"
    r"|\w*(mon|monitor|det|detector|counts?|cnts|cts|ctr|roi|intensity|rate|err|error|errors|sigma)(_?\d+)?"
    r"|(det|mon|roi|rate|norm|err|counts?|int)_\w+|(s|d|t|ps)dc\d+|ratemeter\w+|reactor\w*|trajectory\w+"
    r"|target_\w+|\w*_(set|setpoint\d?|target|mode|state|status|steps|out)|\w*(setpoint|heater)\w*|temp(_\d)?"
    r"|sampleindex|output|\w*tolerance"
)
_INSTRUMENT = (
    r"(\w+_)?(q?[hkl]|en?|a[1-6])|q[xyz]?|q_[xyz]|qm|qmod|hkl|de|et|energy|v?e[if]|k[if]|wavelength|lambda"
    r"|a3[a-z]|[ms][12]|[ams](th|tt)(_\w+)?|2?theta|two_?theta|tth|om|omega|psi|(coupled)?(phi|chi)\d?|cut2?th"
    r"|s?[gt][lux]|s[gt][xyz]|[gtr][am][hv]?|r[am](pg|si|cu)[hv]|[am][gt][lu]|mcv|ach|sro|stick|[xyz]|mono|ana"
    r"|\w*(slit|slt|foc|blade|tilt|trans|coll|apert|guide|flip|cancel|shutter|filter|atten|motor|eulerian|curv)\w*"
    r"|b[ab][blrt]|d\d[blrt]|(p[as]|vs|ss\d?|ms)_\w+|ss\d|i\d[a-z]?|c\d[a-z]|[qx]m\d|f[12]|h[xyz]|[hv]sample"
    r"|(pg|cu)[hv]f|mf[hv]|marc|mcrystal|(mono|ana|smpl|dfm|fil|bks)\w*|rc|sc|sd|dd|mag_[ei]|\w*_(amps|volt)"
)
# The first that fits decides. A guide field's voltage is the instrument's, and a heater's current is nobody's.
_KINDS: tuple[tuple[Kind, re.Pattern[str]], ...] = (
    ("instrument", re.compile(r"\w*(guide|flip)\w*")),
    ("bookkeeping", re.compile(r"\w*(heater|setpoint|reactor|beam_?current)\w*|target_\w+")),
    ("field", re.compile(_FIELD)),
    ("condition", re.compile(_CONDITION)),
    ("bookkeeping", re.compile(_BOOKKEEPING)),
    ("thermometer", re.compile(_THERMOMETER)),
    ("instrument", re.compile(_INSTRUMENT)),
)


@functools.lru_cache(maxsize=4096)
def split_label(label: str) -> tuple[str, str]:
    """A column's name as a selection spells it, and its unit: "DC bias (V)" gives "dc_bias" and "V"."""
    label = label.strip()[:80]
    unit = ""
    if bracketed := _UNIT.fullmatch(label):
        label, unit = bracketed.groups()
    return re.sub(r"\W+", "_", label.lower()).strip("_"), unit


@functools.lru_cache(maxsize=4096)
def kind_of(label: str) -> Kind:
    """What a column of this name, with any unit in brackets, records."""
    name, unit = split_label(label)
    if not name or name[0].isdigit():
        return "instrument" if name == "2theta" else "bookkeeping"
    kind: Kind = next((kind for kind, pattern in _KINDS if pattern.fullmatch(name)), "unknown")
    if kind == "unknown" and units.is_unit_of("field", unit):
        return "field"
    if kind == "field" and unit and not units.is_unit_of("field", unit):
        return "condition"  # such as an electric field, or a magnet's current
    if kind == "unknown" and units.is_unit_of("temperature", unit):
        return "thermometer"
    if kind == "unknown" and unit.lower() in ("v", "kv", "kv/cm", "kv/mm", "bar", "kbar", "mpa", "gpa"):
        return "condition"
    return kind


def readings(values: Array) -> Array:
    """NaN for what a device writes when it has no reading."""
    absent = ~(np.abs(values) < 1e15)
    if (values < _NO_READING[0] + 1).any():
        absent |= (np.abs(values[:, None] - _NO_READING) < 1e-3).any(axis=1)
    return np.where(absent, np.nan, values)


def read(sheet: Sheet, taken: Collection[int | None]) -> dict[str, Array]:
    """`field` in tesla, and under their own names the other columns that may describe the surroundings."""
    found: dict[str, Array] = {}
    fields: dict[str, Array] = {}
    for column, label in enumerate(sheet.labels_with_units()):
        kind = kind_of(label)
        if column in taken or kind in ("instrument", "bookkeeping") or len(found) >= MAX_COLUMNS:
            continue
        name, unit = split_label(label)
        values = readings(sheet.values(column, strict=False))
        if kind == "thermometer":
            values = np.where(values > 0, values, np.nan)
        if np.isnan(values).all():
            continue
        if kind == "field":
            fields.setdefault(name, values * units.factor(sheet.at_names, "field", unit))
        else:
            found.setdefault(f"{name}_2" if name in ("field", "temperature") else name, values)
    if not fields:
        return found
    # A power supply reads zero while the magnet holds a persistent field.
    strongest = max(fields, key=lambda name: np.nanmax(np.abs(fields[name])))
    return {"field": fields[strongest], **found}
