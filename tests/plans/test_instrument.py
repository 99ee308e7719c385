"""Masks, spurions, arcs and the instrument's efficiency, through a RunEngine."""

from dataclasses import replace

import numpy as np
import pytest
from bluesky.plan_stubs import mv
from ophyd_async.core import set_mock_value

from bluesky_loggp import Arcs, Optics, TiltingTripleAxis, TripleAxis, export_run, qe_map, read_scans, replay
from bluesky_loggp.devices.asynchronous import AsyncTripleAxis
from bluesky_loggp.tas import UnreachableError
from sim_devices import default_spectrometer, simulated_tas
from tests.helpers import SLICE
from tests.tas.test_resolution import SIZES

USUAL = default_spectrometer()
TILTING = replace(USUAL, arcs=Arcs(level=(1, -2)), limits={**USUAL.limits, "gl": (-8, 8), "gu": (-8, 8)})


@pytest.mark.parametrize("agent", ["loggp", "published", "grid", "random", "bayes_risk"])
def test_no_agent_counts_in_a_mask_in_angles(RE, documents, instrument, agent):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SLICE, max_points=12, agent=agent, mask={"a4": (-75, -60)}))
    a4 = documents.table()["tas_a4"]
    assert len(a4) >= 5
    assert not a4.between(-75, -60).any()
    assert replay(documents).settings()["mask"] == [{"a4": [-75, -60]}]


def test_a_run_with_a_function_for_its_mask_resumes_with_its_other_options(RE, documents, instrument):
    tas, detector = instrument

    def low(h, en):
        return en < 4 + 3 * h

    RE(qe_map([detector], tas, **SLICE, max_points=6, mask=low, agent_options={"max_count_time": 7}))
    first = list(documents)
    with pytest.raises(ValueError, match="Give the whole mask again"):
        RE(qe_map([detector], tas, resume=first, max_points=9))
    RE(qe_map([detector], tas, resume=first, max_points=9, mask=low))
    table = documents.table()
    assert (len(table), table["count_time"].max()) == (3, 7)
    assert not low(table["q"], table["en"]).any()


def test_a_mask_that_is_wrong_or_given_twice_moves_nothing(RE, documents, instrument):
    tas, detector = instrument
    for keywords, message in [
        ({"mask": {"a4": (60, 75)}}, "covers nothing"),
        ({"mask": {"q": (0, 1)}, "agent_options": {"mask": {"q": (1, 2)}}}, "give the mask once"),
    ]:
        with pytest.raises(ValueError, match=message):
            RE(qe_map([detector], tas, **SLICE, max_points=3, **keywords))
    assert not documents


def test_the_dry_run_lists_the_spurions_and_the_optics(RE, capsys):
    optics = Optics(**SIZES, radii=(None, 110, "optimal", None))
    tas, detector = simulated_tas(spectrometer=replace(USUAL, optics=optics, powders="Al"))
    RE(qe_map([detector], tas, **SLICE | {"en": (2, 20)}, hours=1, dry_run=True))
    printed = capsys.readouterr().out
    for words in ("Popovici", "radii flat, 110, optimal, flat", "only surveyed", "higher order 2 ki = 3 kf: q "):
        assert words in printed
    assert "powder line Al (1 1 1) at kf" in printed
    assert "Currat-Axe peak of (1 1 3) through the monochromator" in printed
    assert "Cu" not in printed.replace("Currat", "")


def test_arcs_map_a_slice_that_leaves_the_plane(RE, documents, tmp_path):
    tas, detector = simulated_tas(lambda h, k, l, en: 100 * (h - k) ** 2, spectrometer=TILTING, background=0, elastic=0)
    cut = {"origin": (1, 1, 3), "direction": (1, -1, 0), "q": (-0.6, 0.6), "en": (3, 6)}
    RE(qe_map([detector], tas, **cut, max_points=15, agent="random"))
    table = documents.table()
    np.testing.assert_allclose(table["tas_h"] - table["tas_k"], 2 * table["target_q"], atol=1e-6)
    assert 4 < table[["tas_gl", "tas_gu"]].abs().max(axis=None) <= 8
    assert np.corrcoef(table["counts"], table["q"] ** 2)[0, 1] > 0.95
    assert replay(documents).space.spectrometer.arcs == TILTING.arcs
    np.testing.assert_allclose(read_scans(export_run(documents, tmp_path / "run.csv"))["h"], table["tas_h"])

    before = tas.real_position
    with pytest.raises(UnreachableError, match=r"g[lu] would be at"):
        RE(mv(tas, (1.6, 0.4, 3, 4)))
    assert tas.real_position == before


def test_a_device_and_its_spectrometer_must_agree_on_the_arcs():
    with pytest.raises(ValueError, match="Use a TiltingTripleAxis"):
        TripleAxis("X:", spectrometer=TILTING, name="tas")
    with pytest.raises(ValueError, match="needs arcs="):
        TiltingTripleAxis("X:", spectrometer=USUAL, name="tas")


def test_the_asynchronous_device_reads_its_arcs(RE):
    from bluesky.run_engine import call_in_bluesky_event_loop

    tas = AsyncTripleAxis("X:", spectrometer=TILTING, name="tas")
    point = [1.1, 0.9, 3, 4]

    async def read():
        await tas.connect(mock=True)
        for axis, angle in zip(TILTING.axes, TILTING.angles(point)[0], strict=True):
            set_mock_value(getattr(tas, axis).user_readback, angle)
        return [await axis.get_value() for axis in tas.pseudo_positioners]

    np.testing.assert_allclose(call_in_bluesky_event_loop(read()), point, atol=1e-9)
    assert tas.angle_fields[-2:] == ["tas-gl", "tas-gu"]
