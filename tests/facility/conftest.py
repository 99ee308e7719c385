import os

import ophyd
import pytest
from bluesky import RunEngine
from ophyd_async.core import init_devices

from bluesky_loggp import TripleAxis, open_catalog, qe_map
from bluesky_loggp.devices import Scaler
from bluesky_loggp.devices.asynchronous import AsyncScaler, AsyncTripleAxis
from bluesky_loggp.runs import catalog
from bluesky_loggp.tas import AXES
from sim_devices import simulated_tas
from tests.facility.services import BARE, PATIENCE, PREFIX, Facility, Records
from tests.helpers import SLICE, Documents


@pytest.fixture(scope="package")
def facility(tmp_path_factory):
    """Each server is started once, by the first test that needs it."""
    servers = Facility(tmp_path_factory.mktemp("facility"))
    yield servers
    servers.stop()


@pytest.fixture(scope="package")
def ioc(facility):
    facility.wait_for("sim_devices.ioc", "Serving")


@pytest.fixture(scope="package")
def url(facility):
    facility.wait_for("uvicorn", "Uvicorn running")
    yield facility.local("http://127.0.0.1:8000")
    while catalog._servers:  # or later tests would look for runs on a server that is gone
        catalog._servers.popitem()[1].close()


@pytest.fixture(autouse=True)
def tiled_is_up(request):
    """A test may have ended the server."""
    if "url" in request.fixturenames:
        request.getfixturevalue("facility").wait_for("uvicorn", "Uvicorn running")


@pytest.fixture(scope="package")
def served(facility, url):
    """The Tiled server's catalog."""
    return open_catalog(url, api_key=facility.key)


@pytest.fixture(scope="package")
def proxy(facility):
    """Its addresses, in and out."""
    facility.wait_for("0MQ-proxy", "Receiving on")
    return facility.local("127.0.0.1:5577"), facility.local("127.0.0.1:5578")


@pytest.fixture(scope="package")
def channel_access(facility, ioc):
    os.environ["EPICS_CA_SERVER_PORT"] = facility.ports["5064"]  # the library reads it once, on first use
    os.environ["EPICS_CA_ADDR_LIST"] = facility.ioc_addresses
    ophyd.signal.EpicsSignalBase.set_defaults(timeout=PATIENCE, connection_timeout=PATIENCE)
    ophyd.set_cl("pyepics")
    import epics

    yield Records(epics)
    ophyd.set_cl("dummy")
    os.environ["EPICS_CA_ADDR_LIST"] = "127.0.0.1"


@pytest.fixture(scope="package")
def classic(channel_access):
    devices = TripleAxis(PREFIX, spectrometer=BARE, name="tas"), Scaler(f"{PREFIX}SCALER", name="detector")
    for device in devices:
        device.wait_for_connection(timeout=PATIENCE)
    yield devices
    for device in devices:
        device.destroy()


@pytest.fixture(scope="package")
def asynchronous(channel_access, loop):
    RunEngine(loop=loop, context_managers=[])  # devices connect on its loop
    with init_devices(timeout=PATIENCE, child_name_separator="_"):
        tas = AsyncTripleAxis("SIM:", spectrometer=BARE, records={axis: f"TAS:{axis.upper()}" for axis in AXES})
        detector = AsyncScaler(f"{PREFIX}SCALER")
    return tas, detector


# In the order in which they are set back: an offset shifts the limits, and a preset opens its gate.
KEPT = (
    *("A4.SET", "A4.OFF", "A4.DIR", "A4.BDST", "A4.LLM", "A4.HLM", "A4:HIGH_SWITCH", "A3.VELO", "BEAM"),
    *("TEMPERATURE.SET", "TEMPERATURE:HIGH_SWITCH", "SCALER:CLOCK_ERROR"),
    *(f"SCALER.{field}" for field in ("CONT", "DESC", "FREQ", "TP", "G1", "G2", "G3", "G40")),
)


@pytest.fixture
def records(channel_access):
    kept = {name: channel_access[name] for name in KEPT}
    violations, stalls = channel_access["VIOLATIONS"], channel_access["STALLS"]
    channel_access.refused = lambda: channel_access["VIOLATIONS"] - violations
    channel_access.stalls = lambda: channel_access["STALLS"] - stalls
    yield channel_access
    channel_access.pv("SCALER.CNT").put(0)
    for name, value in kept.items():
        if channel_access[name] != value:
            channel_access[name] = value


@pytest.fixture(scope="package")
def stored(loop, facility, url):
    """The documents of a run that the Tiled server holds."""
    documents, engine = Documents(), RunEngine(loop=loop, context_managers=[])
    open_catalog(url, engine, api_key=facility.key)
    tas, detector = simulated_tas("phonon")
    engine(qe_map([detector], tas, **SLICE, max_points=6, agent="published"), documents)
    return documents
