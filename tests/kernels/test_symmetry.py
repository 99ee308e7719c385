import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as sk

from bluesky_loggp import CrystalSymmetry, Lattice, LogGPAgent, Mirror, Orientation, Periodic, Rotation, SearchSpace
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.inference.structure import Structure
from bluesky_loggp.kernels import RBF, NonStationary, Operations, Regression, Symmetric
from bluesky_loggp.tas import Slice, Spectrometer
from sim_devices import AcousticPhonon, default_spectrometer
from tests.helpers import SLICE

SPACE = SearchSpace({"x": (-1, 2), "y": (-1, 1)})
SQUARE = SearchSpace({"x": (0, 1), "y": (0, 1)})
COS, SIN = np.cos(np.pi / 3), np.sin(np.pi / 3)
SWAP = [[0, 1], [1, 0]], [0, 0]

# Each with one of its operations, written out.
CASES = {
    "mirror": (Mirror(x=0.3), lambda x, y: (0.6 - x, y)),
    "two mirrors": (Mirror(x=0.3, y=0), lambda x, y: (0.6 - x, -y)),
    "parallel mirrors": ([Mirror(x=0), Mirror(x=0.4)], lambda x, y: (x + 1.6, y)),
    "six-fold": (Rotation(6, x=0.5, y=0), lambda x, y: (0.5 + COS * (x - 0.5) - SIN * y, SIN * (x - 0.5) + COS * y)),
    "hexagonal axes": (Rotation(6, x=0, y=0, angle=60), lambda x, y: (-y, x + y)),
    "period": (Periodic(x=0.7), lambda x, y: (x - 2.1, y)),
    "two periods on one axis": ([Periodic(x=1.5), Periodic(x=1.0)], lambda x, y: (x + 0.5, y)),
    "wallpaper": ([Rotation(6, x=0, y=0, angle=60), Periodic(x=1.0)], lambda x, y: (1 - y, x + y - 2)),
    "listed": (Operations([SWAP]), lambda x, y: (y, x)),
}


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_kernel_and_fold_are_invariant_everywhere_and_tell_other_points_apart(name, seed):
    (symmetry, move), rng = CASES[name], np.random.default_rng(seed)
    x = SPACE.from_unit(rng.random((12, 2)))
    moved = np.column_stack(move(*x.T))
    kernel = Symmetric(NonStationary(0.3, modes=2), symmetry).on(SPACE)
    kernel, unit = kernel.with_theta(0.3 * rng.normal(size=len(kernel.theta))), SPACE.to_unit(x)
    np.testing.assert_allclose(kernel(SPACE.to_unit(moved), unit), kernel(unit, unit), atol=1e-9)
    fold = Structure(SPACE, symmetry=symmetry).unit
    np.testing.assert_allclose(fold(moved), fold(x), atol=1e-9)
    assert len(np.unique(fold(x).round(9), axis=0)) == 12


def test_two_mirrors_give_equation_22():
    x, peer = np.random.default_rng(0).random((8, 2)), sk.RBF(0.3)
    images = [0.5 + (x - 0.5) * signs for signs in ((1, 1), (-1, 1), (1, -1), (-1, -1))]
    mean = np.mean([peer(a, b) for a in images for b in images], axis=0)
    np.testing.assert_allclose(Symmetric(RBF(0.3), Mirror(x=0.5, y=0.5)).on(SQUARE)(x, x), 4 * mean)


@pytest.mark.parametrize(("centre", "low", "high"), [(0.5, 0.95, 1), (0.3, 0, 0.2)])
def test_the_strength_of_a_soft_symmetry_is_learnt(centre, low, high):
    x = np.random.default_rng(0).random((60, 2))
    y = np.cos(40 * (x[:, 0] - centre) ** 2) * np.sin(4 * x[:, 1])
    fitted = Regression(Symmetric(RBF(), Mirror(x=0.5, soft=True)), SQUARE, x, y, 0.05, restarts=0)
    assert low < fitted.kernel.learnt()["symmetry_strength"] < high


def on_slice(lattice=None, **cut):
    plain = default_spectrometer()
    mounted = lattice and Spectrometer(Orientation.from_vectors(lattice, (1, 0, 0), (0, 1, 0)), k_fixed=2.662)
    return SliceSpace(mounted or plain, Slice(**cut))


HK_PLANE = {"origin": (0, 0, 0), "direction": (1, 0, 0), "direction2": (0, 1, 0), "q": (-2, 2), "q2": (-2, 2), "en": 3}


@pytest.mark.parametrize(
    ("group", "lattice", "order"),
    [
        ("-1", Lattice(4, 5, 6, 80, 85, 100), 2),
        ("Pnma", Lattice(4, 5, 6), 4),
        ("4/m", Lattice(4, 4, 6), 4),
        ("I4/mmm", Lattice(4, 4, 6), 8),
        ("P 6_3/m m c", Lattice(4, 4, 6, gamma=120), 12),
        (147, Lattice(4, 4, 6, gamma=120), 6),
        ("F-43m", Lattice(4, 4, 4), 8),
    ],
)
def test_a_crystal_gives_the_point_group_of_its_plane(group, lattice, order):
    space = on_slice(lattice, **HK_PLANE)
    operations, x = CrystalSymmetry(group).operations(space), np.array([0.3, 0.8])
    lengths = [np.linalg.norm(lattice.b_matrix @ space.hkle(a @ x + t)[0, :3]) for a, t in operations]
    np.testing.assert_allclose(lengths, [np.linalg.norm(lattice.b_matrix @ [*x, 0])] * order)


@pytest.mark.parametrize(("group", "lattice", "period"), [("Fm-3m", "fcc", 2), ("Pm-3m", "sc", 1)])
def test_zones_follow_the_centring_and_leave_the_simulators_dispersion_alone(group, lattice, period):
    space, model = on_slice(**SLICE), AcousticPhonon(lattice=lattice)
    operations = CrystalSymmetry(group, zones=True).operations(space)
    x = space.from_unit(np.random.default_rng(0).random((9, 2)))
    for a, t in operations:
        np.testing.assert_allclose(model.energy(space.hkle(x @ a.T + t)[:, :3]), model.energy(space.hkle(x)[:, :3]))
    assert min(t[0] for a, t in operations if a[0, 0] > 0 and t[0] > 1e-9) == pytest.approx(period)
    fold = Structure(space, symmetry=CrystalSymmetry(group, zones=True)).unit
    np.testing.assert_allclose(fold(x * (-1, 1) + (period, 0)), fold(x), atol=1e-9)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (Mirror, "needs an axis by name"),
        (lambda: Mirror(h=1), "must be one of 'q', 'en'"),
        (lambda: Mirror(q=np.nan), "finite"),
        (lambda: Mirror(q=1, soft="yes"), "True or False"),
        (lambda: "mirror", "such as Mirror"),
        (lambda: {"kind": "RBF"}, "must be one of .*'Mirror'"),
        (lambda: Periodic(q=0), "above zero"),
        (lambda: Rotation(4, q=1), "two axes"),
        (lambda: [Periodic(q=1), Periodic(q=2**0.5)], "form no group"),
        (lambda: [Rotation(5, q=1, en=5), Periodic(q=1)], "form no group"),
        (lambda: [Rotation(4, q=1, en=5), Rotation(4, q=1, en=5, angle=70)], "form no group"),
        (lambda: Operations([([[0, -1], [1, 0]], [0, 0])]), "form no group: number 0 followed by number 0"),
        (lambda: Operations([([[1, 0], [0, 0]], [0, 0])]), "has no inverse"),
        (lambda: Operations([([[-1]], [0])]), "act on 1 axes, but the space has 2"),
        (lambda: CrystalSymmetry("Fm-4m"), "neither a space group"),
        (lambda: CrystalSymmetry(231), "from 1 to 230"),
        (lambda: CrystalSymmetry("m-3m", zones=True), "needs a space group"),
        (lambda: CrystalSymmetry("6/mmm"), "does not have the symmetry"),
        (lambda: CrystalSymmetry("-1"), "no operation of -1 maps"),
    ],
)
def test_a_bad_symmetry_is_refused_with_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        LogGPAgent(on_slice(**SLICE), symmetry=make())


def test_a_crystal_needs_a_slice_and_channels_have_no_images():
    with pytest.raises(ValueError, match="where the map lies"):
        LogGPAgent(SPACE, symmetry=CrystalSymmetry("m-3m"))
    with pytest.raises(ValueError, match="values are channels"):
        LogGPAgent(SearchSpace({"q": (0, 1)}, channels={"flipper": [0, 1]}), symmetry=Mirror(flipper=0.5))
