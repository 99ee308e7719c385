"""The alignment of a simulated crystal that really is turned, tilted or of another size."""

from dataclasses import replace

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted

from bluesky_loggp import Arcs, Spectrometer, align_crystal, fit_peaks
from bluesky_loggp.devices.adapter import TripleAxisAdapter
from bluesky_loggp.plans.alignment import AlignmentError
from sim_devices import default_spectrometer
from sim_devices.mounted import misaligned_tas
from tests.helpers import pause

QUICK = {"num": 13, "width": 2.4}


def crystal(**options):
    return misaligned_tas(lambda h, k, l, en: 0 * en, **options)


def worst_miss(tas, detector):
    """In degrees, between where the spectrometer would go for some points and where they really are."""
    sample = detector.sample
    true = replace(tas.spectrometer, orientation=sample.orientation, arcs=sample.arcs)
    points = [(1, 1, 3, 5), (2, 2, 0, 0), (0, 0, 2, 0)]
    return np.abs(tas.spectrometer.angles(points) - true.angles(points))[:, :6].max()


def test_two_peaks_give_the_orientation_and_the_lattice_and_the_documents_say_so(RE, documents):
    tas, detector = crystal(turn=0.7, strain=0.004)
    before = tas.spectrometer
    assert worst_miss(tas, detector) > 0.5
    uids = RE(align_crystal([detector], tas, [(2, 2, 0), (0, 0, 4)], two_theta=3, **QUICK, md={"sample": "SnTe"}))
    assert worst_miss(tas, detector) < 0.03
    assert tas.spectrometer.orientation.lattice.a == pytest.approx(6.3 * 1.004, abs=0.002)
    assert tas.position == pytest.approx((0, 0, 4, 0), abs=1e-6)

    start = documents.start
    assert start["scans"] == list(uids[:-1])
    assert {(each["alignment_id"], each["sample"]) for each in documents.of("start")} == {
        (start["alignment_id"], "SnTe")
    }
    assert Spectrometer.from_dict(start["spectrometer_before"]).orientation == before.orientation
    assert Spectrometer.from_dict(start["spectrometer_after"]).orientation == tas.spectrometer.orientation
    found = documents.table("reflections")
    true = replace(before, orientation=detector.sample.orientation).angles([(2, 2, 0, 0), (0, 0, 4, 0)])
    np.testing.assert_allclose(found[["a3", "a4"]], true[:, 2:4], atol=0.03)
    with pytest.raises(ValueError, match=f"Its scans are the runs {uids[0][:8]}"):
        fit_peaks(documents[documents.index(("start", start)) :])

    tas.a4.limits = (-130, -2)  # the motors' limits have not become the spectrometer's own
    assert tas.spectrometer.limits["a4"] == (-130, -2)


@pytest.mark.parametrize(
    ("turn", "options"),
    [(1.15, QUICK), (-2.6, {**QUICK, "search": 7}), (0.4, {"num": 13, "width": 9, "search": 0})],
    ids=["at the end", "outside", "between the points"],
)
def test_a_peak_that_the_first_scan_does_not_settle_is_scanned_again(RE, turn, options):
    tas, detector = crystal(turn=turn)
    assert len(RE(align_crystal([detector], tas, (2, 2, 0), monitor=2000, **options))) > 2
    assert worst_miss(tas, detector) < 0.02


def test_a_tilt_scan_levels_the_reflection(RE):
    usual = default_spectrometer()
    tilting = replace(usual, arcs=Arcs(), limits={**usual.limits, "gl": (-10, 10), "gu": (-10, 10)})
    tas, detector = crystal(turn=0.3, tilts=(0, -1.5), spectrometer=tilting)
    RE(align_crystal([detector], tas, (2, 2, 0), tilt=12, **QUICK))
    assert tas.spectrometer.arcs.level == pytest.approx((0, 1.5), abs=0.1)
    assert detector.expected_rates()[0] > 0.99 * 5000 * 3 / 2.662  # the top, in the flux at this wave number


def test_without_a_peak_nothing_changes_and_the_last_run_says_why(RE, documents):
    tas, detector = crystal(turn=20)
    before = tas.spectrometer
    with pytest.raises(AlignmentError, match=r"at \(2 2 0\), no peak is found between a3 = 56.01 and 60.01"):
        RE(align_crystal([detector], tas, (2, 2, 0), **QUICK, search=4))
    assert tas.spectrometer == before
    assert (documents.start["spectrometer_after"], documents.stop["exit_status"]) == (None, "fail")
    assert "no peak is found" in documents.stop["reason"]


@pytest.mark.parametrize("fault", ["two grains", "two crystals"])
def test_peaks_that_are_not_of_one_crystal_change_nothing(RE, fault):
    tas, detector = crystal(turn=0.6)
    before = tas.spectrometer
    one = detector.sample
    other = crystal(turn=-0.6)[1].sample

    class Both:
        def rate(self, spectrometer, angles, temperature):
            rates = [sample.rate(spectrometer, angles) for sample in (one, other)]
            return sum(rates) if fault == "two grains" else rates[int(angles[0, 2] < 0)]

    detector.sample = Both()
    with pytest.raises(AlignmentError, match="two peaks" if fault == "two grains" else "not of one crystal"):
        RE(align_crystal([detector], tas, [(2, 2, 0), (0, 0, 2)], num=17, width=3.2, tolerance=0.3))
    assert tas.spectrometer == before


def test_after_a_pause_it_goes_on_and_without_apply_it_only_records(RE, documents):
    tas, detector = crystal(turn=0.3)
    before = tas.spectrometer
    RE.subscribe(lambda _, event: event["seq_num"] == 6 and pause(RE), "event")
    with pytest.raises(RunEngineInterrupted):
        RE(align_crystal([detector], tas, (2, 2, 0), **QUICK, apply=False))
    tas.a4.move(-50)
    RE.resume()
    assert tas.spectrometer == before
    tas.spectrometer = Spectrometer.from_dict(documents.start["spectrometer_after"])
    assert worst_miss(tas, detector) < 0.02


@pytest.mark.parametrize(
    ("reflections", "options", "message"),
    [
        ([(2, 2, 0), (2, 0, 0)], {}, "out of the scattering plane"),
        ([(2, 2, 0), (3, 3, 2)], {"two_theta": 40}, r"the scan of a4 through \(3 3 2\) is out of reach"),
        ([], {}, "list of 1 to 20"),
        ((2, 2), {}, "3 finite numbers"),
        ((2, 2, 0), {"refine": True}, "give two_theta"),
        ((2, 2, 0), {"refine": ["d"], "two_theta": 3}, "a name in refine"),
        ((2, 2, 0), {"tilt": 5}, "has none"),
        ((2, 2, 0), {"num": 5}, "from 9 to"),
        ((2, 2, 0), {"search": 400}, "at most 90"),
    ],
)
def test_what_cannot_work_is_refused_before_any_motor_moves(RE, documents, instrument, reflections, options, message):
    tas, detector = instrument
    before = tas.real_position
    with pytest.raises(ValueError, match=message):
        RE(align_crystal([detector], tas, reflections, **options))
    assert (tas.real_position, documents) == (before, [])


def test_a_positioner_that_keeps_its_own_orientation_is_refused(RE, instrument):
    tas, detector = instrument
    with pytest.raises(ValueError, match="cannot be set from here"):
        RE(align_crystal([detector], TripleAxisAdapter(tas, spectrometer=tas.spectrometer), (2, 2, 0)))
