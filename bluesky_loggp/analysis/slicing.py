"""The slices on which some points lie."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..checks import Array, Mask
from ..runs.earlier import Reach, lie_on
from ..tas import QPath, Slice
from .strays import without_strays

_TRIED_PLACES = 60  # lines are tried through every pair of these
_JUDGED_POINTS = 3000
_FEWEST_POINTS = 3  # of a slice
_FEW_PLACES = 4
_NEAR_PAIR = 0.7  # 1/Angstrom, within which two scans may have been meant as a line
# Directions as people write them: the simplest first, and each with a positive first index.
_DIRECTIONS = np.array(
    sorted(
        (d for d in itertools.product(range(-6, 7), repeat=3) if d > (0, 0, 0) and np.gcd.reduce(d) == 1),
        key=lambda d: (np.abs(d).sum(), [-index for index in d]),
    ),
    dtype=float,
)


def find_slice(
    hkle: Array,
    to_q: Array,
    reach: Reach,
    stated: Mapping[str, Any],
    scans: NDArray[np.intp] | None = None,
    *,
    leftover: bool = False,
    whole: bool = False,
) -> Slice:
    """A line in Q against energy or, where that holds far fewer points, a plane of Q at one energy.

    `to_q` takes (h, k, l) to 1/Angstrom. `stated` has any keywords of `Slice` that the user gave. The ranges that it
    lacks are those of the points, less a stray scan or two; `scans` numbers each point's scan. The slice has no axis if
    the points lie at one place. `leftover` says that they are what other slices left, and so may be unrelated.
    With `whole`, no scan is taken for a stray.
    """
    in_q, in_energy = reach
    scans = np.zeros(len(hkle), dtype=np.intp) if scans is None else scans
    if "origin" in stated:
        geometry = {name: stated[name] for name in ("origin", "direction", "direction2") if name in stated}
    elif "direction" in stated or "direction2" in stated:
        raise ValueError("a direction needs an origin")
    else:
        geometry = _geometry(hkle, scans, to_q, reach, stated.get("en"), leftover)
    axes = [axis for axis, name in (("q", "direction"), ("q2", "direction2")) if name in geometry]
    boundless = Slice(**geometry, **dict.fromkeys([*axes, "en"], (0, 1)))
    x = boundless.project(hkle, to_q)
    near = np.linalg.norm((hkle - boundless.points(x))[:, :3] @ to_q.T, axis=1) <= in_q
    if not near.any():
        raise ValueError(f"none of the {len(hkle)} points lies within {in_q:g} 1/Angstrom of {geometry}")
    if "direction2" in geometry and "origin" not in stated:
        near[near] = _at_one_energy(hkle[near, 3], in_energy, stated.get("en"))
    least = [in_q / np.linalg.norm(to_q @ step[:3]) for step in boundless.basis[:-1]]
    least.append(in_energy * (2 if "direction2" in geometry else 1))
    names = list(boundless.bounds)
    for i in sorted(range(len(names)), key=lambda i: names[i] not in stated):
        if names[i] in stated:
            ends = checks.vector(names[i], np.ravel(stated[names[i]]).tolist(), np.size(stated[names[i]]))
            inside = near & (x[:, i] >= min(ends, default=0) - least[i]) & (x[:, i] <= max(ends, default=0) + least[i])
            near = inside if inside.any() else near
        elif near.any() and not whole:
            near[near] = without_strays(x[near, i], scans[near], least[i])
    if not near.any():
        raise ValueError(f"no point of the plane {geometry} lies at en = {stated.get('en')}")
    extents = {name: _extent(x[near, i], least[i]) for i, name in enumerate(names)}
    return Slice(**{**geometry, **extents, **stated})


def find_path(hkle: Array, to_q: Array, reach: Reach, stated: Mapping[str, Any], scans: NDArray[np.intp]) -> QPath:
    """The path that is `stated`. Without `en`, it has the energies of the points on it, less a stray scan or two."""
    path = QPath.from_dict({"en": (0, 1), **stated}).in_crystal(to_q)
    near = path.on_each_leg(hkle, to_q)[1].min(axis=1) <= reach[0]
    if not near.any():
        corners = ", ".join(map(path.corner_name, range(len(path.corners))))
        raise ValueError(f"none of the {len(hkle)} points lies within {reach[0]:g} 1/Angstrom of the path {corners}")
    if "en" in stated:
        return path
    near[near] = without_strays(hkle[near, 3], scans[near], reach[1])
    return QPath.from_dict({**path.stored(), "en": _extent(hkle[near, 3], reach[1])})


def find_slices(
    hkle: Array, to_q: Array, reach: Reach, scans: NDArray[np.intp], *, leftover: bool = False
) -> Iterator[tuple[Slice, Mask]]:
    """Slice after slice, each that of `find_slice` among the points that are left, and with those that it takes."""
    left = np.ones(len(hkle), dtype=bool)
    while left.sum() >= _FEWEST_POINTS:
        taken = np.zeros(len(hkle), dtype=bool)
        # Where the points that are left share no slice, the longest scan makes one by itself.
        for among in (left, left & (scans == np.bincount(scans[left]).argmax())):
            try:
                cut = find_slice(hkle[among], to_q, reach, {}, scans[among], leftover=leftover)
            except ValueError:
                continue
            taken[left] = lie_on(hkle[left], cut, to_q, reach)
            if taken.sum() >= _FEWEST_POINTS:
                yield cut, taken
                break
        else:
            return
        left &= ~taken
        leftover = True


def plane_of(hkl: Array, to_q: Array) -> Array | None:
    """Two rows of (h, k, l) that span the plane through Q = 0 and most of the points; None if they span none."""
    q = hkl[np.random.default_rng(0).permutation(len(hkl))[:_JUDGED_POINTS]] @ to_q.T
    for _ in range(4):  # without those furthest out of it, which were counted in another mounting
        spreads, axes = np.linalg.eigh(q.T @ q / len(q))
        heights = np.abs(q @ axes[:, 0])
        q = q[heights <= max(0.02, np.quantile(heights, 0.8))]
    if spreads[1] < 0.01**2:
        return None
    flat = _flat(np.vstack([q, -q]), to_q, 2)
    return np.array([flat["direction"], flat["direction2"]])


def _extent(values: Array, least: float) -> float | tuple[float, float]:
    """Readbacks scatter about the round numbers that were asked for."""
    if np.ptp(values) <= least:
        return _tidy(np.median(values), least / 10)
    slack = min(least / 4, np.ptp(values) / 500)
    return _tidy(values.min(), slack), _tidy(values.max(), slack)


def _tidy(value: float, slack: float) -> float:
    return next(
        rounded + 0.0 for n in range(17) if abs((rounded := round(float(value), n)) - value) <= slack or n == 16
    )


def _at_one_energy(en: Array, reach: float, stated: Any) -> Mask:
    if stated is None or np.iterable(stated):
        ordered = np.sort(en)
        ends = np.searchsorted(ordered, ordered + reach, side="right")
        first = (ends - np.arange(len(en))).argmax()
        stated = np.median(ordered[first : ends[first]])
    return np.asarray(np.abs(en - stated) <= reach)


def _geometry(
    hkle: Array, scans: NDArray[np.intp], to_q: Array, reach: Reach, en: Any, leftover: bool
) -> dict[str, Any]:
    rows = np.arange(len(hkle))
    if en is not None:
        rows = rows[(hkle[:, 3] >= np.min(en) - reach[1]) & (hkle[:, 3] <= np.max(en) + reach[1])]
        if not len(rows):
            raise ValueError(f"no point lies at en = {en}")
    rows = np.random.default_rng(0).permutation(rows)[:_JUDGED_POINTS]
    hkle = hkle[rows]
    q = hkle[:, :3] @ to_q.T
    on_line = _on_best_line(q, reach[0])
    level = _at_one_energy(hkle[:, 3], reach[1], en)
    # Alignment scans crowd the elastic plane, and two or three unrelated scans at one energy do not cover one.
    advantage = 2.0 if np.ptp(hkle[on_line, 3]) > reach[1] or len(set(scans[rows][level])) > 1 else 1.1
    if level.sum() > (advantage + leftover) * on_line.sum():
        return _flat(q[level], to_q, 2)
    # One scan in energy and any stray point would make a line too.
    at_centre = np.linalg.norm(q - np.median(q[on_line], axis=0), axis=1) <= reach[0] / 2
    if at_centre.sum() >= 0.9 * on_line.sum():
        return _flat(q[at_centre], to_q, 0)
    line = _flat(q[on_line], to_q, 1)
    # Any two places make a line, and among many unrelated scans three or four will by chance.
    if leftover and (places := _as_few_places(q[on_line], reach[0])):
        indices = np.abs(line["direction"])
        simple = np.isin(indices, range(3 if len(places) == 2 else 7)).all()
        far = len(places) == 2 and np.linalg.norm(places[0].mean(axis=0) - places[1].mean(axis=0)) > _NEAR_PAIR
        if far or not simple:
            return _flat(places[0], to_q, 0)
    return line


def _as_few_places(q: Array, reach: float) -> list[Array]:
    """The points at each place, the fullest first, if nearly all are of scans at a few fixed places."""
    found: list[Array] = []
    rest = q
    while len(rest) > 0.1 * len(q):
        near = np.linalg.norm(rest - _places(rest, reach)[0][0], axis=1) <= reach / 2
        if len(found) == _FEW_PLACES or near.sum() < _FEWEST_POINTS:
            return []
        found.append(rest[near])
        rest = rest[~near]
    return found


def _places(q: Array, size: float) -> tuple[Array, Array]:
    """A point of each cell of this size that has any, the fullest first, and how many it has."""
    _, firsts, weights = np.unique(np.round(q / size), axis=0, return_index=True, return_counts=True)
    order = np.lexsort((firsts, -weights))
    return q[firsts[order]], weights[order].astype(float)


def _on_best_line(q: Array, reach: float) -> Mask:
    tried = _places(q, reach)[0][:_TRIED_PLACES]
    places, weights = _places(q, reach / 10)
    best = np.linalg.norm(q - tried[0], axis=1) <= reach
    best_score = 0.0
    for i, start in enumerate(tried[:-1]):
        steps = tried[i + 1 :] - start
        steps = steps[np.linalg.norm(steps, axis=1) > reach / 2]
        steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        scores = weights @ np.maximum(1 - _squared_gaps(places - start, steps) / reach**2, 0)
        if len(scores) and scores.max() > best_score:
            best = _squared_gaps(q - start, steps[[scores.argmax()]])[:, 0] <= reach**2
            best_score = scores.max()
    return np.asarray(best)


def _squared_gaps(offsets: Array, directions: Array) -> Array:
    return np.asarray((offsets**2).sum(axis=1, keepdims=True) - (offsets @ directions.T) ** 2)


def _flat(q: Array, to_q: Array, dimension: int) -> dict[str, Any]:
    """The origin and directions of the point, line or plane through `q`, in small whole numbers where those fit."""
    offsets = q - q.mean(axis=0)
    fitted = np.linalg.eigh(offsets.T @ offsets)[1].T[::-1][:dimension]
    directions = np.array([hkl / hkl[np.abs(hkl).argmax()] for hkl in fitted @ np.linalg.inv(to_q).T]).round(4)
    if dimension:
        simple = _DIRECTIONS @ to_q.T
        simple /= np.linalg.norm(simple, axis=1, keepdims=True)
        tilts = np.linalg.norm(simple - simple @ fitted.T @ fitted, axis=1)
        scatter = np.linalg.norm(offsets - offsets @ fitted.T @ fitted, axis=1).mean()
        fitting = np.flatnonzero(tilts * np.linalg.norm(offsets, axis=1).mean() <= 2 * scatter + 5e-4)
        if len(fitting) >= dimension:
            upright = (
                fitting[1:8][np.abs(simple[fitting[1:8]] @ simple[fitting[0]]).round(3).argmin()]
                if dimension == 2
                else 0
            )
            directions = _DIRECTIONS[[fitting[0], upright][:dimension]]
    # The origin has zero where a direction has its first index, so that q is that index: (q, q, 3), (2, q, 0).
    origin = np.median(q, axis=0) if not dimension else q.mean(axis=0)
    origin = np.linalg.solve(to_q, origin)
    if dimension:
        pivots = next(
            list(p) for p in itertools.combinations(range(3), dimension) if abs(np.linalg.det(directions[:, p])) > 0.2
        )
        origin -= np.linalg.solve(directions[:, pivots].T, origin[pivots]) @ directions
    named = dict(zip(("direction", "direction2"), map(tuple, directions.tolist()), strict=False))
    return {"origin": tuple(_tidy(index, 1e-3) for index in origin), **named}
