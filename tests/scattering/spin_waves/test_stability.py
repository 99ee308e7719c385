"""An order that is no minimum of the energy is said to be so, wherever in the zone it gives way."""

import numpy as np
import pytest

from bluesky_loggp import SpinWaves
from bluesky_loggp.scattering.spin_waves import UnstableStructure
from tests.scattering.spin_waves.magnets import CHAIN, MNF2, POINTS, X, Z, in_plane, rutile, site


def test_one_unstable_set_raises_with_its_cause():
    with pytest.raises(UnstableStructure, match=r"D = 0.02.*wave vector \[0.0, 0.0, 0.0\].*positive D"):
        rutile().modes((0.5, 0, 0), **MNF2 | {"D": 0.02})
    with pytest.raises(UnstableStructure, match=r"not at rest: a field of 0.116 meV .* let them relax"):
        rutile(fields={"B": X}).ground_state(B=1, **MNF2)
    assert rutile().instability(**MNF2) is None


def test_among_many_sets_it_is_nan_or_dark():
    values = MNF2 | {"J2": np.array([[0.3], [-0.3]])}
    energies, weights = rutile().modes(POINTS, **values)
    assert np.isnan([energies[1], weights[1]]).all()
    np.testing.assert_allclose(weights[0], rutile().modes(POINTS, **MNF2)[1])
    [(energy, weight)] = rutile()(*POINTS.T, **values)
    assert weight[0].all()
    assert not np.any([energy[1], weight[1]])


def test_the_thresholds_of_a_square_antiferromagnet_and_of_a_ferromagnetic_chain():
    exchanges = {"J1": {"shell": 1}, "J2": {"shell": 2}}
    square = SpinWaves((3, 3, 9, 90, 90, 90), [site()], exchanges, k=(0.5, 0.5, 0))
    assert square.stable(J1=1, J2=[0.499, 0.501]).tolist() == [True, False]
    assert SpinWaves(CHAIN, [site()], exchanges).stable(J1=-1, J2=[0.249, 0.251]).tolist() == [True, False]


@pytest.mark.parametrize("lattice", [CHAIN, (3, 4, 5, 90, 90, 90)])
def test_a_slight_dm_vector_twists_an_isotropic_ferromagnet(lattice):
    exchanges = {"J": {"length": (2, 5.05)}, "DM": {"bond": (0, 0, X), "type": "dm", "axis": Z}}
    assert SpinWaves(lattice, [site()], exchanges).stable(J=-1, DM=[0, 0.02, -0.02]).tolist() == [True, False, False]


def test_rounded_directions_are_taken():
    sites = [site((step / 3, 0, 0), np.round(in_plane(120 * step), 3)) for step in range(3)]
    model = SpinWaves(CHAIN, sites, {"J1": {"shell": 1}, "J2": {"shell": 2}})
    assert np.isfinite(model.modes([(0, 0, 0), (1, 0, 0), (0.3, 0, 0)], J1=1, J2=0.5)).all()


def test_a_rounded_third_is_a_third_and_a_near_one_is_not():
    def triangular(third):
        return SpinWaves((3, 3, 4, 90, 90, 120), [site(direction=X)], {"J": 3}, k=(third, third, 0), normal=Z)

    assert triangular(0.333).ground_state(J=1).k.tolist() == [1 / 3, 1 / 3, 0]
    assert not triangular(0.332).stable(J=1)


@pytest.mark.parametrize("anisotropy", [0, -0.3])
def test_no_soft_spot_is_missed_in_frustrated_triclinic_ferromagnets(anisotropy):
    """Each is taken to the edge of what is called stable, and its closed form is searched at many points."""
    rng = np.random.default_rng(0)
    cells = np.array([X, (0, 1, 0), Z, (1, 1, 0), (1, 0, -1), (0, 1, 1), (1, -1, 1), (2, 0, 0)])
    exchanges = {f"J{number}": {"bond": (0, 0, cell)} for number, cell in enumerate(cells)}
    model = SpinWaves((3, 3.4, 4.1, 80, 100, 110), [site()], exchanges, {"D": Z})
    start = -1.0 * (np.arange(len(cells)) < 3)
    ways = rng.normal(0.5, 1, (40, len(cells)))
    stable = np.zeros((40, 1))
    unstable = np.full((40, 1), 8.0)
    for _ in range(12):
        middle = (stable + unstable) / 2
        verdict = model.stable(D=anisotropy, **dict(zip(exchanges, (start + middle * ways).T, strict=True)))[:, None]
        stable = np.where(verdict, middle, stable)
        unstable = np.where(verdict, unstable, middle)
    q = np.vstack([rng.random((30_000, 3)), rng.normal(0, 0.02, (5000, 3))])
    waves = 2 * (np.cos(2 * np.pi * q @ cells.T) - 1)

    def lowest(steps):
        return (waves @ (start + steps * ways).T).min(axis=0) - 2 * anisotropy

    assert lowest(stable).min() > -1e-5
    assert (lowest(1.1 * unstable)[unstable[:, 0] < 8] < 0).all()
