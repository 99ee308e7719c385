"""A spectrometer's settings as one TOML file, which people can read and write."""

import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from .. import checks
from .crystal import Orientation
from .optics import FLAT
from .units import MEV_PER_K2

MAX_BYTES = 1_000_000


def write_settings(stored: Mapping[str, Any], path: str | os.PathLike[str], overwrite: bool) -> Path:
    """`stored` is what `Spectrometer.to_dict` gives. TOML has no None, so each is left out or spelt in its own way."""
    optics = {name: value for name, value in stored["optics"].items() if value is not None}
    if "radii" in optics:
        optics["radii"] = [FLAT if radius is None else radius for radius in optics["radii"]]
    settings = {
        **{name: value for name, value in stored.items() if value is not None},
        "orientation": {"matrix": stored["orientation"]},
        "limits": {axis: checks.limits(axis, ends) for axis, ends in stored["limits"].items()},
        "optics": optics,
    }
    path = Path(path).expanduser()
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Give another name, or ask to overwrite it")
    path.write_text(tomli_w.dumps(settings), encoding="utf-8")
    return path


def read_toml(path: str | os.PathLike[str], what: str) -> dict[str, Any]:
    """A small file of settings, as any editor may have saved it. Errors call it `what`."""
    with open(Path(path).expanduser(), "rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"{what} has at most {MAX_BYTES} bytes")
    try:
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (UnicodeDecodeError, tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"it is not TOML in Unicode: {error}") from None


def read_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """As `Spectrometer.from_dict` takes them."""
    settings = read_toml(path, "an instrument's file")
    if ("e_fixed" in settings) == ("k_fixed" in settings):
        raise ValueError("give either k_fixed, in 1/Angstrom, or e_fixed, in meV")
    if "e_fixed" in settings:
        settings["k_fixed"] = math.sqrt(checks.positive("e_fixed", settings.pop("e_fixed")) / MEV_PER_K2)
    for name in ("orientation", "optics", "limits", "velocities", "arcs"):
        if not isinstance(settings.get(name, {}), dict):
            raise ValueError(f"{name} must be a table, which begins with the line [{name}]")
    return {**settings, "orientation": _orientation(settings.get("orientation", {})).matrix}


def _orientation(table: Mapping[str, Any]) -> Orientation:
    if set(table) == {"matrix"}:
        return Orientation(table["matrix"])
    if set(table) == {"lattice", "u", "v"}:
        return Orientation.from_vectors(**table)
    if "ub" in table and set(table) <= {"ub", "plane_normal", "includes_two_pi"}:
        return Orientation.from_ub(**table)
    raise ValueError(f"[orientation] needs lattice, u and v; or ub; or matrix. It has {', '.join(table) or 'nothing'}")
