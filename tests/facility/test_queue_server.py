"""The whole of docs/how-to/deployment.md: a queue server drives the IOC, writes to Tiled, and is followed."""

import inspect
import json
import os
import re
import shlex
import shutil

import matplotlib.image
import pytest
from bluesky_queueserver import ZMQCommSendThreads
from bluesky_queueserver.manager.qserver_cli import create_msg

from bluesky_loggp import qe_map, replay
from tests.facility.services import PATIENCE, until
from tests.helpers import QUICK, SLICE

MANAGER, FOLLOWER = "start-re-manager", "facility.follow"


class Queue:
    def __init__(self, facility):
        self._facility = facility
        address = facility.environment["QSERVER_ZMQ_CONTROL_ADDRESS"]
        self.client = ZMQCommSendThreads(zmq_server_address=address, timeout_recv=1000 * PATIENCE)

    def ask(self, method, **parameters):
        return self.client.send_message(method=method, params=parameters)

    def type(self, words):
        """The page's command, parsed by `qserver`'s own code: a process for each would cost seconds."""
        command = self._facility.command(words).replace('"max_points": 300', '"max_points": 8')
        method, parameters, _ = create_msg(shlex.split(command)[1:], lock_key=None)
        answer = self.ask(method, **parameters)
        assert answer["success"], answer["msg"]

    def submit(self, detectors=("detector",), tas="tas", **keywords):
        item = {"item_type": "plan", "name": "qe_map", "args": [detectors, tas], "kwargs": keywords}
        return self.ask("queue_item_add", item=json.loads(json.dumps(item)), user="a user", user_group="primary")

    def wait_for(self, state):
        until(lambda: self.ask("status")["manager_state"] == state, f"the manager to be {state}")

    def finish(self):
        """The result of the plan that is running."""
        self.wait_for("idle")
        return self.ask("history_get")["items"][-1]["result"]


@pytest.fixture(scope="module")
def queue(facility, request):
    if shutil.which("redis-server") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the queue server needs Redis: install redis-server")
    facility.wait_for("redis-server", "Ready to accept")
    facility.launch(MANAGER)
    for server in ("ioc", "stored", "proxy"):
        request.getfixturevalue(server)
    facility.wait_for(MANAGER, "ZeroMQ server is waiting")
    queue = Queue(facility)
    queue.type("environment open")
    queue.wait_for("idle")
    assert queue.ask("status")["worker_environment_exists"], facility.log(MANAGER)
    yield queue
    queue.client.close()
    facility.stop(MANAGER, "redis-server")


def test_a_map_is_submitted_paused_resumed_finished_followed_and_continued(queue, facility, served, records):
    earlier = set(served.v2)
    records["A3.VELO"] = 1e-4  # so that the run cannot end before it is paused
    queue.type("queue add plan")
    queue.type("queue start")
    (uid,) = until(lambda: [run["uid"] for run in queue.ask("re_runs")["run_list"]], "the run to begin")
    queue.type("re pause")
    queue.wait_for("paused")

    facility.wait_for(FOLLOWER, f"{uid[:8]}: ")  # it joins in mid-run
    assert not served[uid].stop
    records["A3.VELO"] = 1.5
    queue.type("re resume")
    result = queue.finish()
    assert (result["exit_status"], result["run_uids"], set(served.v2) - earlier) == ("completed", [uid], {uid})
    run = served[uid]
    assert len(run.table()) == len(replay(run).observations) == 8
    assert run.start["scan_id"] > 1  # the catalog held runs before the worker started
    assert run.table().monitor.min() > 50_000
    assert records.refused() == 0

    facility.wait_for(FOLLOWER, f"{uid[:8]}: 8 points, ended (success)\n")
    assert matplotlib.image.imread(facility.folder / "runs" / "live.png").std() > 0.1
    for server in (MANAGER, "redis-server", "0MQ-proxy"):
        assert facility.listening(server) == {"127.0.0.1"}
    for server in facility.processes:
        assert facility.key[:8] not in facility.log(server)
    assert "Traceback" not in facility.log(FOLLOWER)
    facility.stop(FOLLOWER)

    answer = queue.submit(resume=uid, max_points=10)
    assert answer["success"], answer["msg"]
    queue.type("queue start")
    result = queue.finish()
    assert result["exit_status"] == "completed", result["traceback"]
    resumed = served[result["run_uids"][0]]
    assert (resumed.start["parent_uid"], len(resumed.table()), len(replay(resumed).observations)) == (uid, 2, 10)


GOOD = {**SLICE, "max_points": 2, "agent": "random"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"hourz": 1}, "unexpected keyword argument 'hourz'"),
        ({"hours": "three"}, "valid number"),
        ({"detectors": ["detectr"]}, "Input should be 'detector'"),
        ({"detectors": []}, "at least one device"),
        ({"tas": "detector"}, "Input should be 'tas'"),
        ({"agent": "logp"}, "'published'"),
        ({"agent_options": {"rows": 5}}, "the 'random' agent has no option 'rows'"),
        ({"agent": "published", "agent_options": {"settings": {}}}, "has no option 'settings'"),
        ({"agent": "bayes_risk", "agent_options": {"quantity": "gap"}}, "'peak_energy'"),
        ({"agent": "bayes_risk", "agent_options": {"quantity": {"kind": "dispersion", "at": 1}}}, "no option 'at'"),
        (
            {"agent": "bayes_risk", "agent_options": {"quantity": {"kind": "peak_energy", "region": {"h": 1}}}},
            "an axis of a region must be one of 'q', 'en'",
        ),
        ({"q": [2, 2]}, "the range of q is empty"),
        ({"en": [12, 2]}, "the range of en is empty"),
        ({"en": None}, "en is missing"),
        ({"origin": [0, 3]}, "origin must be 3 finite numbers"),
        ({"direction2": [2, 2, 0], "q2": [0, 1]}, "are parallel"),
        ({"q": 1, "en": 5}, "1 to 4 different axes"),
        ({"max_points": None}, "give hours, max_points or both"),
        ({"max_points": 10**6}, "out of range"),
        ({"count_time": 0}, "count_time must be above zero"),
        ({"move_timeout": -1}, "move_timeout must be above zero"),
        ({"resume": -1, "q": [2, 0]}, "the range of q is empty"),
        ({"resume": -1, "catalog": "http://127.0.0.1:1"}, "catalog must be a folder"),
        ({"extra_axes": [["temperature", 20, 10]]}, "the range of temperature is empty"),
        ({"extra_axes": [["tas.a1.high_limit_travel", 10, 20]]}, "extra_axes"),
    ],
)
def test_wrong_arguments_are_refused_at_submission(queue, change, cause):
    answer = queue.submit(**{**GOOD, **change})
    assert (answer["success"], queue.ask("status")["items_in_queue"]) == (False, 0)
    assert cause in answer["msg"].partition("\nPlan: ")[0]


def test_names_become_devices_and_other_text_stays_text(queue, served):
    notes = {"sample": "detector", "note": "tas.a3", "plan": "count"}
    answer = queue.submit(**{**GOOD, "en": 5}, extra_axes=[["temperature", 95, 105]], md=notes, monitor=1000)
    assert answer["success"], answer["msg"]
    queue.type("queue start")
    result = queue.finish()
    assert result["exit_status"] == "completed", result["traceback"]
    start = served[result["run_uids"][0]].start
    assert ({key: start[key] for key in notes}, start["motors"]) == (notes, ["tas", "temperature"])


@pytest.mark.parametrize(
    "change",
    [
        {"earlier": ["scan0042.dat", -1], "earlier_tolerance": [0.02, 0.1]},
        {"direction2": [0, 0, 1], "q2": [-1, 0], "en": 0, "extra_axes": [["temperature", 10, 20, 0.1]]},
        {"agent": "grid", "agent_options": {"shape": [3, 3]}, "hours": 0.5, "max_points": None, "dry_run": True},
        {"agent": "published", "agent_options": {**QUICK, "background": 20}},
        {"resume": -1, "origin": None, "en": None, "max_points": None, "monitor_field": None},
    ],
)
def test_other_ways_to_state_a_map_are_taken(queue, change):
    answer = queue.submit(**{**GOOD, **change})
    queue.ask("queue_clear")
    assert answer["success"], answer["msg"]


def test_clients_are_told_of_every_argument(queue):
    plans = queue.ask("plans_allowed", user_group="primary")["plans_allowed"]
    parameters = plans["qe_map"]["parameters"]
    ours = {"qe_map", "qe_maps", "const_q", "const_e", "align_crystal"}
    assert set(plans) == {*ours, "count", "scan", "rel_scan", "mv", "mvr"}
    assert [parameter["name"] for parameter in parameters] == list(inspect.signature(qe_map).parameters)
    # Without an annotation an argument is unchecked, and text in it that names a device becomes that device.
    parameters = [parameter for name in ours for parameter in plans[name]["parameters"]]
    assert [p["name"] for p in parameters if not (p.get("description") and p.get("annotation"))] == []


def test_the_pages_examples_run_in_order_and_print_what_it_says(facility, records, url, proxy, capsys, monkeypatch):
    monkeypatch.setenv("TILED_API_KEY", facility.key)
    names = {}
    exec(facility.code, names)  # in this process, which has done the slow imports
    names["publisher"].close()
    names["tas"].destroy()
    names["detector"].destroy()
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*  # (.*)$", facility.code, re.MULTILINE)
