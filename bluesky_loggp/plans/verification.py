"""Count again where the answer is known, to learn whether doubtful readings were true."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from bluesky.utils import Msg
from scipy.special import bdtrc

from ..runs import layout
from . import monitor
from .attempts import Attempts
from .count_history import Count
from .decisions import Decision
from .messages import Plan
from .recording import describe_duration, describe_place, warn
from .repeats import CERTAIN, Repeats
from .silence import Reference, Silence
from .tolerances import Fault

CHECK_SECONDS = 5.0  # of the shortest check
_ENOUGH = 15.0  # expected counts, of which a sound detector gives fewer than two once in 200,000 times
_DEAD = 0.1  # of the expected counts
_MOST_COUNTS = 5  # at one place, to reach those
_RECOUNTS = 3
_CHANCE = 1e-3  # below which two counts at one place contradict each other
# Log-likelihood ratios of a lost beam against a monitor that read too high.
_KEEP_ONE = math.log(20)  # a monitor that is believed in error costs the night, and one count costs little
_KEEP_SEVERAL = -math.log(1000)  # but several high readings in a row are seldom wrong
_SETTLED = math.log(1e4)
_OUT_OF_ORDER = "detector out of order"  # holds the beam time
_LONGEST_WAIT = 300.0  # seconds between checks of a detector that is out of order


class _NoBeamError(Exception):
    """A check had no beam, and so shows nothing."""


class _Breakdown(NamedTuple):
    why: str
    tests: Iterator[Callable[[], Plan[bool | None]]]  # without end; each says whether the detector works
    ever_worked: bool = True


class Verifier:
    """`has_preset` says whether a check can be given its own counting time."""

    def __init__(self, attempts: Attempts, has_preset: bool) -> None:
        self._attempts = attempts
        self._readings = attempts.readings
        self._history = attempts.readings.history
        self._has_preset = has_preset
        self._enabled = attempts.tolerances.check_readings
        self._breakdown: _Breakdown | None = None
        self._failed_places: list[Mapping[str, float]] = []
        self._monitor_checks: dict[int, list[Count]] = {}  # by the number of the suspect

    @property
    def detector_is_down(self) -> bool:
        return self._breakdown is not None

    def verify(self, *, at_end: bool = False) -> Plan[bool]:
        """Check what calls for it. Returns whether counts were taken back."""
        held = len(self._history)
        if not self._enabled or self.detector_is_down:
            return False
        try:
            if repeats := self._readings.repeats.find():
                yield from self._verify_repeats(repeats)
            if not self.detector_is_down:
                yield from self.verify_monitor()
            while not self.detector_is_down and (silence := self._readings.silence.find(at_end=at_end)):
                yield from self._verify_silence(silence)
        except _NoBeamError:  # the next point waits for the beam, and the check is made after it
            if at_end:
                warn("the last counts are doubtful, and there is no beam to check them with")
        return len(self._history) < held

    def wait_for_detector(self, patience: Callable[[], float]) -> Plan[None]:
        """As for a lost beam: the time is not charged, and the run ends if it gets too long.

        It returns with the detector still down when `patience` gives no more seconds to wait for.
        """
        attempts = self._attempts
        breakdown = self._breakdown
        if breakdown is None:
            return
        warn("waiting for the detector, which the budget is not charged")
        since = attempts.beam_time.clock()
        attempts.beam_time.hold(_OUT_OF_ORDER)
        for test in breakdown.tests:
            yield Msg("checkpoint")
            if breakdown.ever_worked:
                attempts.limit_wait(since, "the detector has not worked", breakdown.why)
                waited = attempts.beam_time.clock() - since
                wait = max(attempts.tolerances.retry_wait, min(0.1 * waited, _LONGEST_WAIT))
                yield from attempts.sleep(min(wait, patience()))
            else:
                advice = "If its readings are right, give check_readings=False"
                yield from attempts.count_failure(Fault(layout.DOUBTFUL, f"{breakdown.why}. {advice}"))
            if patience() < 1e-3:
                return
            self._failed_places.clear()
            try:
                if (yield from test()):
                    break
            except _NoBeamError:
                continue
        attempts.beam_time.release(_OUT_OF_ORDER)
        self._breakdown = None
        warn(f"the detector works again after {describe_duration(attempts.beam_time.clock() - since)}")

    def verify_monitor(self, *, several: bool = True) -> Plan[bool]:
        """After two low readings of the monitor, see if those before them were too high. Returns whether so."""
        statistics = self._readings.monitor
        low = list(self._readings.last_two)
        suspects = statistics.suspects(low) if self._enabled and len(low) == 2 else []
        if not suspects or (len(suspects) > 1 and not several):
            return False
        witness = max(suspects, key=lambda count: count.counts)
        seconds = self._seconds_for(witness.counts / witness.seconds)
        check, _ = yield from self._check(witness.target, seconds, layout.BEAM_CHECK)
        if check is None or not check.counts >= 0 < check.monitor_rate or monitor.only_dark_counts(check):
            return False
        if monitor.bears_out(check, witness):
            statistics.confirm(suspects)
            return False
        checks = self._monitor_checks.setdefault(witness.number, [])
        checks.append(check)
        evidence = monitor.evidence_of_lost_beam(witness, checks)
        if evidence > _SETTLED:
            statistics.confirm(suspects)
        if evidence > (_KEEP_ONE if len(suspects) == 1 else _KEEP_SEVERAL):
            return False
        factor = witness.monitor_rate / check.monitor_rate
        why = f"the monitor read {factor:.3g} times more at {describe_place(witness.target)} than it does now"
        yield from self._attempts.retract(suspects, why)
        return True

    def _verify_silence(self, silence: Silence) -> Plan[None]:
        finder = self._readings.silence
        if silence.ongoing:
            references = finder.references(silence, self._attempts.is_masked)
            dead = []
            for reference in references:
                works = yield from self._counts_at(reference)
                if works:
                    break
                if works is not None:
                    dead.append(reference)
            else:
                # One bright count may have been a spike, unless it is all that there is.
                if len(dead) >= (1 if len(self._history) == len(silence.streak) + 1 else 2):
                    why = f"the detector counts next to nothing at {describe_place(dead[0].target)}, which was bright"
                    yield from self._attempts.retract(finder.from_its_onset(silence), why)
                    tests = [functools.partial(self._counts_at, reference) for reference in dead]
                    self._breakdown = _Breakdown(why, itertools.cycle(tests))
                else:
                    warn(
                        f"{len(silence.streak)} counts in a row are empty, and no place is known to be bright. "
                        "Is the detector on?"
                    )
                    finder.postpone(silence)
                return
        if (yield from self._recounts_contradict(silence)):
            why = "the detector counted next to nothing for a while, where it now finds neutrons"
            yield from self._attempts.retract(silence.streak, why)
        else:
            finder.confirm(silence)

    def _counts_at(self, reference: Reference) -> Plan[bool | None]:
        """Whether the detector counts at a bright place; None if that cannot be told there."""
        seconds = self._seconds_for(reference.rate)
        if reference.rate * (seconds or 1.0) * _MOST_COUNTS < _ENOUGH:
            return None
        counts = expected = 0.0
        for _ in range(2 * _MOST_COUNTS):  # the beam may be weaker than usual
            check = yield from self._count(reference.target, seconds)
            if check is None:
                return None
            counts += check.counts
            expected += reference.rate * float(self._history.exposures([check])[0])
            if counts > max(_DEAD * expected, 1):
                return True
            if expected >= _ENOUGH:
                return False
        return None

    def _recounts_contradict(self, silence: Silence) -> Plan[bool]:
        """The detector works now, but may only just have come back. So the faint places are counted again."""
        exposures = self._history.exposures(silence.streak)
        last = len(exposures) - 1
        most_surprising = max(range(last + 1), key=lambda i: silence.expected[i].rate * exposures[i])
        recounts = []
        for index in list(dict.fromkeys([most_surprising, last // 2, last, 0]))[:_RECOUNTS]:
            faint = silence.streak[index]
            rate = silence.expected[index].rate
            recount = (yield from self._count(faint.target, self._seconds_for(rate))) if rate else None
            if recount is None:
                continue
            if self._chance_of_rise([faint], [recount]) < _CHANCE:
                return True
            if recount.counts <= faint.counts:
                return False
            recounts.append(recount)
        # Each is too short to tell on its own. The brightest is left out, as it may lie on the tail of a peak.
        dimmer = sorted(recounts, key=lambda count: count.counts)[:-1]
        return bool(dimmer) and self._chance_of_rise(silence.streak, dimmer) < _CHANCE

    def _chance_of_rise(self, before: Sequence[Count], after: Sequence[Count]) -> float:
        """That one Poisson rate puts so many of all the counts in `after`."""
        later = round(sum(count.counts for count in after))
        total = later + round(sum(count.counts for count in before))
        share = self._history.exposures(after).sum() / self._history.exposures([*before, *after]).sum()
        return float(bdtrc(later - 1, total, share)) if later else 1.0

    def _verify_repeats(self, repeats: Repeats) -> Plan[None]:
        finder = self._readings.repeats
        last = repeats.streak[-1]
        seconds = None if math.isnan(last.seconds) else last.seconds
        others = finder.references(repeats)
        timed = self._has_preset and seconds is not None
        if not others and not timed:  # nothing that the plan can do would change a true reading
            finder.confirm(repeats)
            return
        # Two tests, each at another place and for another time, since one might agree by chance.
        places = itertools.cycle([count.target for count in others[:2]] or [last.target])
        times = [share * seconds if timed and seconds else seconds for share in (0.5, 0.3)]
        tests = [functools.partial(self._reading_changes, repeats, next(places), time) for time in times]
        changes = []
        for test in tests:
            changes.append((yield from test()))
            if changes[-1]:
                break
        else:
            if False in changes:
                why = f"the scaler repeats its reading of {repeats.value:g} for the {repeats.field}"
                # If it has never read anything else, its first reading is from before the run.
                yield from self._attempts.retract(repeats.streak if others else list(self._history), why)
                self._breakdown = _Breakdown(why, itertools.cycle(tests), ever_worked=bool(others))
                return
        recount = yield from self._count(last.target, seconds)
        noisy = recount is not None and getattr(recount, repeats.field) != repeats.value
        sure = repeats.surprise >= CERTAIN or False in changes
        if recount is not None and noisy and (sure or self._contradict(last, recount)):
            why = f"the scaler repeated its reading of {repeats.value:g} for the {repeats.field} for a while"
            yield from self._attempts.retract(repeats.streak, why)
        else:
            finder.confirm(repeats)

    def _contradict(self, one: Count, other: Count) -> bool:
        return min(self._chance_of_rise([one], [other]), self._chance_of_rise([other], [one])) < _CHANCE

    def _reading_changes(
        self, repeats: Repeats, target: Mapping[str, float], seconds: float | None
    ) -> Plan[bool | None]:
        check, fault = yield from self._check(target, seconds, layout.DETECTOR_CHECK)
        if check is not None and getattr(check, repeats.field) == repeats.value:
            return False  # whatever its monitor then seems to say of the beam
        if fault is not None and fault.kind == layout.NO_BEAM:
            raise _NoBeamError
        return None if fault else True

    def _count(self, target: Mapping[str, float], seconds: float | None) -> Plan[Count | None]:
        """A check that had beam; None if it failed."""
        check, fault = yield from self._check(target, seconds, layout.DETECTOR_CHECK)
        if fault is not None and fault.kind == layout.NO_BEAM:
            raise _NoBeamError
        return None if fault else check

    def _check(
        self, target: Mapping[str, float], seconds: float | None, kind: str
    ) -> Plan[tuple[Count | None, Fault | None]]:
        """The reading, if there was one, and what was wrong with it."""
        if target in self._failed_places or self._attempts.is_masked(target):
            return None, Fault(layout.MOTOR, "it failed before, or is masked")
        before = self._readings.last
        fault = yield from self._attempts.count(Decision(dict(target), seconds, {"phase": kind}), check=kind)
        if fault is not None and fault.kind in (layout.MOTOR, layout.DETECTOR):
            if not fault.anywhere:
                self._failed_places.append(target)
            yield from self._attempts.store_fault(fault, target)
        return (None if self._readings.last is before else self._readings.last), fault

    def _seconds_for(self, rate: float) -> float | None:
        """How long a check must be at a place of this rate, up to the nominal time."""
        nominal = self._attempts.agent.count_time
        if nominal is None or not self._has_preset:
            return nominal
        needed = 1.5 * _ENOUGH / rate if rate > 0 else nominal
        return min(max(needed, CHECK_SECONDS), nominal)
