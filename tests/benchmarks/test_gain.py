import math

import numpy as np
import pandas as pd
import pytest

from benchmarks.mapping import grids
from benchmarks.mapping.gain import LEAST_GAIN, MOST_GAIN, gain, gains, summary
from benchmarks.mapping.maps import Truth, mesh, space_of
from benchmarks.mapping.scores import Scorer
from bluesky_loggp.space.designs import snake


def two_branches():
    """Of heights 100 and 0.6, on the background of 0.2 that the map "optic" has."""
    en = mesh(61)[:, 1].reshape(61, 61)
    return Truth("optic", sum(top * np.exp(-0.5 * ((en - at) / 0.04) ** 2) for top, at in ((100, 0.25), (0.6, 0.75))))


def test_only_the_faint_score_notices_a_missed_faint_branch():
    scorer = Scorer(two_branches())
    true = scorer.rate(scorer.places)
    assert scorer.in_feature[true > 0.45].all()
    assert not scorer.in_feature[true < 0.39].any()
    missed = scorer.errors(np.where(scorer.places[:, 1] > 0.5, 0.2, true))
    assert missed.bright < 0.01
    assert missed.faint > 0.5
    assert scorer.errors(1.1 * true).faint == pytest.approx(math.log(1.1))


def test_a_slope_is_no_feature():
    scorer = Scorer(Truth("optic", mesh(21)[:, 1].reshape(21, 21)))
    assert math.isnan(scorer.errors(scorer.rate(scorer.places)).faint)


@pytest.mark.parametrize(
    ("needed", "expected"), [(0.4, 0.4), (1, 1), (3, 3), (20, 20), (0.01, LEAST_GAIN), (1000, MOST_GAIN)]
)
def test_a_gain_is_the_time_that_the_grid_needs(needed, expected):
    assert gain(needed**-0.5, lambda multiple: multiple**-0.5) == pytest.approx(expected)


def test_a_grid_pays_for_its_moves(tmp_path):
    space = space_of("optic")
    ticks = np.linspace(0, 1, 15)
    routes = (space.from_unit(snake([ticks, ticks])[:, order]) for order in ([0, 1], [1, 0]))
    moves = min(sum(space.move_time(x[i], x[i + 1 : i + 2])[0] for i in range(len(x) - 1)) for x in routes)
    counting = 225 * grids.Grids(Scorer(two_branches()), 0, tmp_path).count_time((15, 15), hours=3)
    assert 3 * 3600 - counting == pytest.approx(moves, rel=0.2)


def test_the_gains_are_printed_and_the_grids_are_not_fitted_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(grids, "SHAPES", [(4, 12), (4, 25)])
    first = gains(two_branches(), 0, 0.3, tmp_path)
    monkeypatch.setattr(grids, "RateMap", None)
    assert gains(two_branches(), 0, 0.3, tmp_path) == first
    assert all(LEAST_GAIN <= value <= MOST_GAIN for value in first.values())
    printed = summary(pd.DataFrame([first], ["optic"], pd.MultiIndex.from_tuples(first)))
    assert f"{first['faint', 'steering']:.2f}" in printed
