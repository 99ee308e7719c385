import json

import numpy as np
import pytest

from bluesky_loggp import SearchSpace
from bluesky_loggp.agents import BayesRiskAgent, make_agent
from bluesky_loggp.space.regions import Region, Regions

SPACE = SearchSpace({"q": (0, 2), "en": (2, 12)})


def test_an_open_end_is_the_edge_of_the_space_but_holds_readbacks_beyond_it():
    region = Region(SPACE, {"en": (None, 5)})
    assert (region.low.tolist(), region.high.tolist()) == ([0, 2], [2, 5])
    assert region.contains(np.array([[1, 1.99], [2.01, 5], [1, 5.01]])).tolist() == [True, True, False]


def test_masks_and_weights_take_open_ends_and_overlapping_weights_multiply():
    regions = Regions(SPACE, {"en": (None, 5)}, [({"q": (1, None)}, 2), ({"en": (8, 99)}, 3)])
    points = np.array([[0.5, 4], [1.5, 6], [1.5, 9]])
    assert regions.masked(points).tolist() == [True, False, False]
    assert regions.weight(points).tolist() == [1, 2, 6]


def test_a_quantitys_region_takes_open_ends_and_stores_them():
    def agent(en):
        return BayesRiskAgent(SPACE, quantity={"kind": "peak_energy", "region": {"q": 1, "en": en}})

    settings = json.loads(json.dumps(agent((None, 5)).settings()))
    assert settings["quantity"]["region"] == {"q": 1, "en": [None, 5]}
    assert make_agent("bayes_risk", SPACE, **settings).suggest(5) == agent((2, 5)).suggest(5)


@pytest.mark.parametrize(
    ("extents", "message"),
    [
        ({"en": (None, 1)}, "reaches outside the range"),
        ({"en": (5, 13)}, "reaches outside the range"),
        ({"en": (None, 2)}, "covers nothing"),
        ({"en": (5, 3)}, "low < high"),
        ({"en": (3, 4, 5)}, r"must be \(low, high\)"),
        ({"en": None}, "en in a region"),
        ({"en": (3, np.nan)}, "an end of en"),
        ({"q": 1, "en": 5}, "is one point"),
    ],
)
def test_a_bad_region_is_refused(extents, message):
    with pytest.raises(ValueError, match=message):
        Region.of_quantity(SPACE, extents)


def test_a_mask_without_volume_is_refused():
    with pytest.raises(ValueError, match=r"the range of q in mask must be \(low, high\), not 1"):
        Regions(SPACE, {"q": 1}, None)
