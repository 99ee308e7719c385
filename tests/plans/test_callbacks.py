"""A callback of the user's raises. That ends the run, as it does any, but it costs no finished count."""

import pytest

from bluesky_loggp import RandomAgent, SearchSpace, adaptive_plan, open_catalog, qe_map, replay
from tests.helpers import SLICE, Documents


def raising_on(kind, once=False):
    struck = []

    def callback(name, document):
        if name == kind and "detector_counts" in (document.get("data_keys") or document["data"]):
            struck.append(name)
            if len(struck) == 1 or not once:
                raise KeyError("the user's own")

    return callback


@pytest.mark.parametrize(("kind", "once"), [("descriptor", False), ("descriptor", True), ("event", False)])
def test_the_count_reaches_the_agent_and_the_callbacks_before_and_after(RE, instrument, kind, once):
    tas, detector = instrument
    tas.move(0, 0, 3, 2)
    before, after, agent = Documents(), Documents(), RandomAgent(SearchSpace({"e": (2, 8)}))
    with pytest.raises(KeyError, match="the user's own"):
        RE(adaptive_plan([detector], [tas.en], agent, max_points=3), [before, raising_on(kind, once), after])
    assert list(before.table().counts) == list(after.table().counts) == [detector.counts.get()]
    assert list(agent.observations.counts) == [detector.counts.get()]
    assert (after.stop["exit_status"], RE.ignore_callback_exceptions) == ("fail", False)


def test_the_catalog_has_the_count(RE, instrument, catalog_path):
    tas, detector = instrument
    RE.subscribe(raising_on("descriptor"))
    catalog = open_catalog(catalog_path, RE)
    with pytest.raises(KeyError, match="the user's own"):
        RE(qe_map([detector], tas, **SLICE, agent="random", max_points=3))
    assert list(catalog[-1].table().counts) == list(replay(catalog[-1]).observations.counts) == [detector.counts.get()]
