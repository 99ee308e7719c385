"""Spin waves as the simulator's sample, and as a model for the agents."""

import json

import numpy as np
import pandas as pd
import pytest
from bluesky.plan_stubs import mv

from bluesky_loggp import IPSURAgent, ModelAgent, SearchSpace, SpinWaves, open_catalog, qe_map, replay
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.analysis import FoldedModel
from bluesky_loggp.scattering.models import read_models, read_priors
from bluesky_loggp.space.slice_space import ExtraAxis
from bluesky_loggp.tas import Slice
from sim_devices import CrystalField, Modes, Sample, SimMotor, default_spectrometer, simulated_tas
from tests.scattering.examples import convolve, relative_error
from tests.scattering.spin_waves.magnets import MNF2, Z, rutile

SPECTROMETER = default_spectrometer(rutile().lattice)
CUT = {"origin": (0, 0, 1), "direction": (1, 1, 0), "q": (0.2, 0.5), "en": (2, 8)}
PRIORS = {"J1": -0.06, "J2": (0.2, 0.4), "D": -0.02, "width": 0.3, "temperature": 10}


def space(*extra):
    return SliceSpace(SPECTROMETER, Slice(**CUT), extra)


def test_the_simulator_and_the_agent_convolve_alike_along_a_field_and_a_temperature():
    model = rutile(fields={"field": Z})
    axes = space(ExtraAxis("field", 0, 6), ExtraAxis("temperature", 2, 60))
    ours, places = convolve(model, {"J1": -0.06, "J2": (0.2, 0.4), "D": -0.02, "width": 0.15}, axes, [0.3])
    angles = SPECTROMETER.angles(axes.hkle(places.x[:48]))
    true = [
        Sample(Modes(model, MNF2 | {"field": field}, width=0.15), kelvin, 0, 0).rate(SPECTROMETER, row)[0]
        for row, (*_, field, kelvin) in zip(angles, places.x, strict=False)
    ]
    assert relative_error(ours[:48], np.array(true)) < 0.03


def test_a_run_from_json_is_stored_and_replayed_with_its_field_axis(RE, catalog_path):
    model = rutile(fields={"field": Z})
    magnet = SimMotor(name="field", limits=(0, 6))
    tas, detector = simulated_tas(Modes(model, MNF2 | {"field": magnet}, strength=3, width=0.3))
    magnet.virtual_clock = tas.virtual_clock
    options = json.loads(json.dumps({"model": model.to_dict(), "priors": PRIORS}, sort_keys=True))
    catalog = open_catalog(catalog_path, RE)
    RE(qe_map([detector], tas, **CUT, extra_axes=[(magnet, 0, 4)], max_points=3, agent="model", agent_options=options))
    agent = replay(catalog[-1])
    assert agent.settings()["model"] == {"spin_waves": model.to_dict()}
    assert agent.space.names == ("q", "en", "field")
    assert len(agent.observations) == 3


def test_unstable_sets_have_no_probability_over_the_whole_range_of_the_field():
    model = rutile(fields={"field": Z})
    priors = read_priors({"J1": 0, "J2": 0.3, "D": (-0.05, 0.05)})
    [one] = read_models(model, priors, space(ExtraAxis("field", 0, 6)))
    assert one.priors.log_joint(np.array([[-0.02], [-0.005], [0.01]])).tolist() == [0, -np.inf, -np.inf]
    with pytest.raises(ValueError, match=r"stable for none of 1024 sets.*field = 30, the order is no minimum"):
        ModelAgent(space(ExtraAxis("field", 0, 60)), model=model, priors=priors | {"D": (-0.05, -0.01)})


def test_rivals_are_named_and_another_lattice_is_warned_of(caplog):
    plain = rutile(exchanges={"J2": 3.82})
    agent = ModelAgent(space(), model={"both": rutile(), "one": plain.to_dict()}, priors=PRIORS)
    assert SpinWaves.from_dict(agent.settings()["model"]["one"]).parameters == ("D", "J2")
    assert not caplog.text
    read_models(rutile(supercell=(1, 1, 2)), read_priors(PRIORS), space())
    assert "The model's lattice is [4.873, 4.873, 1.655" in caplog.text


def test_ip_sur_keeps_to_stable_sets():
    model = rutile()
    q, en = (axis.ravel() for axis in np.meshgrid([0.03, 0.06, 0.1], np.linspace(1, 4, 10)))
    table = pd.DataFrame({"h": q, "k": q, "l": 1.0, "en": en, "count_time": 10.0})
    sample = Sample(Modes(model, MNF2, width=0.3), elastic=0)
    rates = sample.rate(SPECTROMETER, SPECTROMETER.angles(table[["h", "k", "l", "en"]].to_numpy()))
    table["counts"] = np.random.default_rng(0).poisson(10 * rates)
    fixed = {name: value for name, value in PRIORS.items() if name != "D"} | {"J2": 0.3}
    folded = FoldedModel(table, model, spectrometer=SPECTROMETER, fixed=fixed, rays=256)
    bounds = {"D": (-0.06, 0.04)}
    prior = model.stable_priors(bounds | fixed)
    agent = IPSURAgent(SearchSpace(bounds), folded.outputs, observations=folded.counts, prior=prior)
    agent.call(folded, 9)
    assert (agent.observations.x <= 0).all()
    assert agent.posterior_samples(200).mean() == pytest.approx(-0.02, abs=0.01)


def test_the_simulator_takes_the_lattice_and_reads_a_positioner(RE):
    magnet = SimMotor(name="field")
    model = rutile(fields={"field": Z})
    tas, detector = simulated_tas(model, parameters=MNF2 | {"field": magnet}, background=0)
    assert tas.spectrometer.orientation.lattice.c == pytest.approx(3.31)
    RE(mv(tas, (0.5, 0.5, 1, model.modes((0.5, 0.5, 1), field=0, **MNF2)[0].min())))
    on_the_mode = detector.expected_rates()[0]
    RE(mv(magnet, 8))
    assert detector.expected_rates()[0] < on_the_mode / 2
    summed, _ = simulated_tas(CrystalField() + Modes(rutile(), MNF2))
    assert summed.spectrometer.orientation == tas.spectrometer.orientation


def test_the_simulator_takes_any_calculation_of_modes():
    class Level:
        def __init__(self, weight=1.0):
            self.weight = weight

        def modes(self, hkl):
            return np.full((len(hkl), 1), 4.0), np.full((len(hkl), 1), self.weight)

        def at_temperature(self, temperature):
            return Level(1 / (1 + temperature))

    points = np.array([(1, 1, 0, 4.1)])
    level = CrystalField(levels=[4.0], strengths=[3.0])
    assert Modes(Level(), strength=3)(points, 0) == pytest.approx(level(points, 0))
    assert Modes(Level(), strength=3)(points, 1) == pytest.approx(level(points, 1) / 2)
    with pytest.raises(ValueError, match="negative or not finite"):
        simulated_tas(Level(-1))
    with pytest.raises(ValueError, match="give a value for D, J1, J2"):
        simulated_tas(rutile())
    with pytest.raises(ValueError, match="not stable"):
        simulated_tas(rutile(), parameters=MNF2 | {"J2": -1})
    with pytest.raises(ValueError, match="only a calculation"):
        simulated_tas("phonon", parameters=MNF2)
