"""A model of measured counts, against the simulator and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import voigt_profile

from bluesky_loggp import SpinWaves
from bluesky_loggp.analysis import FoldedModel
from bluesky_loggp.scattering import AsMeasured, Dispersion, ModelError
from sim_devices import SAMPLES, Sample, default_spectrometer


def test_the_convolution_matches_the_simulator_and_pooling_loses_no_count(phonon_run):
    sample = SAMPLES["phonon"]
    folded = FoldedModel(phonon_run, lambda *hkle: sample.model(np.column_stack(hkle), sample.temperature), cells=20)
    table, spectrometer = phonon_run.table(), default_spectrometer()
    rates = Sample(sample.model, sample.temperature, 0, 0).rate(spectrometer, table[[f"tas_a{i}" for i in range(1, 7)]])
    expected = np.bincount(folded.cell, rates * table.monitor) / np.bincount(folded.cell, table.monitor)
    np.testing.assert_allclose(folded(), expected, rtol=0.05)
    assert (len(folded.outputs), folded.counts.counts.sum()) == (20, table.counts.sum())
    with pytest.raises(ValueError, match=r"S is -1.0 at \(h, k, l, en\) = .*'level': -1"):
        FoldedModel(phonon_run, lambda h, k, l, en, level: 0 * h + level, rays=16)(level=-1)


SPECTROMETER = default_spectrometer()
Q, EN = np.mgrid[0.3:0.5:3j, -7:7:29j].reshape(2, -1)
TABLE = pd.DataFrame({"h": Q, "k": Q, "l": 2.5, "en": EN, "counts": 5.0, "count_time": 60.0})
HKLE = TABLE[["h", "k", "l", "en"]].to_numpy()
COVARIANCES = SPECTROMETER.hkle_covariance(SPECTROMETER.angles(HKLE))


def at_points(model, options=None, **parameters):
    folded = FoldedModel(TABLE, model, spectrometer=SPECTROMETER, **(options or {}))
    assert len(folded.outputs) == len(TABLE)
    return folded(**parameters)[folded.cell]


def line_on_a_plane(height, slope, width):
    """A Lorentzian at the energy height + slope h, convolved with the resolution."""
    normal = np.array([-slope, 0, 0, 1])
    return voigt_profile(HKLE @ normal - height, np.sqrt(normal @ COVARIANCES @ normal), width / 2)


@pytest.mark.parametrize(("width", "rays", "error"), [(0.6, 1024, 0.005), (0.0, 1024, 0.015), (0.0, 8192, 0.005)])
def test_a_dispersion_gives_the_voigt_profiles_of_its_closed_form(width, rays, error):
    planes = Dispersion(lambda h, k, l, height: [(height + 5 * h, 2.0), (6 - 4 * h, 0.5)])
    true = 2 * line_on_a_plane(1.0, 5, width) + 0.5 * line_on_a_plane(6, -4, width)
    np.testing.assert_allclose(
        at_points(planes, {"rays": rays}, height=1.0, width=width), true, atol=error * true.max()
    )


def test_a_built_in_model_has_the_bose_factor_on_both_sides_and_takes_fixed_parameters():
    occupation = 1 / np.expm1(4 / (0.0861733 * 80))
    true = (1 + occupation) * line_on_a_plane(4, 0, 0.3) + occupation * line_on_a_plane(-4, 0, 0.3)
    ours = at_points("level", {"fixed": {"temperature": 80, "width": 5}}, energy=4.0, width=0.3)
    np.testing.assert_allclose(ours, true, atol=0.005 * true.max())


def test_a_curved_dispersion_agrees_with_the_same_model_written_as_s():
    def energy(h, k):
        return 3 + 2 * np.cos(2 * np.pi * h) * np.cos(2 * np.pi * k)

    def lorentzian(h, k, l, en):
        return voigt_profile(en - energy(h, k), 0, 0.3)

    true = at_points(lorentzian, {"rays": 8192})
    ours = at_points(Dispersion(lambda h, k, l: (energy(h, k), 1.0)), width=0.6)
    np.testing.assert_allclose(ours, true, atol=0.01 * true.max())


def test_a_dispersion_that_names_the_temperature_is_given_it():
    softening = Dispersion(lambda h, k, l, temperature: (5 - temperature, 1.0))
    np.testing.assert_allclose(at_points(softening, temperature=1.0), line_on_a_plane(4, 0, 0), atol=0.002)


def test_a_model_as_measured_is_not_convolved_and_takes_the_axes_of_a_run(phonon_run):
    np.testing.assert_allclose(at_points(AsMeasured(lambda h, k, l, en, a: a * h + en**2), a=2), 2 * Q + EN**2)
    table = phonon_run.table()
    folded = FoldedModel(phonon_run, AsMeasured(lambda q, en, a: a * q**2 + en))
    np.testing.assert_allclose(folded(a=3)[folded.cell], 3 * table.q**2 + table.en, rtol=1e-3)
    ridge = FoldedModel(phonon_run, "ridge")(start=6, middle=6, end=6, sigma=3)
    np.testing.assert_allclose(ridge[folded.cell], np.exp(-0.5 * ((table.en - 6) / 3) ** 2), rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "options", "parameters", "words"),
    [
        ("magnon", {}, {}, "a model's name must be one of"),
        ("ridge", {}, {}, "Give runs that share one slice"),
        (["level", "ferromagnet"], {}, {}, "the name of one built-in model"),
        ("level", {"fixed": [1]}, {}, "fixed must map parameters to numbers"),
        ("level", {}, {"energy": 4, "width": -1}, "width must not be negative"),
        ("level", {}, {"energy": -4}, r"the energy is -4.0 at \(h, k, l\) = "),
        (Dispersion(lambda h, k, l: (h[:5], 1)), {}, {}, "the energy must have a value for each of"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(model, options, parameters, words):
    with pytest.raises(ValueError, match=words):
        at_points(model, options, **parameters)


def test_stored_spin_waves_serve_and_an_unstable_set_raises(phonon_run):
    sites = [{"position": (0, 0, 0), "spin": 1, "direction": (0, 0, 1)}]
    magnet = SpinWaves((6.3, 6.3, 6.3, 90, 90, 90), sites, {"J": {"shell": 1}})
    model = FoldedModel(phonon_run, magnet.to_dict(), rays=16)
    assert model(J=-1.0).max() > 0
    with pytest.raises(ModelError, match="not stable"):
        model(J=1.0)
