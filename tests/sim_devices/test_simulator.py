import bluesky.plans as bp
import numpy as np
import pytest
from ophyd.utils import LimitError
from scipy import integrate

from bluesky_loggp.tas.units import MEV_PER_KELVIN
from sim_devices import (
    SAMPLES,
    AcousticPhonon,
    Antiferromagnet,
    Continuum,
    CrystalField,
    Ferromagnet,
    OpticPhonon,
    Sample,
    SimMotor,
    Spurion,
    UserModel,
    VirtualClock,
    default_spectrometer,
    simulated_tas,
)

SPECTROMETER = default_spectrometer()
NOTHING = UserModel(lambda h, k, l, en: 0.0)


def scan(hkl, energies):
    return np.column_stack([np.tile(hkl, (len(energies), 1)), energies])


def rate(sample, points):
    return sample.rate(SPECTROMETER, SPECTROMETER.angles(points))


def test_a_motor_takes_distance_over_velocity_and_keeps_to_its_limits():
    motor = SimMotor(name="m", velocity=2.0, settling=1.0, limits=(-5, 20), step=0.5)
    motor.move(10.1)
    assert (motor.read()["m"]["value"], motor.virtual_clock()) == (10.0, 6.0)
    with pytest.raises(LimitError):
        motor.move(21)
    with pytest.raises(ValueError, match="finite"):
        SimMotor(name="free").move(np.nan)


def test_with_a_speedup_a_move_takes_real_time_and_can_be_stopped():
    motor = SimMotor(name="m", clock=VirtualClock(speedup=1))
    status = motor.set(1000)
    assert motor.moving
    assert not status.done
    motor.stop()
    assert not status.success
    assert 0 <= motor.position < 100
    motor.virtual_clock.speedup = 1e5
    assert motor.move(1000).success
    assert motor.position == 1000


@pytest.mark.parametrize(
    ("model", "hkl", "energy"),
    [
        (AcousticPhonon(top=9), (0.5, 0.5, 0.5), 9),
        (AcousticPhonon(top=9, lattice="fcc"), (0, 0, 3), 9),
        (AcousticPhonon(top=9), (0.25, 0.25, 0.25), 9 * np.sin(np.pi / 4)),
        (OpticPhonon(centre=11, boundary=8, lattice="fcc"), (1, 1, 3), 11),
        (OpticPhonon(centre=11, boundary=8), (0.5, 0.5, 0.5), 8),
        (Ferromagnet(exchange=1, spin=1.5, gap=1), (0.5, 0, 0), 1 + 4 * 1.5),
        (Antiferromagnet(gap=2), (0.5, 0.5, 0.5), 2),
        (Antiferromagnet(exchange=1, spin=1, gap=0), (0.25, 0.25, 0.25), 6),
        (CrystalField(levels=[7], strengths=[1]), (0.3, 0.1, 2), 7),
    ],
)
def test_modes_peak_at_their_textbook_energies(model, hkl, energy):
    energies = np.linspace(0.5, 15, 2901)
    assert energies[model(scan(hkl, energies), 0).argmax()] == pytest.approx(energy, abs=0.02)


def test_a_modes_strength_is_its_integral():
    mode = Ferromagnet(gap=5, strength=3, width=0.02)
    area = integrate.quad(lambda en: mode(scan((0, 0, 0), [en]), 0)[0], 0, 50, points=[5])[0]
    assert area == pytest.approx(3, rel=0.01)


def test_the_continuum_lies_between_its_edges():
    below, inside, above = Continuum(exchange=4, width=0.1)(scan((0.25, 0, 0), [5, 7.5, 10]), 0)
    assert inside > 1000 * max(below, above)


@pytest.mark.parametrize("model", [s.model for s in SAMPLES.values()] + [UserModel(lambda h, k, l, en: en, bose=True)])
def test_every_model_obeys_detailed_balance_and_is_finite_at_zero(model):
    energies = np.array([0.5, 4.0, 9.0])
    loss, gain = (model(scan((0.3, 0.3, 3), sign * energies), 80) for sign in (1, -1))
    np.testing.assert_allclose(gain, loss * np.exp(-energies / (MEV_PER_KELVIN * 80)))
    assert np.isfinite(model(scan((1, 1, 3), [0.0, 1.0]), 80)).all()


def test_a_phonon_grows_with_the_bose_factor_and_models_add():
    point = scan((0.3, 0.3, 3), [5.0])
    phonon, level = AcousticPhonon(), CrystalField()
    assert phonon(point, 300) / phonon(point, 0) == pytest.approx(1 + 1 / np.expm1(5 / 25.852), rel=1e-4)
    assert (phonon + level)(point, 10) == phonon(point, 10) + level(point, 10)


@pytest.mark.parametrize("slope", [0, 20, -20])
def test_folding_a_gaussian_branch_agrees_with_the_closed_form(slope):
    branch = UserModel(lambda h, k, l, en: np.exp(-0.5 * ((en - 6 - slope * (h - 0.5)) / 0.2) ** 2))
    points = scan((0.5, 0.5, 3), np.linspace(5, 7, 9))
    normal = np.array([-slope, 0, 0, 1])
    variance = 0.2**2 + normal @ SPECTROMETER.hkle_covariance(SPECTROMETER.angles(points)) @ normal
    expected = 0.2 / np.sqrt(variance) * np.exp(-0.5 * (points[:, 3] - 6) ** 2 / variance)
    folded = rate(Sample(branch, background=0, elastic=0), points)
    np.testing.assert_allclose(folded, expected, atol=0.02 * expected.max())


def test_background_elastic_line_and_spurions():
    sample = Sample(NOTHING, background=0.5, elastic=20, spurions=[Spurion((1, 1, 3), 8, 1e5)])
    width = np.sqrt(SPECTROMETER.hkle_covariance(SPECTROMETER.angles([0.5, 0.5, 3, 0]))[0, 3, 3])
    rates = rate(sample, [[0.5, 0.5, 3, 0], [0.5, 0.5, 3, 8], [1, 1, 3, 8], [0.5, 0.5, 3, width]])
    np.testing.assert_allclose(rates[:3], [20.5, 0.5, 1e5 + 0.5])
    assert rates[3] == pytest.approx(0.5 + 20 * np.exp(-0.5), rel=0.1)


def test_the_detector_sees_the_actual_angles_not_the_setpoint():
    tas, detector = simulated_tas(NOTHING, background=0, spurions=[Spurion((1, 1, 3), 8, 1e3)])
    tas.move(1, 1, 3, 8)
    on_peak = detector.expected_rates()[0]
    assert on_peak > 500
    for motor in tas.real_positioners:
        motor.move(motor.position + 3)
        assert detector.expected_rates()[0] < 1e-3 * on_peak
        motor.move(motor.position - 3)


def test_counts_are_poisson_and_take_their_time(RE, documents):
    tas, detector = simulated_tas(lambda h, k, l, en: 2.0, background=1.0, elastic=0)
    detector.count_time.put(10)
    RE(bp.count([detector], 300))
    table, (counts, monitor) = documents.table(), detector.expected_rates()
    assert counts / monitor == pytest.approx(3 / 2000)
    for column, expected in (("detector_counts", 10 * counts), ("detector_monitor", 10 * monitor)):
        assert table[column].mean() == pytest.approx(expected, abs=4 * np.sqrt(expected / 300))
        assert table[column].var() == pytest.approx(expected, rel=0.3)
    assert tas.virtual_clock() == 3000


def test_the_preset_that_was_set_last_ends_the_count(instrument):
    tas, detector = instrument
    detector.monitor_preset.put(50_000)
    detector.beam = 0.5
    detector.trigger()
    assert detector.monitor.get() == 50_000
    assert tas.virtual_clock() == detector.elapsed.get() == pytest.approx(5e4 / detector.expected_rates()[1], rel=0.02)
    detector.count_time.put(3)
    detector.trigger()
    assert detector.elapsed.get() == 3


def test_a_thermometer_sets_the_temperature(instrument):
    tas, detector = instrument
    tas.move(0, 0, 3, 5.5)
    detector.thermometer = SimMotor(name="temperature", position=2)
    cold = detector.expected_rates()[0]
    detector.thermometer.move(300)
    assert detector.expected_rates()[0] > 2 * cold


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: simulated_tas("phonons"), "sample must be one of 'phonon'"),
        (lambda: simulated_tas(speedup=0), "speedup"),
        (lambda: simulated_tas(temperature=-1), "temperature"),
        (lambda: simulated_tas()[1].count_time.put(-1), "count_time must be above zero"),
        (lambda: simulated_tas(lambda h, k, l, en: h - 99)[1].trigger(), r"the model gave -9.* at \(h, k, l, en\)"),
        (lambda: AcousticPhonon(width=0), "width must be above zero"),
        (lambda: CrystalField(levels=[1, 2, 3]), "strengths must be 3"),
    ],
)
def test_bad_settings_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
