"""The descriptions of the arguments that several plans take, stated once."""

import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])

_SHARED = {
    "detectors": """
        detectors : list
            Readable devices. All are triggered and read at every point.
    """,
    "budget": """
        hours : float, optional
            Beam time: moves included, pauses and time without beam not. No point is begun that would end after it.
        max_points : int, optional
            The most points. At least one of `hours`, `max_points` and `until` must be given.
        until : str, optional
            A deadline by the clock, which pauses and time without beam do not move: a time of day such as "08:00", or
            "2030-01-31 08:00". It is in this computer's time zone, unless an offset or a zone's name follows.
    """,
    "fields": """
        counts_field, monitor_field, time_field : str, optional
            The detectors' fields for counts, monitor and seconds counted. "auto" finds them by name; None is "none".
    """,
    "tolerances": """
        max_failures : int
            The run ends after this many failed moves or counts in a row.
        retry_wait : float
            The longest wait between those, and the least time from one count without beam to the next, in seconds.
        move_timeout : float, optional
            Seconds. By default three times the expected time and two minutes; an hour more where that is unsure.
        count_timeout : float, optional
            Seconds by which a count may overrun. By default a minute and half its time, or nine times it to a monitor.
            For a call to a model, its whole time: by default an hour, or ten times the agent's `count_time`.
        agent_timeout : float
            Seconds after which a space-filling point takes the place of the agent's.
        position_tolerance : float
            The share of its range by which an axis, other than a spectrometer's, may miss its target.
        min_beam : float
            A count whose monitor rate is below this share of the usual one had no beam, and is made again.
        max_hours_without_beam : float
            The run ends after waiting so long for the beam, or for a detector that has stopped working.
        check_readings : bool
            Count again where the monitor is far too high, the detector seems dead or a reading repeats, and take
            back the counts that were wrong.
    """,
    "run": """
        catalog : str, optional
            The folder in which to find runs by their uids, if not the catalog that this process writes to.
        dry_run : bool
            Only print the reachable area, the move times and the first points. There is no run, and the uid is "".
        md : dict, optional
            Metadata for the start document.
    """,
}


def with_shared_parameters(plan: F) -> F:
    """Fill in each line of a plan's docstring that is a name in braces, such as {budget}."""

    def fill(match: re.Match[str]) -> str:
        return textwrap.indent(textwrap.dedent(_SHARED[match["name"]]).strip(), match["indent"])

    plan.__doc__ = re.sub(r"^(?P<indent> *)\{(?P<name>\w+)\}$", fill, plan.__doc__ or "", flags=re.MULTILINE)
    return plan
