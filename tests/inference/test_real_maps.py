"""The map on counts that others measured."""

import numpy as np
import pytest

from bluesky_loggp import SearchSpace
from bluesky_loggp.inference import PoorFitWarning, RateMap
from tests.helpers import SHARED

pytestmark = pytest.mark.skipif(not (SHARED / "data" / "maps").exists(), reason="../shared/data/maps is absent")


def read(path, along):
    table = np.genfromtxt(path, delimiter=",", names=True)
    x = np.column_stack([table[along], table["en"]])
    seconds = table["time" if "time" in table.dtype.names else "count_time"]
    return x, table["counts"], table["monitor"] / np.median(table["monitor"] / seconds)


def fit(x, counts, seconds, rows=slice(None)):
    space = SearchSpace({name: (column.min(), column.max()) for name, column in zip(("q", "en"), x.T, strict=True)})
    columns = zip(*x[rows].T, counts[rows], seconds[rows], strict=True)
    return RateMap.fit(space, [dict(zip(("q", "en", "counts", "count_time"), row, strict=True)) for row in columns])


def test_points_that_were_left_out_lie_within_the_stated_errors():
    everywhere = []
    for name, along in (("nitio3_ctax_00l", "l"), ("mnte_hb3_5K_long", "h"), ("pmnpt_hb3_2k0", "k")):
        x, counts, seconds = read(SHARED / "data" / "maps" / f"{name}.csv", along)
        deviations = []
        for seed in range(4):
            out = np.random.default_rng(seed).random(len(x)) < 0.3
            fitted = fit(x, counts, seconds, ~out)
            rate, std = fitted.predict(x[out])
            deviations += list(np.abs(counts[out] / seconds[out] - rate) / np.sqrt(std**2 + rate / seconds[out]))
            assert not fitted.goodness.poor
        assert 0.93 <= np.mean(np.less(deviations, 2)) <= 0.98, name
        everywhere += deviations
    assert np.mean(np.greater(everywhere, 4)) <= 0.003


@pytest.mark.parametrize("name", ["map_repeats_disagree", "map_repeats_disagree_std"])
def test_repeats_that_disagree_give_a_sane_map_and_a_warning(name):
    x, counts, seconds = read(SHARED / "failing" / f"{name}.csv", "h")
    fitted = fit(x, counts, seconds)
    rate, std = fitted.predict(fitted.space.from_unit(np.random.default_rng(0).random((2000, 2))))
    assert max(rate.max(), std.max()) < 10 * (counts / seconds).max()
    assert rate.min() > 0.3 * (counts / seconds).min()
    with pytest.warns(PoorFitWarning, match="one sample in one state"):
        fitted.warn_if_poor()
