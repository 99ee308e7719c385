"""Spin waves whose energies and weights are known in closed form."""

import numpy as np
import pytest

from bluesky_loggp import SpinWaves
from bluesky_loggp.tas.units import MEV_PER_KELVIN
from tests.scattering.spin_waves.magnets import (
    CHAIN,
    MNF2,
    POINTS,
    X,
    Y,
    Z,
    assert_same_spectra,
    in_plane,
    kagome,
    kagome_out_of_plane,
    rutile,
    site,
)
from tests.scattering.spin_waves.precession import MEV_PER_TESLA

H = np.linspace(0.05, 0.95, 10)
ALONG_A = np.outer(H, X)
HEXAGONAL = (4.1, 4.1, 6.7, 90, 90, 120)


def test_mnf2_with_its_polarisation_factor_and_a_field_that_splits_its_modes():
    h, k, l = POINTS.T
    own = 2.5 * (8 * 0.3 + 2 * 0.06 * (1 - np.cos(2 * np.pi * l)) + 2 * 0.02)
    other = 2.5 * 8 * 0.3 * np.cos(np.pi * POINTS).prod(axis=1)
    energy = np.sqrt(own**2 - other**2)
    along_c = (l / 3.31) ** 2 / ((h**2 + k**2) / 4.873**2 + (l / 3.31) ** 2)
    weight = 2.5 * (own - other) / energy * (1 + along_c) / 2
    model = rutile(fields={"B": Z})
    energies, weights = model.modes(POINTS, B=3, **MNF2)
    np.testing.assert_allclose(energies, energy[:, None] + 6 * MEV_PER_TESLA * np.array([-1, 1]))
    np.testing.assert_allclose(weights, np.column_stack([weight, weight]))
    [(one_energy, both)] = rutile()(h, k, l, **MNF2)
    np.testing.assert_allclose(one_energy, energy)
    np.testing.assert_allclose(both, 2 * weight)


def test_the_bose_factor():
    energies, cold = rutile().modes(POINTS, **MNF2)
    _, warm = rutile().modes(POINTS, temperature=np.array([[0], [40]]), **MNF2)
    np.testing.assert_array_equal(warm[0], cold)
    np.testing.assert_allclose(warm[1], cold / (1 - np.exp(-energies / (40 * MEV_PER_KELVIN))))


def test_form_factors_are_those_of_the_tables():
    tables = pytest.importorskip("periodictable")
    q = 2 * np.pi * H / 3

    def weights(**more):
        return SpinWaves(CHAIN, [site(**more)], {"J": 3}).modes(ALONG_A, J=-1)[1][:, 0]

    np.testing.assert_allclose(weights(), 0.5)
    np.testing.assert_allclose(weights(ion="Mn2+"), 0.5 * tables.Mn.magnetic_ff[2].j0_Q(q) ** 2)
    holmium = tables.Ho.magnetic_ff[3]
    np.testing.assert_allclose(
        weights(ion="Ho3+", g=1.25), 0.5 * (0.625 * (holmium.j0_Q(q) + 0.6 * holmium.j2_Q(q))) ** 2
    )


def test_xxz_exchange_opens_a_gap():
    exchanges = {"Jxy": {"shell": 1, "type": "xy", "axis": Z}, "Jz": {"shell": 1, "type": "zz", "axis": Z}}
    [(energy, _)] = SpinWaves(CHAIN, [site(spin=0.5)], exchanges, k=(0.5, 0, 0))(*ALONG_A.T, Jxy=1, Jz=1.5)
    np.testing.assert_allclose(energy, np.sqrt(1.5**2 - np.cos(2 * np.pi * H) ** 2))


def test_a_dm_vector_along_the_moments_shifts_the_dispersion():
    exchanges = {"J": 3, "DM": {"bond": (0, 0, X), "type": "dm", "axis": Z}}
    energies, _ = SpinWaves(CHAIN, [site()], exchanges, {"D": Z}).modes(ALONG_A, J=-1, DM=0.2, D=-0.5)
    np.testing.assert_allclose(energies[:, 0], 3 - 2 * np.cos(2 * np.pi * H) - 0.4 * np.sin(2 * np.pi * H))


def test_a_field_cants_an_antiferromagnet_until_it_saturates():
    model = SpinWaves(CHAIN, [site(direction=X)], {"J": 3}, fields={"B": Z}, k=(0.5, 0, 0), relax=True)
    for share in (0.0, 0.3, 0.9, 1.5):
        field = share * 4 / (2 * MEV_PER_TESLA)
        assert model.ground_state(J=1, B=field).directions[0, 2] == pytest.approx(min(share, 1), abs=1e-9)
        gamma = np.cos(2 * np.pi * H)
        if share < 1:
            expected = 2 * np.sqrt((1 + gamma) * (1 - (1 - 2 * share**2) * gamma))
        else:
            expected = 4 * share - 2 * (1 - gamma)
        energies, _ = model.modes(ALONG_A, J=1, B=field)
        assert np.abs(energies - expected[:, None]).min(axis=1).max() < 1e-8


def test_the_spins_flop_if_they_may_relax():
    model = rutile(fields={"B": Z}, relax=True)
    flop = rutile().modes((1, 0, 0), **MNF2)[0].min() / (2 * MEV_PER_TESLA)
    assert model.ground_state(B=0.99 * flop, **MNF2).directions[:, 2] == pytest.approx([1, -1])
    tilt = 2 * MEV_PER_TESLA * 1.01 * flop / (2.5 * (16 * 0.3 - 2 * 0.02))
    assert model.ground_state(B=1.01 * flop, **MNF2).directions[:, 2] == pytest.approx([tilt, tilt])
    assert rutile(fields={"B": Z}).stable(B=flop * np.array([0.99, 1.01]), **MNF2).tolist() == [True, False]


def test_spins_that_may_flop_any_way_flop_towards_x_for_all_parameters():
    model = rutile(fields={"B": Z}, relax=True)
    states = [model.ground_state(B=14, **MNF2 | {"J2": j2}).directions[0] for j2 in np.linspace(0.2, 0.4, 9)]
    assert max(abs(y / x) for x, y, _ in states) < 1e-4


def test_dm_exchange_cants_by_half_of_its_angle():
    sites = [site(direction=X), site((0.5, 0, 0), (-1, 0, 0))]
    exchanges = {"J": 1.5, "DM": {"bonds": [(0, 1, (0, 0, 0)), (0, 1, (-1, 0, 0))], "type": "dm", "axis": Z}}
    assert "not at rest" in SpinWaves(CHAIN, sites, exchanges).instability(J=1, DM=0.1)
    one, other = SpinWaves(CHAIN, sites, exchanges, relax=True).ground_state(J=1, DM=0.1).directions
    assert np.cross(one, other) == pytest.approx([0, 0, -np.sin(np.arctan(0.1))])


def test_the_pitch_of_a_frustrated_chain_follows_its_exchanges():
    stated = (CHAIN, [site(direction=X)], {"J1": 3, "J2": 6})
    model = SpinWaves(*stated, k=(0.2, 0, 0), normal=Z, relax="k")
    second = np.array([0.3, 0.5, 1.2])
    energies, weights = model.modes(POINTS, J1=-1, J2=second[:, None])
    for number, j2 in enumerate(second):
        k = np.arccos(1 / (4 * j2)) / (2 * np.pi)
        assert model.ground_state(J1=-1, J2=j2).k == pytest.approx([k, 0, 0])

        def fourier(h, j2=j2):
            return -2 * np.cos(2 * np.pi * h) + 2 * j2 * np.cos(4 * np.pi * h)

        h = POINTS[:, :1] + [0, k, -k]
        squares = (fourier(h) - fourier(k)) * ((fourier(h + k) + fourier(h - k)) / 2 - fourier(k))
        np.testing.assert_allclose(energies[number], np.sort(np.sqrt(squares)), atol=1e-7)
        fixed = SpinWaves(*stated, k=(k, 0, 0), normal=Z)
        assert_same_spectra((energies[number], weights[number]), fixed.modes(POINTS, J1=-1, J2=j2))
        assert not fixed.stable(J1=-1, J2=1.02 * j2)


def test_the_pitch_and_the_angle_within_the_cell_relax_together():
    sites = [site(direction=X), site((0.4, 0, 0), in_plane(10))]
    exchanges = {"J": {"bonds": [(0, 1, (0, 0, 0)), (1, 0, X)]}, "DM": {"bond": (1, 0, X), "type": "dm", "axis": Z}}
    state = SpinWaves(CHAIN, sites, exchanges, k=(0.2, 0, 0), normal=Z, relax="k").ground_state(J=-1, DM=-0.5)
    assert state.k == pytest.approx([np.arctan(0.5) / (2 * np.pi), 0, 0])
    assert state.directions[0] == pytest.approx(state.directions[1])


def test_kagome_has_a_flat_band_at_zero_below_a_degenerate_one():
    energies, weights = kagome().modes(POINTS, axis=Z, J=1)
    assert (energies[:, :3] < 1e-6).all()
    for point, own_energies, own_weights in zip(POINTS, energies, weights, strict=True):
        energy, weight = kagome_out_of_plane(point)
        assert own_weights[np.abs(own_energies - energy) < 1e-7].sum() == pytest.approx(weight)
        assert own_weights.sum() == pytest.approx(weight)


def test_goldstone_modes_have_no_energy_and_a_finite_weight():
    energies, weights = SpinWaves(CHAIN, [site(spin=2)], {"J": 3}).modes([(1, 0, 0), (0, 0, 0)], J=-100)
    assert (energies < 1e-6).all()
    assert weights[:, 0] == pytest.approx([1, 4 / 3], rel=1e-3)
    offsets = np.array([0, 1e-5, 1e-4, 1e-3, 1e-2])
    energies, weights = rutile().modes(np.outer(1 + offsets, X), J1=0, J2=30, D=0)
    np.testing.assert_allclose(energies[:, 0], 600 * np.sin(np.pi * offsets), atol=2e-5, rtol=1e-5)
    assert weights[0].tolist() == [0, 0]
    np.testing.assert_allclose(weights[1:].sum(axis=1), 2.5 / np.tan(np.pi * offsets[1:] / 2), rtol=0.02)


def test_a_centred_cell_may_list_its_primitive_sites_or_all():
    cube = (4, 4, 4, 90, 90, 90)
    terms = ({"J1": {"shell": 1}, "J2": {"shell": 2}}, {"D": X})
    short = SpinWaves(cube, [site()], *terms, k=X, space_group="Im-3m")
    whole = SpinWaves(cube, [site(), site((0.5, 0.5, 0.5), (0, 0, -1))], *terms, space_group="Im-3m")
    assert_same_spectra(*(model.modes(POINTS, J1=1, J2=0.2, D=0.1) for model in (short, whole)))


@pytest.mark.parametrize("field", [None, X], ids=["alike", "in a field"])
def test_domains_are_the_mean_of_their_crystals(field):
    # A field turns the spins across it, whichever way they start. An easy axis keeps the domains apart.
    def model(angle, **settings):
        sites = [site(direction=in_plane(angle)), site((0, 0, 0.5), in_plane(angle + 180))]
        terms = ({"J1": {"shell": 1}, "J2": {"shell": 2}}, {"D": in_plane(angle)}, field and {"B": field})
        return SpinWaves(HEXAGONAL, sites, *terms, relax=bool(field), **settings)

    values = {"J1": 2, "J2": -0.2, "D": -0.1} | ({"B": 4} if field else {})
    energies, weights = np.concatenate([model(angle).modes(POINTS, **values) for angle in (10, 130, 250)], axis=2)
    found = model(10, domains={"axis": Z, "fold": 3}).modes(POINTS, **values)
    assert found[0].shape[1] == (6 if field else 2)
    assert_same_spectra(found, (energies, weights / 3))


def test_domains_of_k_and_their_shares():
    def stripes(k, direction, **settings):
        exchanges = {"J1": {"shell": 1}, "J2": {"shell": 2}}
        model = SpinWaves((3, 3, 9, 90, 90, 90), [site(direction=direction)], exchanges, k=k, **settings)
        return model.modes(POINTS, J1=1, J2=0.8)

    energies, weights = np.concatenate([stripes((0.5, 0, 0), X), stripes((0, 0.5, 0), Y)], axis=2)
    listed = [{"share": 3}, {"axis": Z, "angle": 90, "share": 1}]
    assert_same_spectra(stripes((0.5, 0, 0), X, domains=listed), (energies, weights * [0.75, 0.75, 0.25, 0.25]))
    assert_same_spectra(stripes((0.5, 0, 0), X, domains="symmetry", space_group="P4/mmm"), (energies, weights / 2))
