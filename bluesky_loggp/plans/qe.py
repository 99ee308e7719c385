"""Map a slice of (Q, E).

A queue server runs this plan, and needs real annotations (no `from __future__`) and defaults that are plain values.
"""

from collections.abc import Sequence
from typing import Any

from .agent_choice import AgentArguments
from .counting import AUTO
from .docstrings import with_shared_parameters
from .map_request import InstrumentArguments, MapRequest
from .messages import Plan, off_loop
from .resuming import read_parent
from .tolerances import Tolerances


@with_shared_parameters
def qe_map(
    detectors: Sequence[Any],
    tas: Any,
    origin: Sequence[float] | None = None,
    direction: Sequence[float] | None = None,
    q: float | Sequence[float] | None = None,
    en: float | Sequence[float] | None = None,
    *,
    direction2: Sequence[float] | None = None,
    q2: float | Sequence[float] | None = None,
    extra_axes: Sequence[Sequence[Any]] | None = None,
    channels: Sequence[Any] | None = None,
    hours: float | None = None,
    max_points: int | None = None,
    agent: str | Any = AgentArguments.agent,
    agent_options: dict[str, Any] | None = None,
    count_time: float = AgentArguments.count_time,
    monitor: float | None = None,
    seed: int = AgentArguments.seed,
    counts_field: str = AUTO,
    monitor_field: str | None = AUTO,
    time_field: str | None = AUTO,
    max_failures: int = Tolerances.max_failures,
    retry_wait: float = Tolerances.retry_wait,
    move_timeout: float | None = None,
    count_timeout: float | None = None,
    agent_timeout: float = Tolerances.agent_timeout,
    position_tolerance: float = Tolerances.position_tolerance,
    angle_tolerance: float = InstrumentArguments.angle_tolerance,
    min_beam: float = Tolerances.min_beam,
    max_hours_without_beam: float = Tolerances.max_hours_without_beam,
    earlier: list | None = None,
    earlier_tolerance: float | Sequence[float] | None = None,
    resume: str | int | Any = None,
    catalog: str | Any = None,
    dry_run: bool = False,
    md: dict[str, Any] | None = None,
    check_readings: bool = Tolerances.check_readings,
    earlier_where: str | None = None,
    mask: Any = None,
    path: Sequence[Sequence[float]] | None = None,
    path_labels: Sequence[str] | None = None,
    environment: Sequence[Sequence[Any]] | None = None,
    until: str | None = None,
) -> Plan[str]:
    """Let an agent map Q = origin + q * direction + q2 * direction2 and energy transfer.

    Parameters
    ----------
    {detectors}
    tas : TripleAxis
        The spectrometer.
    origin, direction, direction2 : (h, k, l)
        In r.l.u. and in the scattering plane.
    q, q2, en : (low, high) or float
        A range makes an axis; a number holds it fixed. `en` is Ei - Ef in meV.
    path : list of (h, k, l), optional
        The corners of a path through Q, in place of `origin`, `direction` and `q`. The axis `q` is then the distance
        along it, in 1/Angstrom.
    path_labels : list of str, optional
        A name for each corner, such as "M".
    extra_axes : list, optional
        Each is (movable, low, high) or (movable, low, high, speed a second): a temperature, say.
    channels : list, optional
        (movable, values) or (movable, values, speed a second): a spin flipper, or two temperatures. The agent
        also chooses among those values.
    environment : list, optional
        Each is (movable, value) or (movable, value, speed a second). It goes there with the first move, and stays.
    {budget}
    agent : str, class or agent
        The name of one of the package's agents, or of one that was given to `register_agent`. From Python, also a
        class or a function that builds an agent from the space, or an agent that is built already.
    agent_options : dict, optional
        Keywords for the agent, such as `kernel` and `symmetry`. The agent's own page lists them.
    mask : list of shapes, optional
        Where never to count. Each is a box such as {"a4": (20, 21)}, in the map's axes, in h, k and l or in angles; a
        polygon; or, from Python, a function. It becomes the agent's option of that name.
    count_time : float
        Nominal seconds a point.
    monitor : float, optional
        Count to this monitor preset instead. `count_time` then says how long that usually takes.
    seed : int
        Of the agent's random numbers.
    {fields}
    {tolerances}
    angle_tolerance : float
        The degrees by which an angle of the spectrometer may miss its target.
    earlier : list, optional
        What was measured before: scan files, folders, globs and run uids; from Python, also runs and DataFrames.
        The agent starts from those points that lie on the slice, and they are stored with the run.
    earlier_tolerance : float or (float, float), optional
        How far from the slice they may lie: in 1/Angstrom (0.02), or in that and in meV (0.1).
    earlier_where : str, optional
        A selection among the earlier points, such as "temperature < 2".
    resume : str, optional
        The uid of a run to go on from, or -1 for the last; also a run, or a rescued file. Arguments that are left at
        their defaults are that run's. What it used is taken off the budget. The ranges may be wider than they were.
    {run}

    Returns
    -------
    str
        The run's uid.
    """
    request = MapRequest.of(locals())
    if resume is not None:
        request = request.resuming((yield from off_loop(lambda: read_parent(resume, catalog))))
    return (yield from request.plan(dry_run=dry_run))
