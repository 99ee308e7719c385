"""The maps of a night as the user lists them: checked, named, and as plain JSON."""

import inspect
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ... import checks
from ...agents.registry import storable
from ...storage import own_code
from ..environment import read_environment
from ..map_request import MapRequest
from ..qe import qe_map
from ..scans import checked_metadata

MOST_MAPS = 20
LONGEST_NAME = 80

_OF_THE_NIGHT = ("detectors", "tas", "until", "resume", "catalog", "dry_run")
_OWN_KEYS = ("name", "priority", "min_hours")
MAP_KEYS = (*_OWN_KEYS, *(name for name in inspect.signature(qe_map).parameters if name not in _OF_THE_NIGHT))


@dataclass(frozen=True)
class ListedMap:
    name: str
    priority: float
    least_seconds: float
    most_seconds: float
    request: MapRequest
    stored: Mapping[str, Any]  # what the user wrote, with devices by their names


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """An error says which map is at fault."""
    try:
        yield
    except ValueError as error:
        error.args = (f"the map {name!r}: {error}",)
        raise


def read_maps(maps: object, common: Mapping[str, Any], shared: Mapping[str, Any], devices: object) -> list[ListedMap]:
    """`common` are the arguments that a map may give otherwise, and `shared` those that it may not."""
    if not isinstance(maps, list | tuple) or not 1 <= len(maps) <= MOST_MAPS:
        raise ValueError(f"maps must be a list of 1 to {MOST_MAPS} dicts of qe_map's arguments, not {maps!r:.80}")
    if not isinstance(devices, list | tuple | None) or not all(hasattr(device, "name") for device in devices or ()):
        raise ValueError(f"devices must be a list of movables, not {devices!r:.80}")
    by_name = {device.name: device for device in devices or ()}
    listed: list[ListedMap] = []
    for number, given in enumerate(maps, 1):
        if not isinstance(given, Mapping):
            raise ValueError(f"map {number} must be a dict of qe_map's arguments, not {given!r:.80}")
        name = given.get("name", f"map {number}")
        if not isinstance(name, str) or not name.strip() or len(name) > LONGEST_NAME or not name.isprintable():
            raise ValueError(f"a map's name is one line of up to {LONGEST_NAME} characters, not {name!r:.100}")
        if any(other.name == name for other in listed):
            raise ValueError(f"two maps are named {name!r}")
        with blaming(name):
            listed.append(_read_map(name, given, common, shared, by_name))
    _check_surroundings(listed)
    return listed


def _read_map(
    name: str,
    given: Mapping[str, Any],
    common: Mapping[str, Any],
    shared: Mapping[str, Any],
    devices: Mapping[str, Any],
) -> ListedMap:
    for key in given:
        if key in _OF_THE_NIGHT:
            raise ValueError(f"{key} is the same for the whole night: give it to qe_maps")
        checks.one_of("a key of a map", key, MAP_KEYS)
    if given.get("agent", common.get("agent")) != common.get("agent", "loggp") and "agent" in given:
        common = {key: value for key, value in common.items() if key != "agent_options"}  # they are another agent's
    own_md = checked_metadata(given.get("md"))
    arguments = {**common, **given, **shared, "md": {**(shared.get("md") or {}), **own_md}}
    for key, value in arguments.items():
        if key != "earlier" and isinstance(value, Mapping | list) and (code := own_code(value)):
            raise ValueError(f"{key} had code of your own, which is not stored: {code[0]}. Repeat the first command")
    agent = arguments.get("agent")
    if hasattr(agent, "suggest") and not isinstance(agent, type):
        raise ValueError("a night builds a map's agent anew for each turn, so give its name or class, and no object")
    most = math.inf if given.get("hours") is None else 3600 * checks.positive("hours", given["hours"])
    least = 3600 * checks.non_negative("min_hours", given.get("min_hours") or 0.0)
    if least > most:
        raise ValueError(f"min_hours ({least / 3600:g}) must not exceed hours ({most / 3600:g})")

    def as_device(device: Any) -> Any:
        if isinstance(device, str) and device not in devices:
            raise ValueError(f"it names the device {device!r:.80}, so give that to qe_maps among devices")
        return devices[device] if isinstance(device, str) else device

    request = MapRequest.of(_with_devices(arguments, as_device))
    stored = _with_devices(given, lambda device: getattr(device, "name", device))
    if stored.get("earlier") is not None:
        sources = stored["earlier"] if isinstance(stored["earlier"], list | tuple) else [stored["earlier"]]
        stored["earlier"] = [_stored_source(source) for source in sources]
    priority = checks.positive("priority", given.get("priority", 1.0))
    return ListedMap(name, priority, least, most, request, storable(stored))


def _stored_source(source: Any) -> Any:
    """Runs and tables are only named: a start document is no place for them."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return source if isinstance(source, int) else storable(type(source))


def _with_devices(arguments: Mapping[str, Any], change: Any) -> dict[str, Any]:
    """What has the wrong form is left for the map's own checks."""

    def changed(entry: Any) -> Any:
        return [change(entry[0]), *entry[1:]] if isinstance(entry, list | tuple) and entry else entry

    result = dict(arguments)
    for key in ("extra_axes", "environment"):
        if isinstance(result.get(key), list | tuple):
            result[key] = [changed(entry) for entry in result[key]]
    if "channels" in result:
        result["channels"] = changed(result["channels"])
    return result


def _check_surroundings(listed: Sequence[ListedMap]) -> None:
    """A map that leaves a device as the last one left it would mix counts from several temperatures."""
    moved: dict[str, set[str]] = {}
    for one in listed:
        request = one.request
        axes = [*(request.extra_axes or ()), request.channels]
        with blaming(one.name):
            moved[one.name] = set(read_environment(request.environment))
        moved[one.name] |= {
            axis[0].name for axis in axes if isinstance(axis, list | tuple) and axis and hasattr(axis[0], "name")
        }
    for name, own in moved.items():
        for other, theirs in moved.items():
            if unstated := sorted(theirs - own):
                raise ValueError(
                    f"the map {other!r} moves {unstated[0]}, so the map {name!r} must say where it should be: "
                    f"give it environment=[({unstated[0]}, value)]"
                )
