"""Many wave vectors and many sets of parameters at once give what each gives alone."""

import numpy as np
import pytest

from bluesky_loggp import SpinWaves
from bluesky_loggp.scattering.spin_waves import hamiltonian
from tests.scattering.spin_waves.magnets import CHAIN, MNF2, POINTS, X, Z, assert_same_spectra, rutile, site

THREE_SITES = [site(), site((0.3, 0, 0), (0, 0, -1), 2), site((0.62, 0, 0))]
BONDS = {"J2": {"bonds": [(0, 1, (0, 0, 0)), (1, 2, (0, 0, 0))]}, "J1": {"bond": (2, 0, X)}}
MODELS = {
    "two sites": lambda: rutile(fields={"B": Z}),
    "canted domains": lambda: rutile(fields={"B": X}, relax=True, domains={"axis": Z, "fold": 4}),
    "three sites": lambda: SpinWaves(CHAIN, THREE_SITES, BONDS, {"D": Z}, {"B": Z}),
    "cone": lambda: SpinWaves(
        CHAIN, [site(direction=X)], {"J1": 3, "J2": 6}, {"D": Z}, {"B": Z}, k=(0.2, 0, 0), normal=Z, relax="k"
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("in_pieces", [False, True])
def test_a_field_that_changes_with_the_point_against_sets_of_exchanges(name, in_pieces, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(hamiltonian, "_COEFFICIENTS", 1)
        monkeypatch.setattr(hamiltonian, "_ELEMENTS", 1)
    model = MODELS[name]()
    fixed = {"J1": -0.06, "D": 0.02 if name == "cone" else -0.2}
    points = POINTS[:4]
    fields = np.array([0.3, 0.1, 0.3, 0.2])
    exchanges = np.array([0.3, 0.5])
    energies, weights = model.modes(points, B=fields, J2=exchanges[:, None], **fixed)
    for row, exchange in enumerate(exchanges):
        alone = [model.modes(point, B=field, J2=exchange, **fixed) for point, field in zip(points, fields, strict=True)]
        assert_same_spectra((energies[row], weights[row]), np.concatenate(alone, axis=1))
    branches = model(*points.T[:, :, None], B=fields[:, None], J2=exchanges, **fixed)
    assert_same_spectra(np.transpose(branches, (1, 3, 2, 0)), (energies, weights))


def test_a_field_past_the_flop_darkens_only_its_own_points():
    fields = np.array([0, 5, 20, 2])
    [(_, weight), _] = rutile(fields={"B": Z})(*POINTS[:4].T, B=fields, **MNF2)
    assert (weight > 0).tolist() == [True, True, False, True]


def test_shapes():
    model = rutile()
    assert model.modes((1, 0, 0.2), **MNF2)[0].shape == (1, 2)
    assert model.modes(np.empty((0, 3)), **MNF2)[0].shape == (0, 2)
    assert model.stable(**MNF2 | {"D": np.empty(0)}).shape == (0,)
    each = MNF2 | {"J2": np.linspace(0.2, 0.4, 12).reshape(3, 4), "D": np.array([-0.01, -0.02, -0.03, -0.04])}
    energies, _ = model.modes(POINTS.reshape(3, 4, 3), **each)
    np.testing.assert_allclose(energies[1, 2], model.modes(POINTS[6], J1=-0.06, J2=each["J2"][1, 2], D=-0.03)[0][0])


@pytest.mark.parametrize(
    ("hkl", "changes", "message"),
    [
        (POINTS[:, :2], {}, "rows of"),
        ((0, np.nan, 0), {}, "hkl must be finite"),
        (POINTS, {"J2": "0.3"}, "J2 must be finite"),
        (POINTS, {"J3": 1}, "must be one of 'D', 'J1', 'J2'"),
        (POINTS, {"J2": np.ones(5)}, "give a column"),
        (POINTS, {"temperature": -1}, "must not be negative"),
        (POINTS, {"J2": np.ones((1_000_000, 1))}, "at most"),
    ],
)
def test_bad_arguments(hkl, changes, message):
    with pytest.raises(ValueError, match=message):
        rutile().modes(hkl, **MNF2 | changes)
