"""Which of the spurions that the geometry allows show in the counts, and what else is too sharp to be real.

Powder lines alone can cover half of a map, and most of them are too weak to matter. So each is put to the counts: a
line that is there stands above both of its sides all along its length, where a branch only crosses it.
"""

import enum
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from .. import poisson
from ..checks import Array, Mask
from ..gp.neighbours import nearest
from ..space.search_space import SearchSpace
from ..tas.spurions import REACH, PredictedSpurion, predicted_spurions
from .observations import Observations
from .sharpness import resolution_roots, too_sharp

NARROW = "a feature narrower than the resolution"
DIRECT_BEAM = "the skirt of the direct beam"

# In standard deviations of a spurion's width.
_ON = 1.5  # counts within this test it
_CENTRE = 1.2  # a peak is ruled out only by a count this near
_BESIDE = 3.0
_WIDEST_REACH = 5.0
_WIDTHS = (0.8, 1.5)  # over the predicted one, between which a spurion's own is fitted
_USUAL_WIDTH = 1.15  # if its flanks were not counted
_FEWEST_ON_FLANKS = 4
_NARROW_REACH = 3.0  # round a count that is too sharp

_NEIGHBOURS = 5  # with which a count is compared
_STRETCHES = 8  # along each axis. Each stretch of a line has one vote, however often it was counted
_SCATTER = 0.15  # of the neighbours' rate, by which a smooth map may differ from it
_LIT = 3.5  # standard deviations
_MOST_OF_A_STRETCH = 2.5  # so that two bright stretches make a line, and one does not
_STRETCHES_TO_RULE_OUT = 4
# A branch may follow a line for much of its length, so the dimmest third of the stretches decides.
_DIMMEST_LIT = 2.5  # standard deviations
_EVEN = 1.6  # the same, by which they may lie below the median of a weak line. Noise alone makes that 1.1
_DARK = 0.15  # of a line's usual height: a count on it that is lower speaks against it
_MOST_DARK = 0.07  # of the counts on it
_READBACK = 0.3  # degrees, by which A4 may miss its target
_NEGLIGIBLE = 0.5  # of the background: there a spurion ends


class Verdict(enum.Enum):
    """What the counts say of a predicted spurion."""

    SEEN = "seen"
    SUSPECTED = "suspected"  # it is bright, but too little of it was counted to tell it from a peak of the sample
    UNTESTED = "untested"
    ABSENT = "absent"


BRIGHT = (Verdict.SEEN, Verdict.SUSPECTED)
NOT_RULED_OUT = (*BRIGHT, Verdict.UNTESTED)


class _Finding(NamedTuple):
    verdict: Verdict
    reach: float = REACH
    least: float = 0.0  # counts a second that it adds to most of the counts on it
    height: float = 0.0  # the same, at the top of its brighter stretches
    width: float = 1.0  # over the predicted one


class SpurionReview:
    """The spurions in the first `count` observations, of which those that are `left_out` say nothing.

    Attributes
    ----------
    narrow : array of shape (n, d)
        The places of the counts that are too sharp for the resolution.
    """

    def __init__(
        self, space: SearchSpace, seen: Observations, count: int | None = None, left_out: Mask | bool = False
    ) -> None:
        kept = np.flatnonzero(~np.broadcast_to(left_out, len(seen.x[:count])))
        x = seen.x[kept]
        self._space = space
        self._unit = space.to_unit(x)
        self._counts = seen.counts[kept]
        self._exposures = seen.exposures(seen.monitor_rate(count))[kept]
        predicted = self._predicted(x)
        self._peaks = {spurion.name for spurion in predicted if not spurion.is_line}
        self._findings = self._all_tested(predicted)
        if self._beside_direct_beam(x).any():
            self._findings[DIRECT_BEAM] = _Finding(Verdict.SEEN)
        self.narrow: Array = x[too_sharp(space, x, self._counts, self._exposures)]
        self._narrow_roots = resolution_roots(space, self.narrow) if len(self.narrow) else np.empty(0)

    def names(self, verdict: Verdict) -> list[str]:
        """Of the predicted spurions near the counts that have this verdict."""
        return [name for name, finding in self._findings.items() if finding.verdict is verdict]

    def covered(self, x: Array) -> Mask:
        """Which rows of coordinates lie on a spurion that was seen, or on a narrow feature."""
        return self.touching(x, [Verdict.SEEN])

    def explained(self, x: Array) -> Mask:
        """Those of the `covered` rows whose cause is known. A narrow feature may be a spike, until it repeats."""
        zones = self.zones(x, [Verdict.SEEN])
        zones[NARROW] = np.zeros(len(x), dtype=bool)
        return np.asarray(np.any(list(zones.values()), axis=0))

    def unrewarding(self, x: Array) -> Mask:
        """Where brightness earns no time: also on a suspected peak, which is too small for its loss to matter."""
        suspected = self.zones(x, [Verdict.SUSPECTED])
        return np.asarray(
            np.any([self.covered(x), *(suspected[name] for name in self._peaks & set(suspected))], axis=0)
        )

    def most_added(self, x: Array) -> Array:
        """The counts a second that spurions may add at rows which are `covered`; infinite if their shape is unknown."""
        zones = self.zones(x, [Verdict.SEEN])
        most = np.where(zones.get(NARROW, False) | zones.get(DIRECT_BEAM, False), np.inf, np.zeros(len(x)))
        for spurion in self._predicted(x):
            if spurion.name in zones:
                finding = self._findings[spurion.name]
                profile = np.exp(-((spurion.distances / finding.width) ** 2) / 2)
                most += np.where(spurion.distances < _ON, np.inf, finding.height * profile)
        return most

    def touching(self, x: Array, verdicts: Collection[Verdict] = NOT_RULED_OUT) -> Mask:
        """Which rows of coordinates lie on a spurion with such a verdict, or on a narrow feature."""
        return np.asarray(np.any([np.zeros(len(x), dtype=bool), *self.zones(x, verdicts).values()], axis=0))

    def zones(self, x: Array, verdicts: Collection[Verdict] = NOT_RULED_OUT) -> dict[str, Mask]:
        """The same for each of them that any row touches, by its name."""
        return {name: rows for name, rows in self._zones(x, verdicts) if rows.any()}

    def _zones(self, x: Array, verdicts: Collection[Verdict]) -> Iterator[tuple[str, Mask]]:
        if Verdict.UNTESTED in verdicts or any(map(self.names, verdicts)):
            for spurion in self._predicted(x):
                finding = self._findings.get(spurion.name, _Finding(Verdict.UNTESTED))
                if finding.verdict in verdicts:
                    yield spurion.name, spurion.distances < finding.reach
        if Verdict.SEEN in verdicts and DIRECT_BEAM in self._findings:
            yield DIRECT_BEAM, self._beside_direct_beam(x)
        near = np.zeros(len(x), dtype=bool)
        for place, root in zip(self.narrow, self._narrow_roots, strict=True):
            near |= (((x - place) @ root) ** 2).sum(axis=1) < _NARROW_REACH**2
        yield NARROW, near

    def _predicted(self, x: Array) -> list[PredictedSpurion]:
        spectrometer = self._space.spectrometer
        return [] if spectrometer is None or not len(x) else predicted_spurions(spectrometer, self._space.hkle(x))

    def _beside_direct_beam(self, x: Array) -> Mask:
        """Maps keep away from it, but earlier scans need not have."""
        spectrometer = self._space.spectrometer
        if spectrometer is None:
            return np.zeros(len(x), dtype=bool)
        a4 = spectrometer.angles(self._space.hkle(x))[:, 3]
        return np.asarray(np.abs(a4) < spectrometer.min_scattering_angle - _READBACK)

    def _all_tested(self, predicted: list[PredictedSpurion]) -> dict[str, _Finding]:
        """The clearest first. Its counts then say nothing of the others, which may overlap it."""
        findings: dict[str, _Finding] = {}
        usable = np.ones(len(self._counts), dtype=bool)
        left = {spurion.name: spurion for spurion in predicted}
        while left:
            findings |= {name: self._tested(spurion, usable) for name, spurion in left.items()}
            seen = [name for name in left if findings[name].verdict is Verdict.SEEN]
            if not seen:
                break
            clearest = max(seen, key=lambda name: (left[name].is_line, findings[name].least))
            usable = usable & (left.pop(clearest).distances >= findings[clearest].reach)
        return findings

    def _tested(self, spurion: PredictedSpurion, usable: Mask) -> _Finding:
        on = usable & (spurion.distances < _ON)
        beside = usable & (spurion.distances > _BESIDE) & (True if spurion.alike is None else spurion.alike)
        if not on.any() or beside.sum() < _NEIGHBOURS:
            return _Finding(Verdict.UNTESTED)
        counts = self._counts[on]
        exposures = self._exposures[on]
        neighbours = np.flatnonzero(beside)[nearest(self._unit[beside], self._unit[on], _NEIGHBOURS)[1]]
        rates = np.sort((self._counts[neighbours] + 0.3) / self._exposures[neighbours], axis=1)

        def excess_over(usual: Array) -> Array:
            expected = usual * exposures
            doubt = 1 + exposures / self._exposures[neighbours].sum(axis=1) + _SCATTER**2 * expected
            return np.asarray(poisson.deviance_residuals(counts, expected) / np.sqrt(doubt))

        usual = rates[:, _NEIGHBOURS // 2]
        excess = excess_over(usual)
        # The neighbours may still lie on its skirts.
        floor = min(np.median(usual), np.quantile((self._counts + 0.5) / self._exposures, 0.1))
        heights = (counts / exposures - floor) * np.exp(spurion.distances[on] ** 2 / 2)
        if spurion.is_line:
            verdict = self._of_line(self._unit[on], excess, heights)
        elif excess.max() > _LIT:
            # A branch that runs through the place lights some of its neighbours too.
            verdict = Verdict.SEEN if excess_over(rates[:, -2]).max() > _LIT else Verdict.SUSPECTED
        else:
            verdict = Verdict.ABSENT if spurion.distances.min() < _CENTRE else Verdict.UNTESTED
        if verdict is not Verdict.SEEN:
            return _Finding(verdict)
        height = max(float(np.quantile(heights, 0.75)), floor)
        width = self._width(spurion.distances[usable], (self._counts / self._exposures)[usable], height, floor)
        reach = np.clip(width * np.sqrt(2 * np.log(height / (_NEGLIGIBLE * floor))), REACH, _WIDEST_REACH)
        return _Finding(verdict, float(reach), float(np.quantile(counts / exposures - usual, 0.25)), height, width)

    @staticmethod
    def _width(distances: Array, rates: Array, height: float, floor: float) -> float:
        """From its flanks. Other signal only adds to those, so the lower ones are believed."""
        flanks = (distances > _ON) & (distances < np.sqrt(2 * np.log(max(height / (4 * floor), 1))))
        if flanks.sum() < _FEWEST_ON_FLANKS:
            return _USUAL_WIDTH
        shares = ((rates[flanks] - floor) / height).clip(floor / height, 0.99)
        return float(np.clip(np.quantile(distances[flanks] / np.sqrt(-2 * np.log(shares)), 0.4), *_WIDTHS))

    def _of_line(self, unit: Array, excess: Array, heights: Array) -> Verdict:
        cells = (unit * _STRETCHES).astype(int).clip(0, _STRETCHES - 1)
        stretch = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        votes = np.array([np.median(excess[stretch == number]) for number in range(stretch.max() + 1)])
        # A single scan crosses a line at one place, and cannot tell it from a peak.
        has_length = self._space.ranges > 1 and np.ptp(unit, axis=0).max() > 1 / _STRETCHES
        total = votes.clip(-_MOST_OF_A_STRETCH, _MOST_OF_A_STRETCH).sum() / np.sqrt(len(votes))
        dimmest = np.sort(votes)[: (len(votes) + 2) // 3]
        if has_length and total > _LIT:
            unbroken = np.mean(heights < _DARK * np.median(heights)) <= _MOST_DARK
            if unbroken and dimmest.sum() / np.sqrt(len(dimmest)) > _DIMMEST_LIT:
                return Verdict.SEEN
            if dimmest.mean() > np.median(votes) - _EVEN:
                return Verdict.SUSPECTED
        if (not has_length or len(votes) < _STRETCHES_TO_RULE_OUT) and excess.max() > _LIT:
            return Verdict.SUSPECTED
        return Verdict.ABSENT
