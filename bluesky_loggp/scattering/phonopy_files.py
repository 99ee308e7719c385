"""Read a phonopy calculation without running code from its file.

`phonopy.load` would: it gives the file to PyYAML's unsafe loader. It also takes forces and charges from the current
folder, whichever crystal those belong to. So the file is parsed here, and phonopy gets plain data.
"""

import gzip
import importlib
import lzma
import os
from pathlib import Path
from typing import Any

import numpy as np

MAX_BYTES = 100_000_000  # of text, after unpacking
_DEEPEST = 20  # levels of nesting. Phonopy writes 6
_OPENERS: dict[str, Any] = {".xz": lzma.open, ".lzma": lzma.open, ".gz": gzip.open}


def crystal_library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(f'phonons need {package}. Install it with: pip install "bluesky-loggp[crystal]"') from error


def read_phonopy(path: str | os.PathLike[str]) -> Any:
    """A `Phonopy` with force constants. What the file lacks is taken from phonopy's usual files beside it."""
    crystal_library("phonopy")
    path = Path(path).expanduser()
    content = _plain_data(path)
    try:
        return _calculation(content, path.parent)
    except (ValueError, KeyError, IndexError, TypeError, AttributeError, RuntimeError) as error:
        cause = error if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} holds no usable phonopy calculation: {cause!s:.400}") from error


def _plain_data(path: Path) -> dict[str, Any]:
    yaml = crystal_library("yaml")
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    try:
        with _OPENERS.get(path.suffix, open)(path, "rb") as file:
            text = file.read(MAX_BYTES + 1)
        if len(text) > MAX_BYTES:
            raise ValueError(f"{path} has over {MAX_BYTES} bytes. Load it with phonopy, and give the Phonopy object")
        depth = 0
        for event in yaml.parse(text, loader):  # either of these can exhaust the memory or the stack
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEEPEST or isinstance(event, yaml.AliasEvent):
                raise ValueError(f"{path} is no file of phonopy's: it has aliases, or is nested too deeply")
        content = yaml.load(text, loader)
    except (yaml.YAMLError, lzma.LZMAError, gzip.BadGzipFile, EOFError) as error:
        raise ValueError(f"{path} is not plain YAML, as phonopy writes it: {error!s:.300}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} is no file of phonopy's. Give phonopy_params.yaml, or phonopy_disp.yaml")
    return content


def _calculation(content: dict[str, Any], folder: Path) -> Any:
    from phonopy import Phonopy, file_IO
    from phonopy.interface.calculator import get_calculator_physical_units
    from phonopy.interface.phonopy_yaml import load_phonopy_yaml

    stored = load_phonopy_yaml(content)
    if stored.unitcell is None or stored.supercell_matrix is None:
        raise ValueError("it lacks unit_cell or supercell_matrix. Give phonopy_params.yaml, or phonopy_disp.yaml")
    # Where the file names no primitive cell, its charges and force constants are those of the unit cell.
    primitive = np.eye(3) if stored.primitive_matrix is None else stored.primitive_matrix
    phonon = Phonopy(stored.unitcell, stored.supercell_matrix, primitive, calculator=stored.calculator)

    charges = stored.nac_params
    if charges is None and (folder / "BORN").is_file():
        charges = file_IO.parse_BORN(phonon.primitive, filename=folder / "BORN")
    if charges is not None:
        phonon.nac_params = {"factor": get_calculator_physical_units(stored.calculator).nac_factor, **charges}

    atoms = phonon.primitive.p2s_map
    if stored.force_constants is not None:
        phonon.force_constants = stored.force_constants
    elif _has_forces(stored.dataset):
        _fit_force_constants(phonon, stored.dataset)
    elif (file := folder / "FORCE_CONSTANTS").is_file():
        phonon.force_constants = file_IO.parse_FORCE_CONSTANTS(file, p2s_map=atoms)
    elif (file := folder / "force_constants.hdf5").is_file():
        from phonopy.cui.load_helper import read_force_constants_from_hdf5

        phonon.force_constants = read_force_constants_from_hdf5(file, p2s_map=atoms, calculator=stored.calculator)
    elif (file := folder / "FORCE_SETS").is_file():
        _fit_force_constants(phonon, file_IO.parse_FORCE_SETS(natom=len(phonon.supercell), filename=file))
    else:
        raise ValueError(
            "it has neither force constants nor forces, and no FORCE_CONSTANTS, force_constants.hdf5 or FORCE_SETS "
            "lies beside it"
        )
    return phonon


def _has_forces(dataset: Any) -> bool:
    return bool(dataset) and all("forces" in entry for entry in dataset.get("first_atoms", [dataset]))


def _fit_force_constants(phonon: Any, dataset: Any) -> None:
    phonon.dataset = dataset
    if "first_atoms" in dataset:
        phonon.produce_force_constants(calculate_full_force_constants=False)
        phonon.symmetrize_force_constants(show_drift=False)  # or the acoustic modes would not start from zero
    else:  # all atoms were displaced at once
        phonon.produce_force_constants(calculate_full_force_constants=False, fc_calculator="symfc")
