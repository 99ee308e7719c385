"""The slice on which most of some points lie."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..checks import Array, Mask
from ..tas import Slice

_TRIED_PLACES = 60  # lines are tried through every pair of these
_JUDGED_POINTS = 3000
# Directions as people write them: the simplest first, and each with a positive first index.
_DIRECTIONS = np.array(
    sorted(
        (d for d in itertools.product(range(-6, 7), repeat=3) if d > (0, 0, 0) and np.gcd.reduce(d) == 1),
        key=lambda d: (np.abs(d).sum(), [-index for index in d]),
    ),
    dtype=float,
)


def find_slice(hkle: Array, to_q: Array, reach: tuple[float, float], stated: Mapping[str, Any]) -> Slice:
    """A line in Q against energy or, where that holds far fewer points, a plane of Q at one energy.

    `to_q` takes (h, k, l) to 1/Angstrom, and `reach` is the tolerance in that and in meV. `stated` has any keywords
    of `Slice` that the user gave; the ranges that it lacks are those of the points.
    """
    if "origin" in stated:
        geometry = {name: stated[name] for name in ("origin", "direction", "direction2") if name in stated}
    elif "direction" in stated or "direction2" in stated:
        raise ValueError("a direction needs an origin")
    else:
        geometry = _geometry(hkle, to_q, reach, stated.get("en"))
    axes = [axis for axis, name in (("q", "direction"), ("q2", "direction2")) if name in geometry]
    boundless = Slice(**geometry, **dict.fromkeys([*axes, "en"], (0, 1)))
    x = boundless.project(hkle, to_q)
    near = np.linalg.norm((hkle - boundless.points(x))[:, :3] @ to_q.T, axis=1) <= reach[0]
    if not near.any():
        raise ValueError(f"none of the {len(hkle)} points lies within {reach[0]:g} 1/Angstrom of {geometry}")
    if "direction2" in geometry and "origin" not in stated:
        near &= _at_one_energy(hkle[:, 3], reach[1], stated.get("en"))
    least = [reach[0] / np.linalg.norm(to_q @ step[:3]) for step in boundless.basis[:-1]]
    least.append(reach[1] * (2 if "direction2" in geometry else 1))
    extents = {name: _extent(x[near, i], least[i]) for i, name in enumerate(boundless.bounds)}
    cut = Slice(**{**geometry, **extents, **stated})
    if not cut.bounds:
        where = ", ".join(f"{value:g}" for value in cut.points([])[0])
        raise ValueError(f"the points all lie at (h, k, l, en) = ({where}), so they make no map")
    return cut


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


def _geometry(hkle: Array, to_q: Array, reach: tuple[float, float], en: Any) -> dict[str, Any]:
    if en is not None:
        low, high = np.min(en) - reach[1], np.max(en) + reach[1]
        hkle = hkle[(hkle[:, 3] >= low) & (hkle[:, 3] <= high)]
        if not len(hkle):
            raise ValueError(f"no point lies at en = {en}")
    hkle = hkle[np.random.default_rng(0).permutation(len(hkle))[:_JUDGED_POINTS]]
    q = hkle[:, :3] @ to_q.T
    on_line = _on_best_line(q, reach[0])
    level = _at_one_energy(hkle[:, 3], reach[1], en)
    # Alignment scans crowd the elastic plane, and are seldom what is wanted.
    advantage = 2.0 if np.ptp(hkle[on_line, 3]) > reach[1] else 1.1
    if level.sum() > advantage * on_line.sum():
        return _flat(q[level], to_q, 2)
    # One scan in energy and any stray point would make a line too.
    at_centre = np.linalg.norm(q - np.median(q[on_line], axis=0), axis=1) <= reach[0] / 2
    return _flat(q[at_centre], to_q, 0) if at_centre.sum() >= 0.9 * on_line.sum() else _flat(q[on_line], to_q, 1)


def _on_best_line(q: Array, reach: float) -> Mask:
    _, firsts, weights = np.unique(np.round(q / reach), axis=0, return_index=True, return_counts=True)
    places = q[firsts[np.lexsort((firsts, -weights))[:_TRIED_PLACES]]]
    best, best_score = np.linalg.norm(q - places[0], axis=1) <= reach, 0.0
    for i, start in enumerate(places[:-1]):
        steps = places[i + 1 :] - start
        steps = steps[np.linalg.norm(steps, axis=1) > reach / 2]
        along = (q - start) @ (steps / np.linalg.norm(steps, axis=1, keepdims=True)).T
        squared_gaps = ((q - start) ** 2).sum(axis=1, keepdims=True) - along**2
        scores = np.maximum(1 - squared_gaps / reach**2, 0).sum(axis=0)
        if len(scores) and scores.max() > best_score:
            best, best_score = squared_gaps[:, scores.argmax()] <= reach**2, scores.max()
    return np.asarray(best)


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
