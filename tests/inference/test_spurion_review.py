"""Which spurions the counts show. The simulator makes them by its own formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import qmc

from bluesky_loggp import Optics, SearchSpace
from bluesky_loggp.inference.observations import Observations
from bluesky_loggp.inference.sharpness import too_sharp
from bluesky_loggp.inference.spurion_review import SpurionReview, Verdict
from bluesky_loggp.space.slice_space import SliceSpace
from bluesky_loggp.tas import Slice
from sim_devices import SAMPLES, default_spectrometer

SPECTROMETER = default_spectrometer()
SPACE = SliceSpace(SPECTROMETER, Slice((0, 0, 0), (1, 1, 1), (1.3, 2.7), en=(2, 20)))
X = SPACE.from_unit(qmc.Halton(2, rng=np.random.default_rng(0)).random(500))
ANGLES = SPECTROMETER.angles(SPACE.hkle(X))
MAGNON = SAMPLES["ferromagnet"]


def review_of(rates, seed=0, space=SPACE, x=X):
    counts = np.random.default_rng(seed).poisson(20 * rates)
    points = [{**dict(zip(space.names, at, strict=True)), "counts": n} for at, n in zip(x, counts, strict=True)]
    return SpurionReview(space, Observations.of(space, [point | {"count_time": 20} for point in points]))


@pytest.fixture(scope="module")
def magnon():
    return MAGNON.rate(SPECTROMETER, ANGLES)


@pytest.mark.parametrize("kind", ["currat_axe", "higher_order", "powder"])
@pytest.mark.parametrize("fixed", [{}, {"fixed": "ki", "k_fixed": 4.1, "senses": (-1, 1, -1), "limits": {}}])
def test_the_simulators_spurions_lie_where_they_are_predicted(kind, fixed):
    spectrometer = replace(SPECTROMETER, powders="Al", **fixed)
    h, l, en = np.random.default_rng(0).uniform((0.5, 1, 5), (2, 3, 21), (20_000, 3)).T
    points = np.column_stack([h, h, l, en])
    points = points[spectrometer.reachable(points)]
    profile = replace(MAGNON, **{kind: 1.0}).leaked(spectrometer, spectrometer.angles(points))
    predicted = spectrometer.spurions(points)[kind]
    assert (profile > 0.3).sum() > 20
    assert predicted[profile > 0.3].mean() > 0.97
    assert np.mean(profile[predicted] > 1e-3) > 0.8


def test_a_magnon_alone_shows_none(magnon):
    for seed in range(5):
        review = review_of(magnon, seed)
        assert not review.covered(X).any()
        assert review.touching(X).mean() < 0.05


def test_the_lines_that_are_there_are_seen_and_no_others(magnon):
    leaked = replace(MAGNON, powder=30, higher_order=30).leaked(SPECTROMETER, ANGLES)
    for seed in range(3):
        review = review_of(magnon + leaked, seed)
        seen = review.names(Verdict.SEEN)
        assert {"higher order 2 ki = 3 kf", "powder line Al (1 1 1) at ki", "powder line Al (2 0 0) at kf"} <= set(seen)
        assert not any("Cu" in name for name in seen)
        assert review.touching(X)[leaked > 3].mean() > 0.98
        assert review.covered(X)[leaked < 1e-4].mean() < 0.05


def test_a_branch_that_follows_half_of_a_line_is_not_taken_for_it():
    line = replace(MAGNON, powder=10, powders={"one": [2.338]}).leaked(SPECTROMETER, ANGLES)
    assert review_of(0.2 + line).names(Verdict.SEEN)
    assert not review_of(0.2 + line * (X[:, 1] < 12)).names(Verdict.SEEN)


def test_the_elastic_line_is_not_taken_for_the_higher_orders_on_it():
    space = SliceSpace(replace(SPECTROMETER, powders=()), Slice((0, 0, 0), (1, 1, 1), (1.3, 1.7), en=(-3, 3)))
    x = np.stack(np.meshgrid(np.linspace(1.3, 1.7, 25), np.linspace(-3, 3, 13)), axis=-1).reshape(-1, 2)
    elastic = 0.2 + 20 * np.exp(-0.5 * (x[:, 1] / 0.4) ** 2)
    assert not review_of(elastic, space=space, x=x).covered(x).any()
    second_order = 300 * (np.abs(x - (1.5, 0)) < 1e-6).all(axis=1)
    assert review_of(elastic + second_order, space=space, x=x).names(Verdict.SEEN) == ["order 2 of (3 3 3)"]


def test_one_scan_cannot_tell_a_line_from_a_peak():
    scan = SliceSpace(replace(SPECTROMETER, powders="Al"), Slice((0, 0, 0), (1, 1, 1), (1.65, 2.0), en=8))
    x = np.linspace(1.65, 2.0, 60)[:, None]
    rates = 0.2 + replace(MAGNON, powder=10).leaked(SPECTROMETER, SPECTROMETER.angles(scan.hkle(x)))
    review = review_of(rates, space=scan, x=x)
    assert not review.covered(x).any()
    assert review.names(Verdict.SUSPECTED)
    assert review.touching(x[[rates.argmax()]]).all()


MATRIX = np.linalg.inv([[0.03**2, 0.6 * 0.03**2], [0.6 * 0.03**2, 0.03**2]])
PLANE = SearchSpace({"x": (0, 1), "y": (0, 1)}, resolution=lambda x: np.tile(MATRIX, (len(x), 1, 1)))


def peaks(x, centres, heights, narrowing=1.0):
    offsets = (x[:, None] - centres) / narrowing
    return 0.5 + np.exp(-0.5 * np.einsum("nci,ij,ncj->nc", offsets, MATRIX, offsets)) @ heights


@pytest.mark.parametrize("seed", range(10))
def test_no_sum_of_copies_of_the_resolution_is_too_sharp(seed):
    rng = np.random.default_rng(seed)
    centres = rng.random((rng.integers(1, 30), 2))
    x = np.vstack([rng.random((500, 2)), rng.normal(centres[0], 0.03, (100, 2))])
    seconds = rng.uniform(2, 200, len(x))
    counts = rng.poisson(seconds * peaks(x, centres, 10 ** rng.uniform(0, 5, len(centres))))
    assert not too_sharp(PLANE, x, counts, seconds).any()


@pytest.mark.parametrize("layout", ["scattered", "scan"])
def test_a_peak_of_a_third_of_the_width_is(layout):
    rng = np.random.default_rng(0)
    x = rng.normal(0.5, 0.04, (80, 2))
    if layout == "scan":
        x = np.column_stack([rng.normal(0.5, 1e-4, 41), np.linspace(0.3, 0.7, 41)])
    counts = rng.poisson(30 * peaks(x, np.array([[0.5, 0.5]]), np.array([50.0]), narrowing=1 / 3))
    sharp = too_sharp(PLANE, x, counts, np.full(len(x), 30.0))
    assert sharp[counts.argmax()]
    assert np.abs(x[sharp] - 0.5).max() < 0.03


def test_optics_that_were_not_stated_flag_nothing():
    x = np.column_stack([np.full(41, 2.0), np.linspace(8, 10, 41)])
    counts = np.round(10 + 3000 * np.exp(-0.5 * ((x[:, 1] - 9) / 0.04) ** 2))
    unstated = SliceSpace(replace(SPECTROMETER, optics=Optics()), SPACE.slice)
    assert too_sharp(SPACE, x, counts, np.full(41, 30.0)).any()
    assert not too_sharp(unstated, x, counts, np.full(41, 30.0)).any()
