"""Six motor records and a scaler, with the simulator's sample between them."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

from caproto import ChannelDouble, ChannelInteger

from bluesky_loggp import checks, fit_map

from ..instrument import simulated_tas
from ..measured import measured_tas
from .completion import CompletionContext
from .motor import MotorRecord
from .scaler import ScalerRecord


class SpectrometerIOC:
    """The records `prefix` + A1 to A6, SCALER and TEMPERATURE.

    BEAM is the source's power, 1 when full. VIOLATIONS counts the demands that lay past a motor's limits, and
    STALLS the puts with completion that held up a client's connection.

    Parameters
    ----------
    prefix : str
        Of every record's name.
    sample : str
        A name in `SAMPLES`.
    seed : int
        Of the counts.
    speedup : float
        Seconds of beam time in a real second.
    frequency : float
        Of the scaler's clock, in Hz.
    scans : list of str, optional
        Scan files or folders. Their fitted map and their spectrometer take the place of `sample`, as in `measured_tas`.
    """

    def __init__(
        self,
        prefix: str,
        sample: str = "phonon",
        *,
        seed: int = 0,
        speedup: float = 1.0,
        frequency: float = 1e7,
        scans: Sequence[str] = (),
    ) -> None:
        frequency = checks.positive("frequency", frequency)
        speedup = checks.positive("speedup", speedup)
        self._prefix = prefix
        self._twin, self._detector = measured_tas(fit_map(list(scans)), seed) if scans else simulated_tas(sample, seed)
        self._beam = ChannelDouble(value=1.0, precision=2)
        self._violations = ChannelInteger(value=0)
        self._stalls = ChannelInteger(value=0)
        record = partial(MotorRecord, speedup=speedup, on_violation=self._count_violation)
        self._motors = {}
        for axis in self._twin.spectrometer.axes:
            twin = getattr(self._twin, axis)
            settings = {"position": twin.position, "limits": twin.limits, "velocity": twin.velocity.get()}
            self._motors[axis] = record(prefix + axis.upper(), units="degrees", **settings)
        kelvin = self._detector.sample.temperature
        cryostat = record(f"{prefix}TEMPERATURE", position=kelvin, limits=(1.5, 300.0), velocity=0.1, units="K")
        self._detector.thermometer = cryostat
        self._records = [*self._motors.values(), cryostat]
        scaler = ScalerRecord(f"{prefix}SCALER", self._rates, seed=seed, speedup=speedup, frequency=frequency)
        extras = {"BEAM": self._beam, "VIOLATIONS": self._violations, "STALLS": self._stalls}
        self.pvdb = {**{prefix + name: data for name, data in extras.items()}, **scaler.pvdb}
        for motor in self._records:
            self.pvdb.update(motor.pvdb)

    async def _count_violation(self) -> None:
        await self._violations.write(self._violations.value + 1)

    def _rates(self) -> tuple[float, float]:
        for axis, motor in self._motors.items():
            getattr(self._twin, axis).place(motor.position)
        counts, monitor = self._detector.expected_rates()
        beam = self._beam.value if self._beam.value > 0 else 0.0
        return beam * counts, beam * monitor

    async def serve(self, interface: str = "127.0.0.1") -> None:
        """Answer clients until the task is cancelled.

        Parameters
        ----------
        interface : str
            The address to listen on.
        """
        if interface.startswith("127."):  # beacons are broadcast unless told, wherever the server listens
            os.environ.update(EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO", EPICS_CAS_BEACON_ADDR_LIST=interface)
        for motor in self._records:
            await motor.initialise()
        context = CompletionContext(self.pvdb, [interface], self._stalls)

        async def announce(_: Any) -> None:
            name = self._prefix
            where = f"{interface}:{context.ca_server_port}"
            print(f"Serving {name}A1 to {name}A6 and {name}SCALER on {where}", flush=True)

        await context.run(startup_hook=announce)
