"""The devices. For a real instrument, replace this file: see docs/spectrometer.md."""

import os

os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")  # the simulator needs no EPICS, and so no socket

from sim_devices import SimMotor, simulated_tas

tas, detector = simulated_tas("phonon", seed=0, speedup=float(os.environ.get("BLUESKY_LOGGP_SPEEDUP", 600)))
temperature = SimMotor(
    name="temperature", clock=tas.virtual_clock, position=100.0, velocity=0.1, limits=(1.5, 300.0), egu="K"
)
detector.thermometer = temperature
