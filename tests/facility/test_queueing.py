"""What the queue server's manager makes of a profile, without the servers."""

from unittest import mock

import pytest
from bluesky_queueserver.manager.profile_ops import existing_plans_and_devices_from_nspace, prepare_plan, validate_plan

from bluesky_loggp import AgentSpec, RandomAgent, register_agent, replay
from bluesky_loggp.agents.registry import AGENTS
from bluesky_loggp.facility.queueing import queueable_qe_map, queueable_qe_maps
from sim_devices import SimMotor
from tests.helpers import SLICE


class Shaped(RandomAgent):
    def __init__(self, space, count_time=60.0, seed=0, *, shape="disc"):
        super().__init__(space, count_time, seed)
        self.shape = shape


@pytest.fixture
def queue(instrument):
    tas, detector = instrument
    with mock.patch.dict(AGENTS):
        register_agent("my-shaped", AgentSpec(Shaped, kinds={"shape": {"disc": ["radius"], "ring": []}}))
        profile = {"tas": tas, "detector": detector, "temperature": SimMotor(name="temperature")}
        profile |= {"qe_map": queueable_qe_map(), "qe_maps": queueable_qe_maps()}
        plans, devices, *in_profile = existing_plans_and_devices_from_nspace(nspace=profile)

        def submit(name="qe_map", /, **keywords):
            usual = {**SLICE, "max_points": 2} if name == "qe_map" else {}
            item = {"name": name, "args": [["detector"], "tas"], "kwargs": {**usual, **keywords}}
            accepted, message = validate_plan(item, allowed_plans=plans, allowed_devices=devices)
            if not accepted:
                raise ValueError(message.partition("\nPlan: ")[0])
            prepared = prepare_plan(
                {**item, "user_group": "users"},
                plans_in_nspace=in_profile[0],
                devices_in_nspace=in_profile[1],
                allowed_plans={"users": plans},
                allowed_devices={"users": devices},
                nspace=profile,
            )
            return prepared["callable"](*prepared["args"], **prepared["kwargs"])

        yield submit


def test_a_registered_agent_is_checked_at_submission_and_runs(RE, documents, queue):
    RE(queue(agent="my-shaped", agent_options={"shape": {"kind": "disc", "radius": 2}}))
    assert (replay(documents).shape["radius"], len(documents.table())) == (2, 2)
    queue(agent="grid", agent_options={"proportions": [1, 2]})
    queue(earlier=["scans"], earlier_where="temperature < 2")
    for keywords, cause in [
        ({"agent": "my-shape"}, "'my-shaped'"),
        ({"agent": "my-shaped", "agent_options": {"size": 1}}, "has no option 'size'"),
        ({"agent": "my-shaped", "agent_options": {"shape": "box"}}, "the kind of shape must be one of 'disc', 'ring'"),
        ({"agent": "my-shaped", "agent_options": {"shape": {"kind": "ring", "radius": 2}}}, "no option 'radius'"),
        ({"check_readings": "perhaps"}, "valid boolean"),
    ]:
        with pytest.raises(ValueError, match=cause):
            queue(**keywords)


def test_a_mask_in_angles_goes_through_the_queue(RE, documents, queue):
    RE(queue(agent="random", mask=[{"a4": [-75, -60]}]))
    assert replay(documents).settings()["mask"] == [{"a4": [-75, -60]}]
    with pytest.raises(ValueError, match="mask"):
        queue(mask="lambda en: en < 3")


PATH = {"origin": None, "direction": None, "q": None, "path": [[1, 1, 3], [1.5, 1.5, 3]], "path_labels": ["G", "X"]}


def test_a_path_a_deadline_and_an_environment_go_through_the_queue(RE, documents, queue):
    RE(queue(**PATH, agent="random", environment=[["temperature", 7]]))
    assert (documents.start["plan_args"]["path_labels"], set(documents.table().temperature)) == (["G", "X"], {7})
    queue(max_points=None, until="08:00")
    for keywords, cause in [
        ({**PATH, "path": [[1, 1, 3], [1, 1, 3]]}, "corner"),
        ({**PATH, "origin": [0, 0, 3]}, "path and origin cannot go together"),
        ({"until": "8 am"}, "until must be a time of day"),
        ({"environment": [["temperature", 7, 0]]}, "the speed of temperature"),
    ]:
        with pytest.raises(ValueError, match=cause):
            queue(**keywords)


def test_a_night_goes_through_the_queue_and_each_map_is_checked_at_submission(RE, documents, queue):
    first = {**SLICE, "name": "detector", "max_points": 1, "environment": [["temperature", 7]]}
    second = {**first, **PATH, "name": "path", "environment": [["temperature", 9]]}
    night = {"hours": 1, "agent": "random", "devices": ["temperature"]}
    RE(queue("qe_maps", maps=[first, second], **night))
    assert [start["loggp"]["night"]["name"] for start in documents.of("start")] == ["detector", "path"]
    assert set(documents.table().temperature) == {9}
    queue("qe_maps", resume=-1)
    for change, others, cause in [
        ({"en": [12, 2]}, {}, "the map 'path': the range of en is empty"),
        ({"energy": 5}, {}, "a key of a map"),
        ({"priority": "high"}, {}, "priority must be a finite number"),
        ({"agent": "logp"}, {}, "'published'"),
        ({"agent_options": {"rows": 5}}, {}, "has no option 'rows'"),
        ({"environment": 5}, {}, "the wrong form"),
        ({"name": "detector"}, {}, "no other map's"),
        ({}, {"devices": None}, "give that among devices"),
        ({}, {"hours": None}, "give hours, until or both"),
        ({}, {"maps": []}, "1 to 20"),
    ]:
        with pytest.raises(ValueError, match=cause):
            queue("qe_maps", **{"maps": [first, {**second, **change}], **night, **others})
