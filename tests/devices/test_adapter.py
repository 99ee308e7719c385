from dataclasses import replace

import numpy as np
import pytest
from ophyd import Component, Device, Kind, PseudoPositioner, PseudoSingle, Signal, SoftPositioner
from ophyd.pseudopos import pseudo_position_argument, real_position_argument
from ophyd.sim import NullStatus, SynSignal

from bluesky_loggp import qe_map, replay
from bluesky_loggp.devices import TripleAxisAdapter
from bluesky_loggp.tas import AXES, UnreachableError
from sim_devices import default_spectrometer
from tests.helpers import SLICE

GEOMETRY = replace(default_spectrometer(), limits={})
START = dict(zip(AXES, GEOMETRY.angles([1.5, 1.5, 3, 5])[0], strict=True))
NAMES = ("qh", "qk", "ql", "hw")
DETECTOR = SynSignal(lambda: 3.0, name="counts")


class Theirs(PseudoPositioner):
    """A facility's positioner: other names, another order, and an axis more."""

    hw = Component(PseudoSingle)
    tilt = Component(PseudoSingle)
    qh = Component(PseudoSingle)
    qk = Component(PseudoSingle)
    ql = Component(PseudoSingle)
    mtt = Component(SoftPositioner, init_pos=START["a2"])
    sth = Component(SoftPositioner, init_pos=START["a3"])
    stt = Component(SoftPositioner, init_pos=START["a4"], limits=(-125, -72))
    att = Component(SoftPositioner, init_pos=START["a6"])
    arc = Component(SoftPositioner, init_pos=0.7)

    @pseudo_position_argument
    def forward(self, p):
        return self.RealPosition(*GEOMETRY.angles([p.qh, p.qk, p.ql, p.hw])[0, [1, 2, 3, 5]], p.tilt)

    @real_position_argument
    def inverse(self, r):
        h, k, l, en = GEOMETRY.points([0, r.mtt, r.sth, r.stt, 0, r.att])[0]
        return self.PseudoPosition(en, r.arc, h, k, l)


class Gateway(Device):
    """Another control system behind four values, which takes a dict."""

    h = Component(Signal, value=1.0)
    k = Component(Signal, value=1.0)
    l = Component(Signal, value=3.0)
    en = Component(Signal, value=5.0)

    def set(self, wanted):
        for axis, value in wanted.items():
            getattr(self, axis).put(value)
        return NullStatus()


@pytest.fixture
def theirs():
    return Theirs(name="theirs")


def adapt(theirs, spectrometer=GEOMETRY, **changes):
    motors = {"a2": theirs.mtt, "a3": theirs.sth, "a4": theirs.stt, "a6": theirs.att}
    return TripleAxisAdapter(theirs, **{"spectrometer": spectrometer, "axes": NAMES, "motors": motors, **changes})


def test_a_map_runs_on_a_pseudo_positioner_inside_its_motors_limits(RE, documents, theirs):
    RE(qe_map([DETECTOR], adapt(theirs), **SLICE, max_points=12, agent="random"))
    table = documents.table()
    assert (documents.stop["exit_status"], len(replay(documents).observations)) == ("success", 12)
    np.testing.assert_allclose(table[["theirs_qh", "theirs_hw"]], table[["target_q", "target_en"]], atol=1e-9)
    np.testing.assert_allclose(table[["q", "en"]], table[["target_q", "target_en"]], atol=1e-9)
    assert (table.theirs_tilt == 0.7).all()
    assert replay(documents).space.spectrometer.limits == {"a4": (-125, -72)}


def test_a_map_runs_on_any_device_inside_the_stated_limits(RE, documents):
    stated, gateway = replace(GEOMETRY, limits={"a4": (-125, -72)}), Gateway(name="sics")
    tas = TripleAxisAdapter(
        gateway, spectrometer=stated, setpoint=lambda h, k, l, en: {"h": h, "k": k, "l": l, "en": en}
    )
    RE(qe_map([DETECTOR], tas, **SLICE, max_points=12, agent="random"))
    visited = documents.table()[["sics_h", "sics_k", "sics_l", "sics_en"]]
    assert visited.sics_h.nunique() == 12
    assert stated.reachable(visited).all()
    for point in [(0, 0, 3, 5), (1, 0, 3, 5), (9, 9, 9, 5)]:
        with pytest.raises(UnreachableError):
            tas.set(point)
    assert gateway.h.get() == visited.sics_h.iloc[-1]


def test_geometries_that_disagree_are_refused_before_a_move(RE, theirs):
    before = theirs.real_position
    with pytest.raises(ValueError, match="for the same angles"):
        RE(qe_map([DETECTOR], adapt(theirs, replace(GEOMETRY, a3_zero=1.0)), **SLICE, max_points=2, agent="random"))
    assert theirs.real_position == before


def test_an_axis_that_is_not_read_is_refused_before_a_move(RE):
    gateway = Gateway(name="sics")
    gateway.k.kind = Kind.omitted
    with pytest.raises(ValueError, match="lacks sics_k"):
        RE(qe_map([DETECTOR], TripleAxisAdapter(gateway, spectrometer=GEOMETRY), **SLICE, max_points=2, agent="random"))
    assert gateway.h.get() == 1


def test_a_run_stages_and_stops_the_positioner(RE, theirs, monkeypatch):
    calls = []
    for method in ("stage", "stop", "unstage"):
        monkeypatch.setattr(theirs, method, lambda method=method, **_: calls.append(method))
    RE(qe_map([DETECTOR], adapt(theirs), **SLICE, max_points=1, agent="random"))
    assert calls == ["stage", "unstage", "stop"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"axes": ("h", "k", "l", "en")}, "has no axis 'h'"),
        ({"axes": ("qh", "qh", "ql", "hw")}, "four attributes"),
        ({"motors": {"stt": None}}, "must be one of 'a1'"),
        ({"motors": {"a4": "stt"}}, "no limits to read"),
        ({"spectrometer": {}}, "must be a Spectrometer"),
        ({"tolerance": (0.01, 0)}, "above zero"),
    ],
)
def test_bad_arguments_are_named(theirs, change, cause):
    with pytest.raises(ValueError, match=cause):
        adapt(theirs, **change)


def test_four_separate_axes_are_refused(theirs):
    with pytest.raises(ValueError, match="one by one"):
        TripleAxisAdapter([theirs.qh, theirs.qk, theirs.ql, theirs.hw], spectrometer=GEOMETRY)


def test_another_pseudo_axis_stays_where_its_motor_was_moved(theirs):
    tas = adapt(theirs)
    tas.set((1.5, 1.5, 3, 6))
    theirs.arc.move(1.2)
    tas.set((1.5, 1.5, 3, 7))
    assert theirs.arc.position == 1.2
