"""The messages of a run's first points, for `summarize_plan` and `check_limits`, which carry none of them out."""

from bluesky.protocols import Readable, Triggerable
from bluesky.utils import Msg

from ..agents import Agent, Optimizer
from ..runs import layout
from .axes import Axes
from .budget import Budget
from .counting import Counting
from .decisions import space_of, vet
from .messages import Plan
from .resuming import Past

_FIRST_POINTS = 10


def first_messages(agent: Optimizer, axes: Axes, counting: Counting, budget: Budget, past: Past) -> Plan[None]:
    """Only an `Agent` is asked for points, since no other can be told that they were never measured."""
    suggestions = []
    if isinstance(agent, Agent):
        left = _FIRST_POINTS if budget.max_points is None else budget.max_points - past.budget_points
        suggestions = agent.suggest(min(left, _FIRST_POINTS))
        agent.withdraw(suggestions)
    shown = f"only the first {len(suggestions)} are" if suggestions else "none are"
    print(
        f"An agent chooses this plan's points from the counts, so {shown} listed or checked here. To see the "
        "reachable area and the time that moves take, give the plan dry_run=True and run it: that moves nothing."
    )
    readables = [device for device in (*counting.detectors, *axes.motors) if isinstance(device, Readable)]
    yield Msg("open_run")
    for suggestion in suggestions:
        decision = vet(suggestion, axes.names, space_of(agent))
        for device, value in (*axes.moves(decision.target), *counting.moves(decision.count_time)):
            yield Msg("set", device, value, group="move")
        yield Msg("wait", group="move")
        for device in readables:
            if isinstance(device, Triggerable):
                yield Msg("trigger", device, group="count")
        yield Msg("wait", group="count")
        yield Msg("create", name=layout.PRIMARY)
        for device in readables:
            yield Msg("read", device)
        yield Msg("save")
    yield Msg("close_run")
