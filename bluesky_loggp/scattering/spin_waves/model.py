"""The spin waves of a stated magnet, as a model that is plain data."""

import copy
import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array, Mask
from ...sampling import Priors
from ...storage import declare_kinds, to_json
from ...tas import Lattice
from ...tas.lineshapes import bose_occupation
from ..wrappers import StoredDispersion
from . import bonds, stated, tables
from .cell import MagneticCell, read_supercell
from .cif import read_cif
from .crystal import MagneticCrystal
from .domains import read_domains
from .layout import Layout, check_size
from .magnet import read_k
from .stability import UnstableStructure
from .terms import read_terms

_RELAXED = {False: (), True: ("directions",), "k": ("directions", "k")}


class GroundState(NamedTuple):
    """The Cartesian `directions` (sites, 3) of the spins, and `k`. A magnetic cell may have more sites than stated."""

    directions: Array
    k: Array


class SpinWaves(StoredDispersion):
    """Linear spin waves of an ordered magnet, from its sites and bonds.

    The energy is the sum of J S.S' over the bonds, each once, of D (n.S)^2 over the sites, and of -g muB B.S, with
    classical spins. So a positive J is antiferromagnetic, and a negative D makes an easy axis. The name of each term
    is a parameter, in meV or for a field in tesla. It is a model for `ModelAgent` and `FoldedModel`, and a sample for
    the simulator. Printing it shows its sites and bonds.

    Parameters
    ----------
    lattice : Lattice or (a, b, c, alpha, beta, gamma)
        The cell to which the positions, k and (h, k, l) refer.
    sites : list of dict
        Each magnetic site of the cell, with its fractional "position", its "spin" and the "direction" of its moment.
        It may name an "ion" such as "Mn2+" for a form factor, a "g" other than 2, and a "label". They count from 0.
    exchanges : dict, optional
        For each name, a bond length in Angstrom, or a dict with one of "length", "shell" (from 1), "bond" as
        (site, other site, its cell) and "bonds". "between" keeps a length or a shell to two labels or sites. The
        "type" is "heisenberg", or with an "axis" one of "xy", "zz" and "dm"; or give a Cartesian "matrix".
    anisotropies : dict, optional
        For each name an axis, or a dict with the "axis" and either the "sites" that share it or one "site", from
        which symmetry gives the others theirs.
    fields : dict, optional
        For each name, the direction of a magnetic field.
    k : (h, k, l), optional
        The propagation vector. In the cell at the translation t, the spins are turned by 2 pi k.t.
    normal : direction, optional
        The axis of that turn. It is not needed where the spins only change their sign.
    space_group : str, int or list of str, optional
        Its symbol, its number, or all its operations as "-y,x-y,z". It completes the bonds that you name. If it is
        centred, you may list only the sites that its centring does not relate.
    centring : list of translations, optional
        Those within the cell that repeat the listed sites, if the space group does not tell them.
    supercell : three numbers, or three rows of three, optional
        If (h, k, l) is to refer to a smaller cell than `lattice`: the edges of `lattice` as multiples of that one's.
    domains : dict, list of dict or "symmetry", optional
        {"axis": ..., "fold": 3} for equal ones about an axis; or each one's "axis", "angle", "inverted" and "share";
        or all that the space group makes.
    relax : bool or "k"
        True lets the spins turn to the nearest minimum of the energy, for each set of parameters, as canted order
        needs. "k" lets the pitch of a spiral follow too.
    frame : {"cartesian", "lattice"}
        Of all directions: x along a and z along c*, or multiples of a, b and c.

    Attributes
    ----------
    lattice : Lattice
        The cell to which (h, k, l) refers.
    parameters : tuple of str
        The names of the terms, sorted.
    """

    NAME = "spin_waves"  # in a fit, unless it is given another

    def __init__(
        self,
        lattice: Lattice | ArrayLike,
        sites: Sequence[Mapping[str, Any]],
        exchanges: Mapping[str, Any] | None = None,
        anisotropies: Mapping[str, Any] | None = None,
        fields: Mapping[str, Any] | None = None,
        *,
        k: ArrayLike | None = None,
        normal: ArrayLike | None = None,
        space_group: str | int | Sequence[str] | None = None,
        centring: ArrayLike | None = None,
        supercell: ArrayLike | None = None,
        domains: Mapping[str, Any] | Sequence[Mapping[str, Any]] | str | None = None,
        relax: bool | str = False,
        frame: str = "cartesian",
    ) -> None:
        if not isinstance(lattice, Lattice):
            lattice = Lattice(*checks.vector("the lattice (a, b, c, alpha, beta, gamma)", lattice, 6))
        self._supercell, self.lattice = read_supercell(supercell, lattice)
        self._cell = MagneticCell(lattice, sites, to_json(space_group), centring, frame)
        self._terms = read_terms(self._cell, exchanges, anisotropies, fields)
        self.parameters = tuple(term.name for term in self._terms)
        self._crystal = MagneticCrystal(
            self._cell,
            self._terms,
            read_domains(self._cell, domains),
            read_k(k),
            None if normal is None else self._cell.axis("the normal", normal),
            _RELAXED[checks.one_of("relax", relax, (False, True, "k"))],
        )
        self._arguments: dict[str, Any] = to_json(
            {
                "lattice": astuple(lattice),
                "sites": [{key: value for key, value in site.items() if value is not None} for site in sites],
                "exchanges": exchanges,
                "anisotropies": anisotropies,
                "fields": fields,
                "k": k,
                "normal": normal,
                "space_group": space_group,
                "centring": centring,
                "supercell": supercell,
                "domains": domains,
                "relax": relax or None,
                "frame": None if frame == "cartesian" else frame,
            }
        )
        self.__name__ = self.NAME
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in ("h", "k", "l")]
            + [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in self.parameters]
        )

    @classmethod
    def from_cif(
        cls,
        path: str | os.PathLike[str],
        spins: Mapping[str, float],
        directions: ArrayLike | Mapping[str, ArrayLike] | None = None,
        **settings: Any,
    ) -> Self:
        """Take the lattice, the sites and the symmetry from a CIF, and from a magnetic one the directions too.

        The model keeps what it has read, and needs the file no more.

        Parameters
        ----------
        path : str or Path
        spins : dict
            The spin of each magnetic atom. A key is a label in the file, an element, or an ion such as "Mn2+", which
            also gives the form factor. A value may also be a dict of a site's "spin", "ion" and "g".
        directions : list or dict, optional
            One for each site, or one for all; or a dict of those by the keys of `spins`. If they are missing, the
            error lists the sites. Of a centred cell, only the sites of the primitive one count.
        **settings
            As for `SpinWaves`: `exchanges` and so on.

        Returns
        -------
        SpinWaves
        """
        read = read_cif(path, spins, directions, settings.get("frame", "cartesian"))
        if twice := sorted({"lattice", "sites"} & set(settings)):
            raise ValueError(f"the CIF gives the {twice[0]}. Leave that out, or state the whole model by hand")
        return cls(**read | settings)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Make one again.

        Parameters
        ----------
        stored : dict
            What `to_dict` gave.

        Returns
        -------
        SpinWaves
        """
        return cls.from_json({"kind": "SpinWaves", **stored}, "model")

    def to_dict(self) -> dict[str, Any]:
        """All that was stated.

        Returns
        -------
        dict
            Plain JSON, which agents and the queue server take in the model's place.
        """
        return self.to_json()

    def arguments(self) -> dict[str, Any]:
        """The keywords that make it again.

        Returns
        -------
        dict
        """
        return {name: copy.deepcopy(value) for name, value in self._arguments.items() if value is not None}

    def __repr__(self) -> str:
        return f"<SpinWaves of {len(self._cell.sites)} sites, with the parameters {', '.join(self.parameters)}>"

    def __str__(self) -> str:
        return f"{tables.site_table(self._cell)}\n\n{tables.term_table(self._cell, self._terms)}"

    def __call__(self, h: ArrayLike, k: ArrayLike, l: ArrayLike, **parameters: ArrayLike) -> list[tuple[Array, Array]]:
        """Each branch's (energy, weight), as a fit takes them: degenerate ones are one, and unstable sets are dark."""
        layout = self._layout([h, k, l], parameters)
        energies, weights, _ = self._crystal.spectrum(layout)
        return [
            (layout.restore(energies[first]), layout.restore(sum((weights[mode] for mode in rest), weights[first])))
            for first, *rest in self._crystal.distinct_modes
        ]

    def modes(
        self, hkl: ArrayLike, *, temperature: ArrayLike = 0.0, axis: ArrayLike | None = None, **parameters: ArrayLike
    ) -> tuple[Array, Array]:
        """The energy and the weight of each mode.

        Parameters
        ----------
        hkl : array (n, 3)
            In r.l.u. More axes may stand before the last.
        temperature : float or array
            In K. The weights, which are for a neutron that loses energy, get the Bose factor.
        axis : direction, optional
            Weigh the component of the spins along this, and not those at right angles to Q.
        **parameters : float or array
            The value of each term. Arrays broadcast against n, so a column of m values gives (m, n, modes).

        Returns
        -------
        energies : array (n, modes)
            In meV, the lowest first. A spiral has those of Q, Q + k and Q - k, and domains that differ add theirs.
        weights : array (n, modes)
            The integral of S over each mode, for one cell. Where it diverges, on a Goldstone mode, it is given as 0.
            Among many sets of parameters, both results are NaN for those that are not stable.

        Raises
        ------
        UnstableStructure
            If there is one set of parameters, and the order is not stable for it.
        """
        points = np.atleast_2d(stated.numbers("hkl", hkl))
        if points.shape[-1] != 3:
            raise ValueError(f"hkl must be rows of (h, k, l), not of shape {points.shape}")
        kelvin = stated.numbers("temperature", temperature)
        if (kelvin < 0).any():
            raise ValueError(f"temperature must not be negative, not {temperature!r:.80}")
        layout = self._layout(list(np.moveaxis(points, -1, 0)), parameters)
        found = self._crystal.spectrum(layout, None if axis is None else self._cell.axis("the axis", axis))
        if not found.stable.all():
            if all(np.ndim(value) == 0 for value in parameters.values()):
                at = layout.hkl[found.stable.argmin()].round(4).tolist()
                raise self._unstable(parameters, f"a spin wave at {at} lowers its energy")
            found.energies[:, ~found.stable] = np.nan
            found.weights[:, ~found.stable] = np.nan
        energies, weights = (np.stack([layout.restore(mode) for mode in part], axis=-1) for part in found[:2])
        if (np.diff(energies) < 0).any():
            order = np.argsort(energies, kind="stable")
            energies = np.take_along_axis(energies, order, axis=-1)
            weights = np.take_along_axis(weights, order, axis=-1)
        if kelvin.any():
            weights = weights * (1 + bose_occupation(energies, kelvin[..., None]) * (kelvin[..., None] > 0))
            energies = np.broadcast_to(energies, weights.shape).copy()
        return energies, weights

    def stable(self, **parameters: ArrayLike) -> Mask:
        """Whether the order is at rest, and a minimum of the energy against spin waves anywhere in the zone.

        Parameters
        ----------
        **parameters : float or array
            The value of each term.

        Returns
        -------
        array of bool
            In the shape to which they broadcast.
        """
        values = np.stack(np.broadcast_arrays(*self._values(parameters).values()), axis=-1)
        return self._crystal.stable(values.reshape(-1, len(self.parameters))).reshape(values.shape[:-1])[()]

    def stable_priors(self, priors: Mapping[str, object]) -> Priors:
        """Priors that give an unstable structure no probability, for `IPSURAgent` or the sampler.

        `ModelAgent` and `fit_model` do this by themselves.

        Parameters
        ----------
        priors : dict
            For each term, and any other parameter, (low, high), a prior, or a number that fixes it.

        Returns
        -------
        Priors
            Of those that are not fixed.
        """
        free = Priors({name: prior for name, prior in priors.items() if not checks.is_number(prior)})
        self._values({name: 0 for name in priors if name in self.parameters})

        def log_stable(rows: Array) -> Array:
            values: dict[str, Any] = {**priors, **dict(zip(free.names, rows.T, strict=True))}
            stable = self.stable(**{name: values[name] for name in self.parameters})
            return np.where(np.broadcast_to(stable, len(rows)), 0.0, -np.inf)

        return Priors(free, joint=log_stable)

    def instability(self, **parameters: float) -> str | None:
        """Why the order is not stable.

        Parameters
        ----------
        **parameters : float
            The value of each term.

        Returns
        -------
        str or None
            None if it is stable.
        """
        return self._crystal.instability(self._row(parameters))

    def ground_state(self, **parameters: float) -> GroundState:
        """The order about which the spins swing: the stated one, or that to which it has relaxed.

        Parameters
        ----------
        **parameters : float
            The value of each term.

        Returns
        -------
        GroundState
            The Cartesian `directions` of the spins in the first domain, and `k`.
        """
        if self.instability(**parameters) is not None:
            raise self._unstable(parameters)
        directions, k = self._crystal.ground_state(self._row(parameters))
        return GroundState(directions[0].copy(), k[0].copy())

    def bonds(self) -> str:
        """Every bond of one cell.

        Returns
        -------
        str
            A table, with the vector or matrix that symmetry has given each.
        """
        return tables.bond_table(self._cell, self._terms)

    def neighbours(self, shells: int = 8) -> str:
        """The bonds that you could name, whether the model has them or not.

        Parameters
        ----------
        shells : int
            How many lengths to list.

        Returns
        -------
        str
            A table. Bonds of one length that the space group does not make alike have a row each.
        """
        found = bonds.nearest_shells(self._cell, checks.whole("shells", shells, 1, bonds.MAX_SHELL))
        return tables.shell_table(self._cell, found)

    def _values(self, parameters: Mapping[str, ArrayLike]) -> dict[str, Array]:
        if missing := [name for name in self.parameters if name not in parameters]:
            raise ValueError(f"give a value for {', '.join(missing)}. The parameters are {', '.join(self.parameters)}")
        for name in parameters:
            checks.one_of("the name of a parameter", name, self.parameters)
        return {name: stated.numbers(name, parameters[name]) for name in self.parameters}

    def _row(self, parameters: Mapping[str, float]) -> Array:
        return np.array([checks.finite(name, parameters[name]) for name in self._values(parameters)])

    def _layout(self, indices: Sequence[ArrayLike], parameters: Mapping[str, ArrayLike]) -> Layout:
        hkl = [stated.numbers("hkl", index) for index in indices]
        values = self._values(parameters)
        check_size(hkl, values, self._crystal.modes)
        layout = Layout.of(hkl, list(values.values()))
        return layout._replace(hkl=layout.hkl @ self._supercell.T)

    def _unstable(self, parameters: Mapping[str, Any], otherwise: str = "") -> UnstableStructure:
        values = {name: float(value) for name, value in parameters.items()}
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
        return UnstableStructure(f"the structure is not stable for {listed}: {self.instability(**values) or otherwise}")


declare_kinds(StoredDispersion, {"SpinWaves": SpinWaves})
