"""Whether the errors of `fit_peaks` cover the truth, and how often it reports a peak that is not there.

The counts are made here from textbook formulae, with a monitor that varies by a factor of four.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.special import voigt_profile

from bluesky_loggp import fit_peaks

ENERGIES = np.linspace(1, 11, 41)
MONITOR = 1e7  # for which rates are stated
FWHM = 2.35482


def gaussian(centre: float, fwhm: float, area: float) -> np.ndarray:
    return area * stats.norm.pdf(ENERGIES, centre, fwhm / FWHM)


def oscillator(energy: float, damping: float, area: float, kelvin: float, resolution: float) -> np.ndarray:
    step = 0.002
    en = np.arange(-5, 17, step) + step / 2
    kt = 0.0861733 * kelvin
    response = 2 / np.pi * energy * damping * en / ((en**2 - energy**2) ** 2 + (damping * en) ** 2)
    true = area * response * np.expm1(-energy / kt) / np.expm1(-en / kt)
    window = signal.windows.gaussian(2001, resolution / FWHM / step)
    return np.interp(ENERGIES, en, np.convolve(true, window / window.sum(), "same"))


class PeakCase(NamedTuple):
    rate: np.ndarray
    truth: list[tuple[float, float, float]]  # centre, fwhm and area
    options: dict[str, Any]


_VOIGT = voigt_profile(np.linspace(0, 2, 20001), 0.4, 0.3)
_VOIGT_WIDTH = 2e-4 * np.argmax(_VOIGT[0] / 2 > _VOIGT)

PEAKS = {
    "Gaussian, 10,000 counts high": PeakCase(20 + gaussian(5.3, 1.2, 12000), [(5.3, 1.2, 12000)], {}),
    "Gaussian, 12 counts high on 0.5": PeakCase(0.5 + gaussian(5.3, 1.2, 15), [(5.3, 1.2, 15)], {}),
    "Gaussian on a slope": PeakCase(60 - 4 * ENERGIES + gaussian(5.3, 1.2, 100), [(5.3, 1.2, 100)], {}),
    "Two Gaussians, 1.5 widths apart": PeakCase(
        5 + gaussian(5, 1, 150) + gaussian(6.5, 1, 90), [(5, 1, 150), (6.5, 1, 90)], {}
    ),
    "Two Gaussians, one width apart, stated": PeakCase(
        5 + gaussian(5, 1, 3000) + gaussian(6, 1, 1500), [(5, 1, 3000), (6, 1, 1500)], {"peaks": 2}
    ),
    "Beside the elastic line's tail": PeakCase(3 + gaussian(0, 1.2, 2e4) + gaussian(6, 1.2, 60), [(6, 1.2, 60)], {}),
    "Lorentzian": PeakCase(5 + 300 * stats.cauchy.pdf(ENERGIES, 5.3, 0.5), [(5.3, 1.0, 300)], {"shape": "lorentzian"}),
    "Voigt": PeakCase(
        5 + 2000 * voigt_profile(ENERGIES - 5.3, 0.4, 0.3), [(5.3, _VOIGT_WIDTH, 2000)], {"shape": "voigt"}
    ),
    "Oscillator through a resolution": PeakCase(
        5 + oscillator(5.3, 1.5, 800, 100, 0.8),
        [(5.3, 1.5, 800)],
        {"shape": "oscillator", "temperature": 100, "resolution": 0.8},
    ),
}

NO_PEAK: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "Flat, 0.3 counts": lambda rng: np.full(41, 0.3),
    "Flat, 100 counts": lambda rng: np.full(41, 100.0),
    "A slope": lambda rng: 10 + 5 * ENERGIES,
    "Flat, with 4 times Poisson's variance": lambda rng: rng.gamma(100 / 3, 3, 41),
    "One spike of 20 to 2,000 on 10": lambda rng: 10 + (np.arange(41) == rng.integers(41)) * 20 * 100 ** rng.random(),
    "A peak at or beyond the end": lambda rng: 10 + gaussian(11 + rng.random(), 1.5, 1000),
}


def counted(rate: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    monitor = MONITOR * 2 ** rng.uniform(-1, 1, len(rate))
    return pd.DataFrame({"en": ENERGIES, "counts": rng.poisson(rate * monitor / MONITOR), "monitor": monitor})


def quietly(table: pd.DataFrame, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fit_peaks(table, monitor=MONITOR, **options)


def generators(name: str, seeds: int) -> list[np.random.Generator]:
    """Each case has noise of its own."""
    return [np.random.default_rng([seed, *name.encode()]) for seed in range(seeds)]


def pulls(name: str, seeds: int) -> np.ndarray:
    """(fits with the right number of peaks, peaks, 3): each value's miss, over its stated error."""
    case = PEAKS[name]
    found = []
    for rng in generators(name, seeds):
        peaks = quietly(counted(case.rate, rng), **case.options)
        if len(peaks) == len(case.truth) and (peaks.doubt == "").all():
            misses = peaks[["centre", "fwhm", "area"]].to_numpy() - case.truth
            found.append(misses / peaks[["centre_error", "fwhm_error", "area_error"]].to_numpy())
    return np.array(found)


def false_peaks(name: str, seeds: int) -> int:
    return sum(len(quietly(counted(NO_PEAK[name](rng), rng))) > 0 for rng in generators(name, seeds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    seeds = parser.parse_args().seeds
    print("| Scan | Right number of peaks | Centre | Width | Area | Time of a fit |\n|---|---|---|---|---|---|")
    for name in PEAKS:
        began = time.process_time()
        found = pulls(name, seeds)
        covered = " | ".join(f"{share:.2f}" for share in (np.abs(found) < 1.96).mean(axis=(0, 1)))
        print(f"| {name} | {len(found)} of {seeds} | {covered} | {(time.process_time() - began) / seeds:.2f} s |")
    print("\n| Scan without a peak | A peak is reported |\n|---|---|")
    for name in NO_PEAK:
        print(f"| {name} | {false_peaks(name, seeds)} of {seeds} |")


if __name__ == "__main__":
    main()
