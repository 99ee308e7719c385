"""Know of pauses, suspensions and failed statuses, which the RunEngine otherwise handles behind a plan's back."""

from typing import Any, TypeVar

from bluesky import RunEngine
from bluesky.protocols import Status
from bluesky.utils import FailedStatus, Msg, NoReplayAllowed, PlanHalt, RequestAbort, RequestStop

from .budget import BeamTime
from .callback_errors import raised_within
from .messages import ENDINGS, Plan

T = TypeVar("T")


class InterruptionGuard:
    """Bluesky's `Pausable`, which makes the RunEngine rewind nothing, so that the plan can choose what to repeat.

    A rewind would count a finished point again, or save an event twice. Unlike the message "rewindable", this leaves
    no setting behind in a RunEngine that is halted. Under `wrap`, a message that was cut short answers None.
    """

    name = "loggp_watch"
    parent = None

    def __init__(self, beam_time: BeamTime) -> None:
        self._beam_time = beam_time
        self._active = False
        self._starting = False  # a move or a count
        self._lost_one = False  # the status of such
        self._ending = False
        self._unsettled: list[Status] = []  # earlier statuses, whose failures may still be thrown into the plan
        self.statuses: list[Status] = []  # since `begin`
        self.interruptions = 0
        self.cut_short = False  # whether one of `statuses` was under way at an interruption

    def begin(self) -> None:
        self._unsettled += [status for status in self.statuses if not (status.done and status.success)]
        self.statuses = []
        self.cut_short = False

    def pause(self) -> None:
        if self._active:
            self.interruptions += 1
            self.cut_short |= self._starting or not all(status.done for status in self.statuses)
            self._beam_time.hold("paused")
            raise NoReplayAllowed

    def resume(self) -> None:
        """A suspender's own plans follow this, so the clock starts again only when ours does."""

    def wrap(self, plan: Plan[T]) -> Plan[T]:
        """Run `plan`, noting the statuses of its moves and counts. It looks at those itself, to see if they failed."""
        self._active = True
        response = error = None
        try:
            yield Msg("null", self)  # the RunEngine tells every object that it has seen of a pause
            while True:
                self._beam_time.release("paused")
                try:
                    message = plan.send(response) if error is None else plan.throw(error)
                except StopIteration as end:
                    return end.value
                response, error = yield from self._pass_on(message)
        finally:
            self._active = False
            plan.close()

    def _pass_on(self, message: Msg) -> Plan[tuple[Any, Exception | None]]:
        self._starting = starts = message.command in ("set", "trigger")
        try:
            response = yield message
        except FailedStatus as failure:
            if not self._ending and (ending := _displaced_ending(failure)) is not None:
                self._ending = True
                self.cut_short |= starts
                if isinstance(ending, PlanHalt):
                    raise ending from None
                return None, ending
            # This comes in place of the answer to whichever message is next, however old the status is.
            status = failure.args[0] if failure.args else None
            known = any(status is other for other in (*self.statuses, *self._unsettled))
            if not (known or starts or self._lost_one):
                return None, failure  # it belongs to a plan around ours
            response = status if starts and not known else None
        except Exception as error:
            self._ending |= isinstance(error, ENDINGS)
            self.cut_short |= starts
            return None, error
        finally:
            self._starting = False
        if starts and response is None:
            self.interruptions += 1
            self.cut_short = self._lost_one = True
        elif starts:
            self.statuses.append(response)
        return response, None


def _displaced_ending(failure: FailedStatus) -> Any:
    """An abort that meets a failing status is thrown into the plan as that failure only, which we would forgive.

    No message asks a RunEngine for its state, but it raised the failure, and so is in the traceback.
    """
    found = raised_within(failure, RunEngine)
    if found is None:
        return None
    engine, _ = found
    ending = {"aborting": RequestAbort, "stopping": RequestStop, "halting": PlanHalt}.get(str(engine.state))
    return None if ending is None else ending()
