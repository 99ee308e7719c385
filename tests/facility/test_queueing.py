"""What the queue server's manager makes of a profile, without the servers."""

from unittest import mock

import pytest
from bluesky_queueserver.manager.profile_ops import existing_plans_and_devices_from_nspace, prepare_plan, validate_plan

from bluesky_loggp import AgentSpec, RandomAgent, register_agent, replay
from bluesky_loggp.agents.registry import AGENTS
from bluesky_loggp.facility.queueing import queueable_qe_map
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
        profile = {"tas": tas, "detector": detector, "qe_map": queueable_qe_map()}
        plans, devices, *in_profile = existing_plans_and_devices_from_nspace(nspace=profile)

        def submit(**keywords):
            item = {"name": "qe_map", "args": [["detector"], "tas"], "kwargs": {**SLICE, "max_points": 2, **keywords}}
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
