import numpy as np
import pytest

from bluesky_loggp import CrystalSymmetry
from bluesky_loggp.tas.space_groups import operations_of

B_AXIS = [np.eye(3), np.diag([-1, 1, -1])]
THREE_AXES = [*B_AXIS, np.diag([1, -1, -1]), np.diag([-1, -1, 1])]


@pytest.mark.parametrize(
    ("symbol", "turns", "centring"),
    [
        ("P21/n", B_AXIS, []),
        ("P2(1)/n", B_AXIS, []),
        ("P2\u2081/a", B_AXIS, []),
        ("I2/a", B_AXIS, [(0.5, 0.5, 0.5)]),
        ("Cmca", THREE_AXES, [(0.5, 0.5, 0)]),
        ("Bmab", THREE_AXES, [(0.5, 0, 0.5)]),
        ("Acam", THREE_AXES, [(0, 0.5, 0.5)]),
        ("Pbnm", THREE_AXES, []),
    ],
)
def test_a_papers_symbol_gives_its_own_axes_and_centring(symbol, turns, centring):
    rotations, centrings = operations_of(CrystalSymmetry(symbol, zones=True).group)
    assert {tuple(r.ravel()) for r in rotations} == {tuple(sign * t.ravel()) for t in turns for sign in (1, -1)}
    assert set(map(tuple, centrings)) == {(0, 0, 0), *centring}


@pytest.mark.parametrize(
    ("symbol", "official"),
    [
        ("Fm3m", 225),
        ("Fd3m", 227),
        ("Ia3d", 230),
        ("Pa3", 205),
        ("m3m", 221),
        ("Fm3\u0305m", 225),
        (r"$Fm\bar{3}m$", 225),
        ("R\u22123c", 167),
        ("R-3c R", "R-3c:R"),
        ("P6(3)/mmc", 194),
    ],
)
def test_older_and_typeset_symbols_are_the_official_ones(symbol, official):
    for ours, theirs in zip(operations_of(symbol), operations_of(official), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("symbol", ["Cmcc", "P21/q", "Fm4m", "", "R"])
def test_what_is_no_space_group_is_refused(symbol):
    with pytest.raises(ValueError, match="neither a space group"):
        CrystalSymmetry(symbol)
