"""Six motor records on loopback ("serve"), and a TripleAxis that moves them ("drive")."""

import os
import sys


def serve():
    from caproto.ioc_examples.fake_motor_record import FakeMotor
    from caproto.server import run

    records = {}
    for axis in range(1, 7):
        records.update(FakeMotor(prefix=f"TEST:A{axis}", velocity=500.0, user_limits=(-170, 170)).pvdb)

    async def announce(_):
        print("ready", flush=True)

    run(records, interfaces=["127.0.0.1"], startup_hook=announce)


def drive():
    import bluesky.plan_stubs as bps
    from bluesky import RunEngine

    from bluesky_loggp import TripleAxis
    from sim_devices import default_spectrometer

    stated = default_spectrometer()
    tas = TripleAxis("TEST:", spectrometer=type(stated)(stated.orientation), name="tas")
    tas.wait_for_connection(timeout=30)
    RunEngine()(bps.mv(tas, (1, 1, 3, 5)))
    print(*tas.position, *tas.spectrometer.limits["a3"], tas.spectrometer.velocities["a4"], flush=True)
    os._exit(0)  # caproto's threads are slow to end


if __name__ == "__main__":
    {"serve": serve, "drive": drive}[sys.argv[1]]()
