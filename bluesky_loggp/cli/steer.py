"""`bluesky-loggp steer`"""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from . import shared


def add_arguments(parser: ArgumentParser) -> None:
    which = parser.add_argument_group("which run")
    which.add_argument(
        "--catalog",
        metavar="DIR",
        help="that it writes to (default: runs, unless BLUESKY_LOGGP_STEERING names a folder)",
    )
    which.add_argument(
        "--run", dest="uid", metavar="UID", help="of the run or the night; no other then takes the change"
    )
    which.add_argument("--map", metavar="NAME", help="in a night, the map that is meant")
    what = parser.add_argument_group("what to change")
    what.add_argument(
        "--mask",
        action="append",
        default=[],
        metavar="RANGES",
        help="count no more in a box, such as a4=20:21 or q=0.9:1.1,en=:3; or in a polygon as JSON. It may be repeated",
    )
    what.add_argument(
        "--weight",
        action="append",
        default=[],
        nargs=2,
        metavar=("RANGES", "WEIGHT"),
        help="let the error in a box or a polygon count so many times. It may be repeated",
    )
    what.add_argument(
        "--point",
        action="append",
        default=[],
        metavar="PLACE",
        help="count next at a place, such as q=1,en=5 or h=1,k=1,l=3,en=5,count_time=120. It may be repeated",
    )
    what.add_argument("--clear", action="store_true", help="first take back the masks, weights and points of steer")
    what.add_argument("--add-hours", type=float, metavar="H", help="more beam time, or less if it is negative")
    what.add_argument("--add-points", type=int, metavar="N", help="raise the run's max_points")
    what.add_argument("--until", metavar="TIME", help="a new deadline, such as 09:30")
    what.add_argument("--priority", type=float, metavar="P", help="of a map of a night; with 0 it gets no more time")


def run(options: Namespace) -> int:
    changes: dict[str, Any] = {
        "mask": [shared.parse_shape(text) for text in options.mask] or None,
        "weights": [_weight(*pair) for pair in options.weight] or None,
        "points": [_point(text) for text in options.point] or None,
        "clear": options.clear,
        **{name: getattr(options, name) for name in ("add_hours", "add_points", "until", "priority")},
    }
    if all(value is None or value is False for value in changes.values()):
        raise ValueError("there is nothing to change. `bluesky-loggp steer --help` lists what can be")

    from ..plans.request_folder import VARIABLE
    from ..plans.steering import steer

    catalog = options.catalog or (None if os.environ.get(VARIABLE) else Path("runs"))
    print(steer(**changes, map=options.map, run=options.uid, catalog=catalog))
    return 0


def _weight(ranges: str, weight: str) -> list[Any]:
    try:
        return [shared.parse_shape(ranges), float(weight)]
    except ValueError:
        raise ValueError(
            f"--weight takes ranges and a number, such as q=0.9:1.1,en=:3 5, not {ranges!r:.80} {weight!r:.20}"
        ) from None


def _point(text: str) -> dict[str, float]:
    try:
        pairs = [pair.split("=") for pair in text.replace(" ", "").split(",")]
        point = {name: float(value) for name, value in pairs}
    except ValueError:
        point = {}
    if not point or len(point) < len(pairs):
        raise ValueError(f"--point takes one value for each axis, such as q=1,en=5, not {text!r:.80}")
    return point
