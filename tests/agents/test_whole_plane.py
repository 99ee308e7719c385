from dataclasses import replace

import numpy as np
import pytest

from bluesky_loggp import ModelAgent, qe_map
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.agents.plane_search import whole_plane
from bluesky_loggp.tas import Lattice, Orientation, Slice
from sim_devices import default_spectrometer, simulated_tas

PRIORS = {"J": (1, 2), "gap": (2, 4), "width": 0.2}
HEXAGONAL = Lattice(4.1, 4.1, 6.7, gamma=120)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"fixed": "ki", "k_fixed": 3.0, "limits": {"a3": (10, 100), "a4": (-110, -20)}},
        {"orientation": Orientation.from_vectors(HEXAGONAL, (1, 0, 0), (0, 1, 0))},
        {"orientation": Orientation.from_vectors(HEXAGONAL, (1, 0.013, 0), (0, 0.02, 1))},
    ],
    ids=["usual", "one quadrant at fixed ki", "hexagonal", "tilted"],
)
def test_the_box_holds_what_the_angles_reach_and_little_more(changes):
    spectrometer = replace(default_spectrometer(), **changes)
    space = SliceSpace(spectrometer, Slice(**whole_plane(spectrometer)))
    rng = np.random.default_rng(0)
    angles = spectrometer.angles(np.column_stack([np.ones((4000, 3)), rng.uniform(0, 150, 4000)]))
    angles[:, 2:4] = rng.uniform(-180, 180, (4000, 2))
    points = spectrometer.points(angles)
    points = points[spectrometer.mappable(points) & (angles[:, 3] < 0)]
    unit = space.to_unit(space.slice.coordinates(points, spectrometer))
    assert ((unit >= 0) & (unit <= 1)).all(axis=1).mean() > 0.99
    assert np.ptp(unit, axis=0).min() > 0.6


def test_a_model_sets_the_energies_and_the_plan_takes_all_of_it(RE, documents):
    tas, detector = simulated_tas()
    arguments = whole_plane(tas, "antiferromagnet", PRIORS, q_max=2.0, precision=0.02)
    highest = np.hypot(6 * 2, 4)
    assert highest < arguments["en"][1] < 1.2 * highest
    assert arguments["q"][1] * 2 * np.pi / 6.3 == pytest.approx(2.0, abs=0.02)
    RE(qe_map([detector], tas, max_points=3, **arguments))
    assert documents.start["plan_args"]["agent_options"]["precision"] == 0.02
    assert len(documents.table()) == 3


def test_in_a_volume_the_rules_are_tried_at_the_zone_centres():
    spectrometer = default_spectrometer()
    space = SliceSpace(spectrometer, Slice(**whole_plane(spectrometer, en=(1, 12))))
    [model] = ModelAgent(space, model="antiferromagnet", priors=PRIORS)._fit._models
    hkl = space.hkle(model._trial_places.x)[:, :3]
    assert (np.abs(hkl % 1 - 0.5).max(axis=1) < 0.03).sum() >= 8


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"precision": 0.02}, "precision is for a model"),
        ({"en": (300, 400)}, "nothing is in reach"),
        ({"q_max": -1}, "q_max must be above zero"),
        ({"model": "antiferromagnet"}, "has no prior"),
    ],
)
def test_bad_arguments_are_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        whole_plane(default_spectrometer(), **keywords)
