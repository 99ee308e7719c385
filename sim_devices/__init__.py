"""A triple-axis spectrometer, its detector and samples, simulated on a virtual clock."""

from .clock import VirtualClock
from .costly import ModelDevice
from .detector import SimDetector
from .instrument import SimTripleAxis, default_spectrometer, simulated_tas
from .measured import MeasuredSample, measured_tas
from .models import (
    AcousticPhonon,
    Antiferromagnet,
    Continuum,
    CrystalField,
    Ferromagnet,
    Model,
    OpticPhonon,
    Sum,
    UserModel,
)
from .modes import Modes
from .motor import SimMotor
from .polarised import polarised_tas
from .sample import Sample, Spurion
from .samples import SAMPLES

__all__ = [
    "SAMPLES",
    "AcousticPhonon",
    "Antiferromagnet",
    "Continuum",
    "CrystalField",
    "Ferromagnet",
    "MeasuredSample",
    "Model",
    "ModelDevice",
    "Modes",
    "OpticPhonon",
    "Sample",
    "SimDetector",
    "SimMotor",
    "SimTripleAxis",
    "Spurion",
    "Sum",
    "UserModel",
    "VirtualClock",
    "default_spectrometer",
    "measured_tas",
    "polarised_tas",
    "simulated_tas",
]
