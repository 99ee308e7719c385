"""Change what a run does, without ending it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..runs import remote
from . import request_folder
from .change_requests import as_request
from .deadline import Until
from .inbox import open_inboxes

Shape = Mapping[str, Any]


def steer(
    *,
    mask: Shape | Sequence[Shape] | None = None,
    weights: Sequence[Any] | None = None,
    points: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    clear: bool = False,
    add_hours: float | None = None,
    add_points: int | None = None,
    until: Until | None = None,
    priority: float | None = None,
    map: str | None = None,
    run: str | None = None,
    catalog: str | os.PathLike[str] | None = None,
) -> str:
    """Change the run or the night that is under way: in a pause, or from another process.

    This is a plain function, and no plan. The change is checked at once, takes effect before the next point, and is
    stored with the run. If any part of it is refused, nothing changes.

    Parameters
    ----------
    mask : shape or list of shapes, optional
        Where to count no more. Each is a box such as {"en": (None, 3)}, in the map's axes, in h, k and l or in angles,
        or a polygon.
    weights : list of (shape, weight), optional
        The squared error in each shape counts that many times from now on.
    points : dict or list of dict, optional
        Where to count next. Each has the map's axes, or h, k, l and en, and may have a `count_time` in seconds.
    clear : bool
        First take back all masks, weights and waiting points that `steer` has added.
    add_hours : float, optional
        More beam time, or less if it is negative. A deadline moves by as much.
    add_points : int, optional
        Raises `max_points`.
    until : str, optional
        A new deadline, such as "09:30".
    priority : float, optional
        The new priority of a map of a night. With 0 it gets no more time.
    map : str, optional
        In a night of several maps, the name of the one that is meant.
    run : str, optional
        The uid of the run or the night, or its first characters. No other then takes the change.
    catalog : str, optional
        For a run in another process: the folder of its catalog. By default the run is looked for in this process, and
        then in the folder that the variable BLUESKY_LOGGP_STEERING names, or in this process's own catalog.

    Returns
    -------
    str
        Which run has accepted what.

    Raises
    ------
    ValueError
        If no such run is under way, or if it refuses the change.
    """
    of_map = {"mask": mask, "weights": weights, "points": points, "clear": clear, "priority": priority, "map": map}
    request = as_request({**of_map, "add_hours": add_hours, "add_points": add_points, "until": until})
    if run is not None and (not isinstance(run, str) or not run.strip()):
        raise ValueError(f"run must be a uid, or its first characters, not {run!r:.80}")
    if catalog is not None:
        return request_folder.send(request, _folder_in(catalog), run)
    own = [inbox for inbox in open_inboxes if request_folder.is_meant(inbox.uids, run)]
    if len(own) > 1:
        raise ValueError(f"{' and '.join(str(inbox) for inbox in own)} are under way. Give the uid of one as run")
    if own:
        return own[0].submit(request)
    folder = request_folder.default_folder()
    if folder is None:
        which = "no run" if run is None else f"no run or night {run!r:.40}"
        raise ValueError(f"{which} is under way in this process. For one in another, give the folder of its catalog")
    return request_folder.send(request, folder, run)


def _folder_in(catalog: object) -> Path:
    if not isinstance(catalog, str | os.PathLike):
        raise ValueError(f"catalog must be the path of a catalog's folder, not a {type(catalog).__name__}")
    if remote.is_url(catalog):
        raise ValueError(
            f"a server takes no changes. Set {request_folder.VARIABLE} to a folder, both for the run and here, "
            "and leave catalog out"
        )
    folder = Path(catalog).expanduser()
    if not folder.is_dir():
        raise ValueError(f"there is no catalog in {folder}")
    return folder / request_folder.FOLDER
