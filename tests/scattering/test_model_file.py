"""Models and priors from TOML."""

import pytest

from bluesky_loggp.scattering.model_file import read_model_file
from tests.scattering.spin_waves.magnets import rutile

BY_HAND = """
lattice = [4.873, 4.873, 3.31, 90, 90, 90]
sites = [
    { position = [0, 0, 0], spin = 2.5, direction = [0, 0, 1] },
    { position = [0.5, 0.5, 0.5], spin = 2.5, direction = [0, 0, -1] },
]
exchanges = { J1 = 3.3, J2 = 3.82 }
anisotropies = { D = [0, 0, 1] }
"""
CIF = """data_iron
_cell_length_a 2.87
_cell_length_b 2.87
_cell_length_c 2.87
_space_group_name_H-M_alt 'I m -3 m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Fe1 0 0 0
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "model.toml").write_text(text)
        return read_model_file(tmp_path / "model.toml")

    return read


def test_a_model_with_priors_fixed_values_and_a_table_for_the_caller(read):
    priors = '[priors]\nJ1 = [-1, 1]\nJ2 = { kind = "Normal", mean = 0.3, std = 0.1 }\n[fixed]\nD = -0.02\n'
    found = read(f"[model]{BY_HAND}{priors}[fit]\nmask = []")
    assert found.model.to_dict() == rutile().to_dict()
    assert repr(found.priors) == "{'J1': Uniform(low=-1.0, high=1.0), 'J2': Normal(mean=0.3, std=0.1), 'D': -0.02}"
    assert found.other == {"fit": {"mask": []}}


def test_built_in_models_and_rivals(read):
    assert read('model = "ferromagnet"').model == "ferromagnet"
    rivals = read(f'[models.flat]\nkind = "level"\n[models.waves]{BY_HAND}').model
    assert rivals["flat"] == "level"
    assert rivals["waves"].parameters == ("D", "J1", "J2")


def test_a_cif_is_found_beside_the_file(read, tmp_path):
    pytest.importorskip("gemmi")
    (tmp_path / "iron.cif").write_text(CIF)
    model = read('[model]\ncif = "iron.cif"\nspins = { Fe = 1 }\ndirections = [0, 0, 1]\nexchanges.J.shell = 1').model
    assert model.modes((1, 0, 0), J=-1)[0].tolist() == [[pytest.approx(16)]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[priors]", "give one of these"),
        ("model = [", "not TOML"),
        ('model = "os.system"', "a model's name must be one of"),
        ('[model]\nkind = "own_code"', "kind must be one of"),
        ('[model]\nkind = "level"\nenergy = 1', r"takes no energy. Put it in \[priors\]"),
        (f"[model]{BY_HAND}exchange = 1", "a key of a model must be one of .* not 'exchange'"),
        ("[model]\nlattice = [3, 3, 3, 90, 90, 90]", "missing a required argument: 'sites'"),
        ('model = "level"\npriors = 3', "must be a table"),
        ('model = "level"\n[priors]\nenergy = [2, 1]', "is empty"),
        ('model = "level"\n[fixed]\nenergy = [1, 2]', "the fixed energy must be a finite number"),
        ('model = "level"\n[priors]\nenergy = [1, 2]\n[fixed]\nenergy = 1', "in both"),
    ],
    ids=range(11),
)
def test_errors_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(ValueError, match=f"model.toml, .*{message}"):
        read(text)
