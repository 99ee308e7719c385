"""What a report says of each kind of run."""

import copy
import re

import numpy as np
import pytest
from bluesky import RunEngine, plans
from ophyd.sim import det, motor

from bluesky_loggp import ModelAgent, const_q, fit_peaks, qe_map, replay, write_report
from bluesky_loggp.agents.registry import describe_agent
from bluesky_loggp.analysis import fit_map
from bluesky_loggp.analysis.precision import error_histories
from bluesky_loggp.plots.report import cuts, maps, writing
from bluesky_loggp.plots.report.progress import precision
from bluesky_loggp.plots.report.subject import Subject
from bluesky_loggp.runs import RunRecord
from bluesky_loggp.runs.chains import Chain
from bluesky_loggp.scattering import AsMeasured
from sim_devices import CrystalField, polarised_tas, simulated_tas
from sim_devices.motor import SimMotor
from tests.helpers import ROOT, SLICE, Documents
from tests.plots.report.reading import HOSTILE

SCAN = {"origin": (0.7, 0.7, 3), "en": (2, 6)}


def stored(name):
    return ROOT / "tests" / "runs" / f"format_{name}.jsonl"


@pytest.fixture(scope="module")
def chain(loop):
    """The documents of a scan by the default agent, and of its resumption."""
    tas, detector = simulated_tas("phonon", seed=0)
    engine = RunEngine(loop=loop, context_managers=[])
    first = Documents()
    second = Documents()
    options = {"first_points": 10, "max_count_time": 20}
    engine(qe_map([detector], tas, **SCAN, max_points=24, agent_options=options, md={"title": HOSTILE}), first)
    engine(qe_map([detector], tas, resume=first, max_points=50), second)
    return first, second


@pytest.fixture
def no_results(monkeypatch):
    """For tests of the rest of the page."""
    monkeypatch.setattr("bluesky_loggp.plots.report.page._sections_of_results", lambda _: [])


def test_a_chain_is_reported_whole(chain, report):
    first, second = chain
    page = report([first, second], precision=0.5)
    assert "The run finished: the 50 points are measured. Points 50 " in page.top
    assert all(run.start["uid"][:8] in page.sections["Where the time went"] for run in chain)
    error = second.table("decisions").precision.iloc[-1]
    assert f"The error of the map is {float(f'{100 * error:.2g}'):g}% of its signal" in page.sections["Precision"]
    assert "50% (asked for) Nothing: it is reached" in page.sections["Precision"]
    centre = float(re.search(r"Area ([\d.]+) ±", page.sections["Peaks"])[1])
    assert centre == pytest.approx(3.2, abs=0.2)
    assert "Cooper-Nathans; collimation 40-40-40-80" in page.sections["The instrument"]
    assert "max_count_time 20 " in page.sections["Settings"]


def test_the_forecast_is_on_the_page(chain):
    records = [RunRecord.read(copy.deepcopy(run)) for run in chain]
    for row in (row for record in records for row in record.rows("decisions")):
        row["beam_time"] *= 3600 / chain[1].table("decisions").beam_time.iloc[-1]
        row["precision"] = 0.1 * (max(row["beam_time"], 1) / 3600) ** -0.5
    table = next(block for block in precision(Subject(Chain(records), 0.01)) if block.kind == "table")
    outlooks = dict(map(tuple, table.rows))
    assert outlooks["5% (half)"].startswith("About 3.0 h, and probably from ")
    assert "too far to forecast" in outlooks["1% (asked for)"]
    texts = [block.text for block in precision(Subject(Chain(records), 3.0)) if block.kind == "paragraph"]
    assert "The precision 3 is not used: here it is a share, such as 0.03 for 3%." in texts


def test_no_forecast_reaches_across_a_change_of_range(chain):
    first, second = (RunRecord.read(copy.deepcopy(run)) for run in chain)
    assert error_histories([first, second])[0].since == 0
    second.description["space"]["axes"][0]["high"] += 1
    assert error_histories([first, second])[0].since == second.description["parent"]["beam_time"]


def test_a_run_says_which_relatives_are_not_on_its_page(chain, report):
    assert f"It resumes run {chain[0].start['uid'][:8]}, which was not found" in report(chain[1]).top


def test_users_text_stays_text_and_a_later_run_is_named(chain, report, no_results):
    page = report([chain[1], chain[0]])
    assert page.top.startswith(HOSTILE)
    assert not {"script", "img"} & {tag for tag, _ in page.tags}
    assert f"It was resumed by {chain[1].start['uid'][:8]}" in page.top


def test_a_run_without_an_end_is_judged_by_its_silence(chain, report, no_results, monkeypatch):
    assert "The run seems to be running." in report(chain[0][:-1]).top
    monkeypatch.setattr("time.time", lambda: chain[0].stop["time"] + 7200)
    assert "has fallen silent: it was killed, it is paused, or it hangs" in report(chain[0][:-1]).top


def test_a_run_that_was_killed_while_it_stored_its_past_shows_its_parents_points(chain, report, no_results):
    assert "Points 24 " in report([chain[0], chain[1][:5]]).top


def test_an_empty_run(chain, report):
    page = report(chain[0][:1])
    assert "Nothing usable has been counted" in page.sections["Results"]
    assert "No time has been used yet" in page.text


@pytest.mark.parametrize(
    ("name", "section", "words"),
    [
        ("1", "Where the time went", "Format version 1 does not record pauses"),
        ("2", "Faults", "Faults: 4."),
        ("2_model", "The fit", "too few points"),
        ("2_bayes_risk", "The quantity", "On the estimate: not all of the first points are measured"),
        ("2_ip_sur", "The posterior", "from 3 calls"),
    ],
)
def test_stored_formats(report, name, section, words):
    assert words in report(stored(name)).sections[section]


def test_a_part_that_fails_costs_nothing_else(report, monkeypatch, caplog):
    monkeypatch.setattr(maps, "plot_map", lambda *_, **__: 1 / 0)
    page = report(stored("2_loggp"), whole=False)
    assert "This page lacks the map, because of an error. ZeroDivisionError" in page.top
    assert "the report lacks the map" in caplog.text
    assert "The map fits the counts" in page.sections["Spurions and doubts"]


def test_cuts_hold_counts_and_go_through_each_part_of_the_map(phonon_run):
    fitted = fit_map(phonon_run)
    places = list(cuts.choose_cuts(fitted, 2))
    unit = fitted.space.to_unit(fitted.rate_map.observations.x)
    for along, centre, reach in places:
        assert (np.abs(unit - fitted.space.to_unit(centre))[:, 1 - along] <= reach).sum() >= 3
    quarters = [min(int(2 * place.centre[0]), 3) for place in places if place.along == 1]
    assert len(set(quarters)) == len(quarters) >= 2


def test_four_axes_with_channels_and_what_was_assumed(RE, documents, report):
    tas, detector, flipper = polarised_tas()
    temperature = SimMotor(name="temperature", limits=(0, 300), egu="K")
    extra = {"extra_axes": [(temperature, 10, 200)], "channels": (flipper, [0, 1])}
    RE(qe_map([detector], tas, **SLICE, **extra, max_points=12, agent="random"))
    documents.start["loggp"]["space"]["spectrometer"]["assumed"] = ["analyser_mosaic = 30.0"]
    page = report(documents)
    assert "temperature from 10 to 200; flipper = 0 or 1" in page.top
    assert sum(caption.startswith("The map at temperature = ") for caption in page.pictures) == 8
    assert "ASSUMED, since no file says: analyser_mosaic = 30.0" in page.top


def test_a_model_of_the_users_own_is_fitted_if_it_is_given_again(RE, documents, report):
    @AsMeasured
    def peak(en, centre):
        return np.exp(-0.5 * ((en - centre) / 0.5) ** 2)

    tas, detector = simulated_tas(lambda h, k, l, en: 20 * np.exp(-0.5 * ((en - 4) / 0.3) ** 2))
    options = {"model": peak, "priors": {"centre": (3, 5)}, "first_points": 14}
    RE(qe_map([detector], tas, **SCAN, max_points=18, agent="model", agent_options=options))
    for given, words in (({}, "the user's own code"), ({"model": peak}, "95% interval")):
        text = report(documents, **given).sections["The fit"]
        assert words in text
        assert float(re.search(r"centre ([\d.]+) ±", text)[1]) == pytest.approx(4, abs=0.1)


def test_a_model_in_q_and_e_is_fitted_and_drawn(RE, documents, report):
    tas, detector = simulated_tas(CrystalField(levels=[4.0], strengths=[4.0]))
    options = {"model": "level", "priors": {"energy": (3, 5), "width": (0, 1)}, "first_points": 16}
    RE(qe_map([detector], tas, **SCAN, max_points=16, agent="random"))
    documents.start["loggp"]["agent"] = describe_agent(ModelAgent(replay(documents).space, **options))
    page = report(documents)
    assert float(re.search(r"energy ([\d.]+) ±", page.sections["The fit"])[1]) == pytest.approx(4, abs=0.1)
    assert "The counts, the fitted model and the residuals." in page.pictures


def test_an_ordinary_scan_has_the_peak_of_fit_peaks(RE, documents, instrument, report):
    tas, detector = instrument
    RE(const_q([detector], tas, (0.7, 0.7, 3), (1.6, 5.2), 13, count_time=60))
    centre = float(re.search(r"Area ([\d.]+) ±", report(documents).sections["Peaks"])[1])
    assert centre == pytest.approx(fit_peaks(documents).centre[0], abs=0.01)


def test_readings_that_are_no_counts_are_drawn_and_not_fitted(RE, documents, report):
    RE(plans.scan([det], motor, -1, 1, 3))
    page = report(documents)
    assert "Peaks" not in page.sections
    assert page.pictures == ["The readings of det against motor. They are no counts, so nothing is fitted."]


@pytest.mark.parametrize(
    ("run", "name", "options", "cause"),
    [
        (stored(1), "report.csv", {}, "must end in .html"),
        (stored(1), "absent/report.html", {}, "cannot be written"),
        (stored(1), "report.html", {"precision": -1}, "precision must be above zero"),
        (stored(1), "report.html", {"refresh": 0}, "refresh must be above zero"),
        ([], "report.html", {}, "no run was given"),
        ([("stop", {})], "report.html", {}, "no start document"),
        ("abcdef12", "report.html", {}, "was not found"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(tmp_path, run, name, options, cause):
    with pytest.raises(ValueError, match=cause):
        write_report(run, tmp_path / name, **options)
    assert list(tmp_path.iterdir()) == []


def test_a_reader_keeps_a_whole_page_while_it_is_replaced(tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("old")
    with path.open() as reader:
        writing.replace_file(path, b"new")
        assert (reader.read(), path.read_text()) == ("old", "new")

    def fill_the_disk(unfinished, content):
        unfinished.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(type(path), "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        writing.replace_file(path, b"newer")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("report.html", "new")]
