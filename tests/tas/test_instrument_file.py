import json

import numpy as np
import pytest

from bluesky_loggp import Arcs, Lattice, Optics, Orientation, Spectrometer
from tests.tas.test_resolution import SIZES

WRITTEN = """\
# Kältebad: 5 K
e_fixed = 14.7
filters = ["PG"]
powders = ["Al", { ice = [3.9, 3.67] }]

[orientation]
lattice = [4.128, 4.128, 6.652, 90, 90, 120]
u = [1, 0, 0]
v = [0, 0, 1]

[optics]
horizontal = [48, 40, 40, 120]

[limits]
a4 = [-inf, -5]
"""
CRYSTAL = Orientation.from_vectors(Lattice(4.128, 4.128, 6.652, gamma=120), (1, 0, 0), (0, 0, 1))
FULL = Spectrometer(
    CRYSTAL,
    fixed="ki",
    senses=(-1, 1, -1),
    limits={"a4": (5, None), "gl": (-9, 9)},
    velocities={"a2": 0.3},
    optics=Optics(**SIZES, radii=(None, 110, "optimal", None)),
    arcs=Arcs((0.5, -1), (1, -1)),
    space_group="P63/mmc",
    propagation_vectors=[(0, 0, 0)],
    powders=["Cu", {'a "glue"\n': [3.1]}],
    filters=["PG", "selector"],
    monitor_orders={2.0: 1.4, 3.0: 1.1},
    assumed=["dm = 3.35416"],
)


@pytest.mark.parametrize("spectrometer", [FULL, Spectrometer(CRYSTAL)], ids=["full", "plain"])
def test_a_spectrometer_comes_back_whole_from_its_file_and_from_a_run(spectrometer, tmp_path):
    for copy in (
        Spectrometer.load(spectrometer.save(tmp_path / "tas.toml")),
        Spectrometer.from_dict(json.loads(json.dumps(spectrometer.to_dict(), allow_nan=False))),
    ):
        assert copy == spectrometer
        assert copy.describe() == spectrometer.describe()


def test_a_file_is_replaced_only_if_asked(tmp_path):
    path = FULL.save(tmp_path / "tas.toml")
    with pytest.raises(FileExistsError):
        Spectrometer(CRYSTAL).save(path)
    assert Spectrometer.load(path) == FULL
    assert Spectrometer.load(Spectrometer(CRYSTAL).save(path, overwrite=True)) != FULL


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_a_file_that_a_person_wrote(tmp_path, encoding, newline):
    path = tmp_path / "tas.toml"
    path.write_text(WRITTEN, encoding, newline=newline)
    spectrometer = Spectrometer.load(path)
    assert spectrometer.k_fixed == pytest.approx(2.6635, abs=1e-4)
    assert spectrometer.orientation == CRYSTAL
    assert spectrometer.limits == {"a4": (-np.inf, -5)}
    assert list(spectrometer.powders) == ["Al", "ice"]
    assert spectrometer.min_scattering_angle == 5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("e_fixed = 14.7", "", "give either k_fixed"),
        ("e_fixed = 14.7", "e_fixed = 14,7", "not TOML.*line 2"),
        ("filters", "filter", "a key of the spectrometer must be one of .*, not 'filter'"),
        ("horizontal", "collimation", "a key of the optics"),
        ("v = [0, 0, 1]", "", r"\[orientation\] needs lattice, u and v"),
        ("[limits]\na4", "[limits]\ngl", "an axis in limits"),
        ("e_fixed = 14.7", "e_fixed = 14.7\narcs = true", "arcs must be a table"),
        ("# K", "#" * 1_000_000, "at most 1000000 bytes"),
    ],
    ids=range(8),
)
def test_a_mistake_is_named_with_its_file(tmp_path, old, new, message):
    path = tmp_path / "tas.toml"
    path.write_text(WRITTEN.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=f"tas.toml describes no spectrometer: .*{message}"):
        Spectrometer.load(path)
