"""The peaks of a scan along one axis, as a table."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import checks
from ..inference.lines import search, verdicts
from ..inference.lines.fitting import (
    GAUSSIAN,
    LORENTZIAN,
    OSCILLATOR,
    SHAPES,
    VOIGT,
    LineFit,
    ScanCounts,
    parameters_of,
)
from ..inference.lines.verdicts import JudgedFit
from ..scans import ScanWarning
from ..scans.reading import shortened
from ..scans.scan import POSITION
from .one_axis import OneAxisScan, read_one_axis

MAX_POINTS = 5000

_BACKGROUNDS = ("auto", "flat", "sloping")
_OTHER_NAMES = {"dho": OSCILLATOR, "damped oscillator": OSCILLATOR, "damped_oscillator": OSCILLATOR}
_POINTS_FOR_A_SLOPE = 4  # beyond those that the peaks need
_FITTED = ("centre", "fwhm", "area", "height", "background")
_OF_VOIGT = ("gaussian_fwhm", "lorentzian_fwhm")
_REMEDIES = {
    verdicts.INSIGNIFICANT: "Count longer",
    verdicts.CUT_OFF: "Scan further, or leave it out with within=",
    verdicts.SHOULDER: "If it is a peak, list the places of all in peaks",
    verdicts.TOO_NARROW: "Scan in smaller steps",
    verdicts.UNDETERMINED: "Count longer, or fit fewer peaks",
}


class DoubtfulPeakWarning(UserWarning):
    """A scan shows no peak, or something that cannot be believed as one."""


class TooFewPointsError(ValueError):
    """The scan has too few points for the peaks that were asked for."""


def fit_peaks(
    source: Any,
    peaks: int | Sequence[float] | None = None,
    shape: str | Sequence[str] = GAUSSIAN,
    *,
    background: str = "auto",
    axis: str | None = None,
    within: tuple[float, float] | None = None,
    resolution: float | None = None,
    temperature: float | None = None,
    monitor: float | None = None,
    channel: str | int | None = None,
    catalog: Any = None,
) -> pd.DataFrame:
    """Fit the peaks of a scan along one axis, by the Poisson likelihood.

    Each point is weighed by its monitor, or else by its time. A single count that stands far off the others is left
    out. That, a scan without a peak, and a peak that cannot be believed each give a `DoubtfulPeakWarning`. A fit that
    is far from the counts gives a `PoorFitWarning`.

    Parameters
    ----------
    source : run, uid, path, DataFrame, or a list of those
        The scan, of at most 5,000 points. Several must be repeats of one scan, or parts of it.
    peaks : int or list of float, optional
        How many peaks there are, up to 8, or roughly where each is. Each then has a row, even if it is doubtful. By
        default there is a row for every peak that the counts bear out, and so none for a flat scan.
    shape : {"gaussian", "lorentzian", "voigt", "oscillator"} or list of those
        A list has a shape for each of the places in `peaks`. "oscillator" is the damped harmonic oscillator with its
        Bose factor, for scans of the energy: `centre` is then its undamped energy, and `fwhm` its damping.
    background : {"auto", "flat", "sloping"}
        With "auto" it slopes only if the counts ask for that.
    axis : str, optional
        The column along which to fit. By default it is the one that was scanned.
    within : (low, high), optional
        Fit only this part of the scan.
    resolution : float, optional
        The full width of a Gaussian through which a Lorentzian or an oscillator is seen. `fwhm` is then without it.
    temperature : float, optional
        In K, for an oscillator. By default it is the scan's.
    monitor : float, optional
        Give intensities for so many monitor counts. By default they are for a second of the scan's usual beam.
    channel : str or int, optional
        The polarisation channel. By default it is the first.
    catalog : optional
        Where a uid or -1 is looked up, if not in the catalog that this process writes to.

    Returns
    -------
    pandas.DataFrame
        A row for each peak, by rising `centre`. That, `fwhm`, `area`, `height` and the `background` under the peak each
        have a standard deviation, such as `centre_error`. So have a Voigt profile's `gaussian_fwhm` and
        `lorentzian_fwhm`. `significance` is in standard deviations. `doubt` is empty, or says why the peak cannot be
        believed; its errors are then infinite. `reduced_deviance` and `p_value` are those of the whole fit, and `h`,
        `k`, `l` and `en` say where the peak is. `attrs` has the `axis`, the `unit` of the height, the `notes`, and the
        `points` and `curves` that `plot_peaks` draws.
    """
    request = PeakRequest.of(peaks, shape, background, resolution, temperature)
    scan = read_one_axis(source, axis=axis, within=within, monitor=monitor, channel=channel, catalog=catalog)
    judged = request.fit(scan)
    if notes := request.notes(scan):
        warnings.warn(shortened(notes), ScanWarning, stacklevel=2)
    if doubts := request.doubts(scan, judged):
        warnings.warn(f"{scan.title}: " + "\n".join(doubts), DoubtfulPeakWarning, stacklevel=2)
    remedy = "Look at it with plot_peaks, and try another shape, another number of peaks, or a part of the scan"
    judged.fit.goodness.warn_if_poor(scan.title, remedy, stacklevel=2)
    return request.table(scan, judged)


@dataclass(frozen=True)
class PeakRequest:
    """The arguments of `fit_peaks` that say what to fit. Nothing here gives a warning."""

    number: int | None = None
    centres: tuple[float, ...] = ()
    shapes: tuple[str, ...] = (GAUSSIAN,)  # one for each peak, or one for all that are found
    background: str = "auto"
    resolution: float = 0.0
    temperature: float | None = None

    @classmethod
    def of(
        cls,
        peaks: Any = None,
        shape: Any = GAUSSIAN,
        background: str = "auto",
        resolution: float | None = None,
        temperature: float | None = None,
    ) -> "PeakRequest":
        centres: tuple[float, ...] = ()
        number = None
        if np.iterable(peaks) and not isinstance(peaks, str):
            centres = tuple(checks.finite("each place in peaks", centre) for centre in peaks)
            number = checks.whole("the number of places in peaks", len(centres), 1, search.MAX_PEAKS)
        elif peaks is not None:
            number = checks.whole("peaks, unless it is a list of places,", peaks, 1, search.MAX_PEAKS)
        listed = isinstance(shape, list | tuple)
        if listed and (not centres or len(shape) != len(centres)):
            raise ValueError("a list of shapes needs a place for each, as in peaks=[0, 5.2]")
        names = [str(name).lower() for name in (shape if listed else [shape] * (number or 1))]
        shapes = tuple(checks.one_of("shape", _OTHER_NAMES.get(name, name), SHAPES) for name in names)
        if resolution is not None and not {LORENTZIAN, OSCILLATOR} & set(shapes):
            raise ValueError("resolution is for the shapes 'lorentzian' and 'oscillator'. The others include it")
        return cls(
            number,
            centres,
            shapes,
            checks.one_of("background", background, _BACKGROUNDS),
            0.0 if resolution is None else checks.positive("resolution", resolution),
            None if temperature is None else checks.non_negative("temperature", temperature),
        )

    def fit(self, scan: OneAxisScan) -> JudgedFit:
        spare = self._check(scan)
        kelvin = float(np.nan_to_num(scan.temperature)) if self.temperature is None else self.temperature
        counts = ScanCounts(scan.x, scan.counts, scan.exposures, kelvin, self.resolution)
        may_level = self.background == "auto" and spare >= _POINTS_FOR_A_SLOPE
        start = LineFit.of_background(counts, sloping=may_level or self.background == "sloping")
        if self.centres:
            return verdicts.judge_stated(search.from_centres(start, self.shapes, self.centres), may_level=may_level)
        if self.number:
            return verdicts.judge_stated(search.by_number(start, self.shapes[0], self.number), may_level=may_level)
        found = search.by_evidence(start, self.shapes[0])
        if may_level:
            found = search.line_for_slope(found, self.shapes[0])
        return verdicts.judge_found(found, may_level=may_level)

    def _check(self, scan: OneAxisScan) -> int:
        """Returns how many more places the scan has than are needed."""
        if len(scan.x) > MAX_POINTS:
            raise ValueError(f"at most {MAX_POINTS} points are fitted, not {len(scan.x)}. Choose some with within=")
        if OSCILLATOR in self.shapes and scan.axis != "en":
            raise ValueError(f"an oscillator is fitted to a scan of the energy 'en', and this is one of {scan.axis!r}")
        low = scan.x[0]
        high = scan.x[-1]
        for centre in self.centres:
            if not low - (high - low) / 2 <= centre <= high + (high - low) / 2:
                raise ValueError(f"peaks has {centre:g}, far from the scan of {scan.axis} from {low:g} to {high:g}")
        parameters = 1 + (self.background == "sloping") + sum(map(parameters_of, self.shapes))
        needed = parameters + search.SPARE_POINTS
        places = len(np.unique(scan.x))
        if places < needed:
            raise TooFewPointsError(
                f"{scan.title}: this fit needs counts at {needed} values of {scan.axis}, and the scan has {places}"
            )
        return places - needed

    def notes(self, scan: OneAxisScan) -> list[str]:
        """What was left out in reading, or assumed."""
        if OSCILLATOR in self.shapes and self.temperature is None and math.isnan(scan.temperature):
            return [*scan.notes, "the scan has no one temperature, so the oscillator is at 0 K. Give temperature="]
        return list(scan.notes)

    def doubts(self, scan: OneAxisScan, judged: JudgedFit) -> list[str]:
        """A line for each thing in the counts that is no sound peak."""
        lines = []
        if self.number is None and all(verdict.doubt for verdict in judged.verdicts):
            crowded = f" If there are more than {search.MAX_PEAKS}, fit a part with within=."
            lines.append(
                "No peak is found." + crowded * bool(judged.fit.goodness.poor and len(scan.x) > 4 * search.MAX_PEAKS)
            )
        said: set[tuple[str, bool]] = set()  # one tail may take several lines
        for top, _, doubt in sorted(judged.verdicts):
            side = (doubt, bool(top > scan.x.mean()))
            if doubt and (self.number or doubt not in (verdicts.CUT_OFF, verdicts.SHOULDER) or side not in said):
                what = "The peak" if self.number else "What rises"
                lines.append(f"{what} at {scan.axis} = {top:.5g} is {doubt}. {_REMEDIES[doubt]}.")
            said.add(side)
        for top in judged.merged:
            lines.append(f"The peak at {scan.axis} = {top:.5g} has another shape, or is several. Give shape or peaks.")
        for x in scan.x[~judged.fit.used]:
            lines.append(f"The count at {scan.axis} = {x:.5g} stands far off its neighbours, and is left out.")
        return lines

    def table(self, scan: OneAxisScan, judged: JudgedFit) -> pd.DataFrame:
        fit = judged.fit
        shown = [n for n, verdict in enumerate(judged.verdicts) if self.number or not verdict.doubt]
        shown.sort(key=lambda number: fit.lines[number].centre)
        fitted = (*_FITTED, *(_OF_VOIGT if VOIGT in self.shapes else ()))
        numbers = [f"{name}{ending}" for name in fitted for ending in ("", "_error")]
        numbers += ["significance", "reduced_deviance", "p_value", *POSITION]
        rows = [_row(scan, judged, number, fitted) for number in shown]
        table = pd.DataFrame(rows, columns=[*numbers, "shape", "doubt"]).astype(dict.fromkeys(numbers, float))
        x = verdicts.fine_grid(fit.scan, fit.lines)
        table.attrs = {
            **describe_points(scan),
            "notes": [*self.notes(scan), *self.doubts(scan, judged)],
            "reduced_deviance": fit.goodness.reduced_deviance,
            "poor": bool(fit.goodness.poor),
            "curves": _Columns(
                x=x.tolist(),
                fit=fit.rate(x).tolist(),
                background=fit.background(x).tolist(),
                peaks=[fit.scan.profile(fit.lines[number], x).tolist() for number in shown],
            ),
        }
        table.attrs["points"].update(used=fit.used.tolist(), expected=fit.expected.tolist())
        return table


class _Columns(dict[str, list[Any]]):
    """Shared by all copies of a table, since pandas would copy every number at each step."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def describe_points(scan: OneAxisScan) -> dict[str, Any]:
    """The part of a table's `attrs` that needs no fit. All is plain, so that the table can be saved in any format."""
    points = _Columns(x=scan.x.tolist(), counts=scan.counts.tolist(), exposure=scan.exposures.tolist())
    return {"axis": scan.axis, "label": scan.label, "unit": scan.unit, "title": scan.title, "points": points}


def _row(scan: OneAxisScan, judged: JudgedFit, number: int, fitted: Sequence[str]) -> dict[str, Any]:
    fit = judged.fit
    line = fit.lines[number]
    verdict = judged.verdicts[number]
    top = np.array([verdict.top if line.shape == OSCILLATOR else line.centre])
    quantities: dict[str, Callable[[LineFit], float]] = {
        "centre": lambda each: each.lines[number].centre,
        "fwhm": lambda each: each.lines[number].fwhm,
        "area": lambda each: each.lines[number].area,
        "height": lambda each: each.scan.profile(each.lines[number], top)[0],
        "background": lambda each: each.background(np.array([verdict.top]))[0],
        "gaussian_fwhm": lambda each: each.scan.parts(each.lines[number])[0],
        "lorentzian_fwhm": lambda each: each.scan.parts(each.lines[number])[1],
    }
    row: dict[str, Any] = {}
    for name in fitted:
        row[name] = quantities[name](fit)
        row[f"{name}_error"] = math.inf if verdict.doubt else fit.error(quantities[name])
    place = {name: np.interp(top[0], scan.x, values) for name, values in zip(POSITION, scan.hkle.T, strict=True)}
    if line.shape == OSCILLATOR:
        place["en"] = math.copysign(line.centre, verdict.top)
    return {
        **row,
        **place,
        "significance": verdict.significance,
        "reduced_deviance": fit.goodness.reduced_deviance,
        "p_value": fit.goodness.p_value,
        "shape": line.shape,
        "doubt": verdict.doubt,
    }
