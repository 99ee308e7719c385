import numpy as np
import pytest
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from bluesky_loggp import fit_map, plot_map, read_scans
from bluesky_loggp.plots.colours import ColourOptions, map_scale
from tests.helpers import SHARED

Q, EN = np.meshgrid(np.linspace(0, 1, 60), np.linspace(-2, 20, 90))
CREST = np.abs(EN - 8 - 8 * Q) < 0.13
BETWEEN = np.abs(EN - 4) < 0.13


def branch(height):
    return 1 + height * np.exp(-0.5 * (EN - 8 - 8 * Q) ** 2)


@pytest.mark.parametrize("height", [1, 10, 1000])
@pytest.mark.parametrize(("elastic", "bragg"), [(0, 0), (20, 0), (20, 1e5), (1e3, 1e5)])
def test_a_branch_shows_and_is_not_flat_whatever_is_elastic(height, elastic, bragg):
    line = np.exp(-0.5 * (EN / 0.25) ** 2) * (elastic + bragg * np.exp(-0.5 * (Q / 0.1) ** 2))
    image = branch(height) + height * line
    colours = map_scale(image, EN[:, 0])(image)
    assert colours[CREST].min() > colours[BETWEEN].max() + 0.3
    assert (colours[CREST] <= 1).all()


def test_the_noise_of_an_empty_map_gets_little_contrast():
    image = np.random.default_rng(0).normal(1, 0.02, Q.shape)
    assert np.ptp(map_scale(image)(image)) < 0.2


@pytest.mark.parametrize("scale", ["sqrt", "linear", "log"])
@pytest.mark.parametrize("image", [branch(3), 0 * Q, np.nan * Q], ids=["branch", "zero", "none"])
def test_stated_limits_hold_and_an_open_end_stays_in_order(scale, image):
    for limits in (None, (2, 3), (None, 0.01), (100, None)):
        norm = map_scale(image, options=ColourOptions.of(scale, limits))
        assert norm.vmin < norm.vmax
        assert all(end in (None, found) for end, found in zip(limits or (), (norm.vmin, norm.vmax), strict=False))
        assert isinstance(norm, LogNorm) == (scale == "log")
        assert np.isfinite(norm(norm.vmax))


@pytest.mark.parametrize(
    ("name", "crests", "valleys"),
    [
        ("mnte_hb3_5K_long", [(1.1, 16.5), (1.2, 27), (1.3, 33.5)], [(1.1, 8), (1.2, 17), (1.3, 22)]),
        ("pmnpt_hb3_2k0", [(-0.4, 5.5), (-0.4, 16.5), (-0.25, 13.5)], [(-0.4, 10), (-0.25, 19.5)]),
    ],
)
def test_real_branches_stand_out_without_saturating(name, crests, valleys):
    if not (file := SHARED / "data" / "maps" / f"{name}.csv").exists():
        pytest.skip("../shared/data/maps is absent")
    table = read_scans(file, warn=False)
    fitted = fit_map(table[:: 1 + len(table) // 500])  # thinned, for speed
    norm = plot_map(fitted, ax=Figure().add_subplot(), pixels=50).axes[0].collections[0].norm
    on, off = (norm(fitted.rate_map.predict(places)[0]) for places in (crests, valleys))
    assert on.min() > off.max() + 0.25
    assert on.max() < 0.95
