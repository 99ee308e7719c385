import os

# Before anything imports ophyd, matplotlib or numpy. No test may reach beyond loopback.
os.environ.update(
    OPHYD_CONTROL_LAYER="dummy",
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    MPLBACKEND="agg",
    OMP_NUM_THREADS="1",
)

import asyncio
import gc
import shutil

import pytest
from bluesky import RunEngine
from hypothesis import settings

from bluesky_loggp import qe_map
from bluesky_loggp.runs import folder
from sim_devices import simulated_tas
from tests.helpers import QUICK, SLICE, Documents

pytest_plugins = ["tests.skips"]

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

SLOWEST = ("tests/facility/", "tests/test_for_people.py", "tests/test_cli.py", "tests/runs/")


@pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
def pytest_collection_modifyitems(items):
    """The slowest first, so that the workers end together; and on one worker, those that share servers."""
    items.sort(key=lambda item: next((n for n, path in enumerate(SLOWEST) if item.nodeid.startswith(path)), 99))
    for item in items:
        if item.nodeid.startswith("tests/facility/"):
            item.add_marker(pytest.mark.xdist_group("facility"))


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all that has been imported


@pytest.fixture(scope="session")
def loop():
    return asyncio.new_event_loop()


@pytest.fixture
def RE(loop):
    engine = RunEngine(loop=loop, context_managers=[])
    yield engine
    if engine.state == "paused":
        engine.halt()


@pytest.fixture
def documents(RE):
    collected = Documents()
    RE.subscribe(collected)
    return collected


@pytest.fixture
def instrument():
    return simulated_tas("phonon", seed=0)


@pytest.fixture(scope="session")
def phonon_run(loop):
    """The documents of a short run that gets well past its first points."""
    tas, detector = simulated_tas("phonon", seed=0)
    collected = Documents()
    plan = qe_map([detector], tas, **SLICE, max_points=45, agent="published", agent_options=QUICK)
    RunEngine(loop=loop, context_managers=[])(plan, collected)
    return collected


@pytest.fixture(scope="session")
def empty_catalog(tmp_path_factory):
    path = tmp_path_factory.mktemp("empty")
    folder.prepare(path)
    return path


@pytest.fixture
def catalog_path(empty_catalog, tmp_path):
    """A copy, because making a catalog takes seconds."""
    return shutil.copytree(empty_catalog, tmp_path / "my runs")
