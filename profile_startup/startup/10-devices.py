"""The devices. For a real instrument, replace this file: see docs/how-to/deployment.md."""

import os

if _prefix := os.environ.get("BLUESKY_LOGGP_EPICS"):  # the records of `python -m sim_devices.ioc`
    from ophyd import EpicsMotor

    from bluesky_loggp.devices import Scaler, TripleAxis
    from sim_devices import default_spectrometer

    tas = TripleAxis(_prefix, spectrometer=default_spectrometer(), name="tas")
    detector = Scaler(f"{_prefix}SCALER", name="detector")
    temperature = EpicsMotor(f"{_prefix}TEMPERATURE", name="temperature")
    for _device in (tas, detector, temperature):
        _device.wait_for_connection(timeout=30)
else:
    os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")  # the simulator needs no EPICS, and so no socket

    from sim_devices import SimMotor
    from sim_devices.mounted import misaligned_tas

    tas, detector = misaligned_tas(
        "phonon",
        seed=0,
        turn=float(os.environ.get("BLUESKY_LOGGP_MISALIGNMENT", 0)),
        speedup=float(os.environ.get("BLUESKY_LOGGP_SPEEDUP", 600)),
    )
    temperature = SimMotor(
        name="temperature", clock=tas.virtual_clock, position=100.0, velocity=0.1, limits=(1.5, 300.0), egu="K"
    )
    detector.thermometer = temperature

# The magics %wa and %ct find devices by these labels.
for _motor in (*tas.pseudo_positioners, *tas.real_positioners, temperature):
    _motor._ophyd_labels_.add("motors")
detector._ophyd_labels_.add("detectors")
del _motor  # or a queue server would list it as one more device
