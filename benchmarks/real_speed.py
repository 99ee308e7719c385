"""A warm-started map against the EPICS IOC, through a pause in mid-count and a loss of beam.

    python -m benchmarks.real_speed SCANS [--asynchronous]

The IOC's sample and spectrometer are those of SCANS, a folder of scans on one slice. Counts go to a monitor preset that
takes a minute, at real speed, so the run takes about a quarter of an hour. The exit status is 1 if a point or a
connection was lost. Everything stays on the loopback interface.
"""

import argparse
import contextlib
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import ophyd
from bluesky import RunEngine
from bluesky.utils import RunEngineInterrupted

from bluesky_loggp import TripleAxis, fit_map, qe_map, replay
from bluesky_loggp.devices import Scaler
from bluesky_loggp.runs import RunRecord
from sim_devices import measured_tas

PREFIX = "SIM:TAS:"
COUNT_SECONDS = 60.0
PATIENCE = 200.0
# Counts are numbered in the order in which they begin.
PAUSED_COUNT = 2
DARK_COUNT = 4


@dataclass
class Outcome:
    documents: list = field(default_factory=list)
    stop_seconds: float = float("nan")  # from asking for the pause until the scaler stood
    stalls: int = 0
    disconnections: list[str] = field(default_factory=list)


def troubled_map(RE, tas, detector, *, pause_seconds: float, dark_seconds: float, dimmed: float = 1.0, **arguments):
    """Run `qe_map`. One count is paused, and another loses its beam for `dark_seconds`.

    A fast IOC would finish those two before they could be disturbed, unless their beam is `dimmed` until then.
    """
    import epics  # which reads the environment

    outcome = Outcome()

    def pv(name):
        return epics.get_pv(PREFIX + name, connect=True, timeout=PATIENCE)

    def get(name):
        return pv(name).get(use_monitor=False, timeout=PATIENCE)

    def until(condition: Callable[[], object]):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError("the IOC did not get as far as was expected")
            time.sleep(0.01)

    def pause():
        began = time.monotonic()
        RE.request_pause()
        until(lambda: not get("SCALER.CNT"))
        outcome.stop_seconds = time.monotonic() - began

    def lose_beam():
        pv("BEAM").put(0, wait=True)
        time.sleep(dark_seconds)
        pv("BEAM").put(1, wait=True)

    def in_mid_count(act):
        monitor = arguments["monitor"]
        until(lambda: get("SCALER.CNT") and 0.2 * dimmed * monitor < get("SCALER.S2") < monitor)
        act()

    triggers = []

    def on_message(message):
        if message.command == "trigger" and message.obj is detector:
            triggers.append(message)
            if act := {PAUSED_COUNT: pause, DARK_COUNT: lose_beam}.get(len(triggers)):
                pv("BEAM").put(dimmed, wait=True)
                epics.ca.CAThread(target=in_mid_count, args=[act], daemon=True).start()

    def on_connection(pvname, conn, **_):
        if not conn:
            outcome.disconnections.append(pvname)

    # These share Ophyd's connection. ophyd-async has its own, whose stalls the IOC counts.
    for name in (*(f"A{n}.RBV" for n in range(1, 7)), "SCALER.CNT"):
        pv(name).connection_callbacks.append(on_connection)
    stalls = get("STALLS")
    RE.msg_hook = on_message
    with contextlib.suppress(RunEngineInterrupted):
        RE(qe_map([detector], tas, **arguments), lambda *named: outcome.documents.append(named))
    time.sleep(pause_seconds)
    pv("BEAM").put(1, wait=True)
    RE.resume()
    outcome.stalls = get("STALLS") - stalls
    return outcome


@contextlib.contextmanager
def ioc(*options: str) -> Iterator[None]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    os.environ.update(EPICS_CA_AUTO_ADDR_LIST="NO", EPICS_CA_ADDR_LIST="127.0.0.1", EPICS_CA_SERVER_PORT=str(port))
    command = [sys.executable, "-m", "sim_devices.ioc", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            if not any("Serving" in line for line in server.stdout):
                sys.exit("The IOC did not start")
            threading.Thread(target=server.stdout.read, daemon=True).start()
            yield
        finally:
            server.kill()


def connected(spectrometer, asynchronous: bool):
    if asynchronous:
        from ophyd_async.core import init_devices

        from bluesky_loggp.devices.asynchronous import AsyncScaler, AsyncTripleAxis

        with init_devices(timeout=60, child_name_separator="_"):
            tas = AsyncTripleAxis(PREFIX, spectrometer=spectrometer)
            detector = AsyncScaler(f"{PREFIX}SCALER")
        return tas, detector
    devices = TripleAxis(PREFIX, spectrometer=spectrometer, name="tas"), Scaler(f"{PREFIX}SCALER", name="detector")
    for device in devices:
        device.wait_for_connection(timeout=60)
    return devices


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scans")
    parser.add_argument("--asynchronous", action="store_true", help="use the devices for ophyd-async")
    parser.add_argument("--points", type=int, default=6, choices=range(4, 101), metavar="N")
    parser.add_argument("--dark", type=float, default=200.0, help="seconds without beam (default: %(default)g)")
    options = parser.parse_args()

    fitted = fit_map(options.scans)
    twin, counter = measured_tas(fitted)
    # The flux is highest at the lowest energy, so no count takes less than a minute.
    place = [low if name == "en" else (low + high) / 2 for name, (low, high) in fitted.slice.bounds.items()]
    twin.move(*fitted.slice.points([place])[0])
    monitor = round(COUNT_SECONDS * counter.expected_rates()[1])
    # At 25 MHz the clock wraps after 172 s, which the count without beam passes.
    with ioc("--scans", options.scans, "--frequency", "25e6"):
        ophyd.set_cl("pyepics")
        RE = RunEngine(context_managers=[])
        began = time.monotonic()
        outcome = troubled_map(
            RE,
            *connected(twin.spectrometer, options.asynchronous),
            pause_seconds=45,  # a stalled connection is dropped after 30 s
            dark_seconds=options.dark,
            **fitted.slice.to_dict(),
            earlier=[options.scans],
            max_points=options.points,
            count_time=COUNT_SECONDS,
            monitor=monitor,
            agent_options={"min_count_time": COUNT_SECONDS, "max_count_time": COUNT_SECONDS},
        )
        lost = list(outcome.disconnections)

    record = RunRecord.read(outcome.documents)
    for row in record.rows("primary"):
        print(
            *(f"{key} {row[key]:<9.6g}" for key in (*fitted.slice.bounds, "counts", "monitor", "count_time")),
            row["fault"],
        )
    whole = sum(row["monitor"] == monitor and not row["fault"] for row in record.rows("primary"))
    learnt = len(replay(outcome.documents).observations) - record.count("earlier")
    print(f"{record.stop['reason']}, in {(time.monotonic() - began) / 60:.1f} min")
    print(f"{record.count('earlier')} earlier points; {whole} whole counts of {options.points}; the agent has {learnt}")
    print(f"The pause stopped the count in {outcome.stop_seconds:.2f} s")
    print(f"Stalls: {outcome.stalls}. Disconnections: {len(lost)}")
    sys.exit(int(not whole == learnt == options.points or outcome.stalls > 0 or bool(lost)))


if __name__ == "__main__":
    main()
