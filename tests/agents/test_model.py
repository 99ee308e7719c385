"""What the agent does, on a scan along one axis with models that need no folding."""

import contextlib
import json

import numpy as np
import pytest
from scipy import stats

from bluesky_loggp import ModelAgent, SearchSpace
from bluesky_loggp.agents import SliceSpace, make_agent
from bluesky_loggp.agents.checkpoints import load_checkpoint
from bluesky_loggp.agents.model import AsMeasured, Dispersion, ModelError
from bluesky_loggp.inference import PoorFitWarning
from bluesky_loggp.sampling import LogUniform
from bluesky_loggp.tas import Slice
from sim_devices import default_spectrometer
from tests.helpers import drive

SPACE = SearchSpace({"en": (0, 10)})
wrong_model = pytest.mark.filterwarnings("ignore::bluesky_loggp.inference.PoorFitWarning")


def peak(en, centre, sigma=0.4):
    return np.exp(-0.5 * np.minimum(((en - centre) / sigma) ** 2, 100))


def pair(en, centre, other):
    return peak(en, centre) + peak(en, other)


def shoulder(en, centre, share):
    return peak(en, centre) + share * peak(en, centre + 1.2)


def make(space=SPACE, **options):
    return ModelAgent(space, **{"model": peak, "priors": {"centre": (1, 9)}, **options})


def run(agent, rate, steps=200, seed=0):
    """Each measurement, with the reasons for it."""
    reasons = []

    def noting(unit):
        reasons.append(agent.explain())
        return rate(10 * unit[:, 0])

    return [point | why for point, why in zip(drive(agent, steps, noting, seed), reasons, strict=True)]


def share_of(rows, condition):
    return sum(row["count_time"] for row in rows if condition(row)) / sum(row["count_time"] for row in rows)


def test_it_maps_then_counts_on_the_flanks_and_stops_at_the_precision():
    agent = make(precision=0.0015)
    rows = run(agent, lambda en: 0.2 + 3 * peak(en, 4))
    assert {(row["agent"], row["phase"]) for row in rows[:25]} == {("loggp", "first points")}
    ours = [row for row in rows if row["phase"] == "model"]
    assert share_of(ours, lambda row: 0.3 < abs(row["en"] - 4) < 0.9) > 0.9
    assert share_of(rows[25:], lambda row: row["agent"] == "loggp") == pytest.approx(0.25, abs=0.08)
    assert len({frozenset(row) for row in rows}) == 1

    report = agent.report()
    fit = report.best.samples.summary()
    assert 0.0012 < fit["centre"]["std"] / 4 <= 0.0015
    for name, true in {"centre": 4, "scale": 3, "background": 0.2}.items():
        assert fit[name]["mean"] == pytest.approx(true, abs=3 * fit[name]["std"])
    assert f"centre = {report.best.samples.quoted('centre')}" in agent.stop_reason
    assert (report.misfit, report.signal_found, report.best.cautions) == (None, True, [])
    assert report.faintest_branch <= 0.5
    assert report.best.predict([4.0, 9.0])[0] == pytest.approx([3.2, 0.2], rel=0.15)


@pytest.mark.parametrize(("wanted", "place"), [("centre", 3), ("other", 7)])
def test_it_counts_for_the_parameters_that_were_chosen(wanted, place):
    agent = make(model=pair, priors={"centre": (1, 5), "other": (5, 9)}, parameters=[wanted], mapping_share=0)
    rows = run(agent, lambda en: 0.2 + 3 * pair(en, 3, 7), 40)[25:]
    assert share_of(rows, lambda row: abs(row["en"] - place) < 1.2) > 0.9


def test_where_moves_are_dear_it_moves_less():
    def rows(seconds_a_unit):
        space = SearchSpace(SPACE.bounds, move_time=lambda here, to: seconds_a_unit * np.abs(to - here)[:, 0])
        return run(make(space, mapping_share=0), lambda en: 5 + 50 * peak(en, 4), 40)[25:]

    free, dear = rows(0), rows(300)
    travel = [
        np.abs(np.diff([row["en"] for row in some])).sum() / sum(row["count_time"] for row in some)
        for some in (free, dear)
    ]
    assert travel[1] < 0.2 * travel[0]


@pytest.mark.parametrize(("share", "right"), [(0.0, "peak"), (0.06, "shoulder")])
def test_it_measures_where_models_differ_until_one_wins(share, right):
    agent = make(
        model=[shoulder, peak],
        priors={"centre": (1, 9), "share": (0, 0.3)},
        precision={"centre": 0.05},
        confidence=0.97,
        faintest_branch=None,
    )
    rows = run(agent, lambda en: 0.3 + 2 * shoulder(en, 4, share))
    report = agent.report()
    assert (report.best.name, next(iter(report.fits))) == (right, right)
    assert report.best.probability >= 0.97
    odds = report.fits["peak"].log_evidence - report.fits["shoulder"].log_evidence
    assert report.fits["peak"].probability == pytest.approx(1 / (1 + np.exp(-odds)))
    near_shoulder = share_of([row for row in rows if row["phase"] == "model"], lambda row: 4.9 < row["en"] < 5.9)
    assert near_shoulder > 0.3  # an even spread would give 0.1


@wrong_model
def test_a_peak_that_the_model_lacks_is_reported_and_mapped(caplog):
    agent = make(precision=0.01)
    rows = run(agent, lambda en: 0.2 + 3 * peak(en, 4) + 1.5 * peak(en, 8), 55)
    report = agent.report()
    assert len(rows) == 55
    assert 7 < report.misfit.box["en"][0] <= report.misfit.box["en"][1] < 9
    assert "MISFIT" in str(report)
    assert "a branch or a spurion" in rows[-1]["misfit"]
    assert caplog.text.count("the model 'peak' does not fit") == 1
    assert share_of(rows[30:], lambda row: row["agent"] == "loggp") > 0.6

    masked = make(precision=0.01, mask={"en": (6.5, 9.5)})
    masked.ingest(rows)
    assert masked.report().misfit is None
    assert masked.report().points == sum(not 6.5 <= row["en"] <= 9.5 for row in rows)


@wrong_model
def test_it_does_not_stop_before_a_faint_peak_would_have_shown():
    def rate(en):
        return 1 + 4 * peak(en, 4) + 0.8 * peak(en, 8)

    hasty, careful = (make(precision=0.02, faintest_branch=share) for share in (None, 0.2))
    run(hasty, rate)
    rows = run(careful, rate, 60)
    assert hasty.stop_reason.startswith("the precision is reached")
    assert hasty.report().faintest_branch > 0.2
    assert "misfit check" in {row["phase"] for row in rows}
    assert careful.report().misfit is not None


def test_without_a_signal_it_never_hands_over():
    agent = make(precision=0.9)
    assert [row["agent"] for row in run(agent, lambda en: 0.5 + 0 * en, 45)] == ["loggp"] * 45
    assert "NO SIGNAL" in str(agent.report())


@wrong_model
def test_a_fit_that_settled_on_the_wrong_peak_finds_the_right_one():
    agent, rng = make(), np.random.default_rng(0)
    for places in (np.linspace(0, 6, 25), np.linspace(10, 6, 30)):
        for en in places:
            agent.ingest([{"en": en, "counts": rng.poisson(5 + 40 * peak(en, 3) + 200 * peak(en, 8))}])
        assert agent.report().best.samples.mean[0] == pytest.approx(places[12], abs=0.4)


@pytest.mark.parametrize("place", [10, 39])
@wrong_model
def test_a_spurion_of_a_million_is_reported_and_leaves_the_fit_alone(place):
    en, agent = np.random.default_rng(0).permutation(np.linspace(0, 10, 39)), make()
    points = [{"en": x, "counts": 10 + 100 * peak(x, 4)} for x in en]
    points.insert(place, {"en": 8.1, "counts": 1e6})
    agent.ingest(points[:30])
    agent.ingest(points[30:])
    report = agent.report()
    assert report.misfit.box["en"] == pytest.approx((8.1, 8.1), abs=0.3)
    assert report.best.samples.mean == pytest.approx([4, 100 / 60, 10 / 60], rel=0.1)
    assert "1 lay far from all that was expected" in str(report)


@wrong_model
def test_a_sloping_background_is_a_misfit_unless_it_is_allowed():
    en = np.linspace(0, 10, 60)
    counts = np.random.default_rng(0).poisson(60 * (2 - 0.17 * en + 3 * peak(en, 4)))
    flat, sloping = make(), make(background="sloping")
    for agent in (flat, sloping):
        agent.ingest({"en": x, "counts": n} for x, n in zip(en, counts, strict=True))
    assert (flat.report().misfit is None, sloping.report().misfit is None) == (False, True)
    assert sloping.report().best.samples.mean == pytest.approx([4, 3, 1.15], rel=0.06)


def test_a_value_beyond_its_prior_is_pointed_out():
    agent = make(priors={"centre": (1, 3.9)})
    agent.ingest({"en": en, "counts": 10 + 300 * peak(en, 4)} for en in np.linspace(0, 10, 40))
    assert "centre lies against the end of its prior, 3.9" in str(agent.report())


def test_a_batch_allows_for_its_own_points_and_a_report_changes_nothing():
    options = {"model": pair, "priors": {"centre": (1, 5), "other": (5, 9)}, "mapping_share": 0}
    agent, watched = make(**options), make(**options)
    for number, row in enumerate(run(agent, lambda en: 0.2 + 3 * pair(en, 3, 7), 25)):
        watched.ingest([row])
        if number % 12 == 0:
            watched.report(100)
    batch = agent.suggest(6)
    assert batch == watched.suggest(6)
    assert 2 <= sum(point["en"] < 5 for point in batch) <= 4


def test_a_checkpoint_asks_for_the_model_again(tmp_path):
    agent = make(priors={"centre": stats.norm(4, 1), "sigma": LogUniform(0.1, 1)}, absolute_precision={"sigma": 1e-3})
    run(agent, lambda en: 0.2 + 3 * peak(en, 4), 28)
    agent.checkpoint_path = tmp_path / "agent.json"
    agent.checkpoint()
    with pytest.raises(ValueError, match=r"peak.*model=\.\.\., priors=\.\.\."):
        load_checkpoint(agent.checkpoint_path)
    with pytest.raises(ValueError, match="code of your own"):
        make_agent("model", SPACE, **json.loads(json.dumps(agent.settings())))
    priors = agent.settings()["priors"] | {"centre": stats.norm(4, 1)}
    assert load_checkpoint(agent.checkpoint_path, model=peak, priors=priors).suggest(2) == agent.suggest(2)


def raising(values):
    raise ZeroDivisionError("the matrix is singular")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (raising, r"raised ZeroDivisionError \(the matrix is singular\)"),
        (lambda values: values * np.nan, r"gave the intensity nan at en = [\d.]+,"),
        (lambda values: values - 2, r"gave the intensity -[\d.]+ at en = [\d.]+,"),
        (lambda values: values[:-1], "gave an intensity of shape"),
        (lambda values: None, "raised TypeError .it must return real numbers."),
    ],
)
def test_a_model_that_goes_wrong_is_named_with_its_parameters_and_nothing_is_lost(spoil, words):
    broken = [3.999, 4.001]

    def fragile(en, centre, sigma):
        values = peak(en, centre, sigma)
        return spoil(values) if np.any((broken[0] < centre) & (centre < broken[1])) else values

    options = {"model": {"mine": fragile}, "priors": {"centre": (1, 9), "sigma": 0.4}}
    agent, sound = make(**options), make(priors=options["priors"])
    for one in (agent, sound):
        one.ingest({"en": en, "counts": 10 + 300 * peak(en, 4)} for en in np.linspace(0, 10, 40))
    with pytest.raises(ModelError, match=rf"the model 'mine' {words}.* for centre = [34]\.\d+, sigma = 0.4") as caught:
        agent.suggest(2)
    assert broken[0] < caught.value.parameters["centre"] < broken[1]
    assert (len(agent.observations), len(agent.pending)) == (40, 0)

    broken[:] = 8, 9
    with pytest.raises(ModelError, match=words):  # over a good part of the prior, it shows at once
        make(**options)
    broken[:] = 0, 0
    assert agent.suggest(2) == sound.suggest(2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "magnon"}, "a model's name must be one of 'antiferromagnet'"),
        ({"model": 3}, r"must be a function of \(en\)"),
        ({"model": []}, "give 1 to 8 models"),
        ({"model": [peak, peak]}, "a name of its own"),
        ({"model": {"n.n.": peak}}, "no . or / in a model's name"),
        ({"model": "ferromagnet"}, "needs a spectrometer's slice"),
        ({"model": lambda en, centre: 0 * en}, "gives no intensity"),
        ({"model": lambda en, centre: np.add(en, 1, out=en)}, "read-only"),
        ({"priors": None}, "its parameter centre has no prior"),
        ({"priors": {"centre": 4}}, "has 0 free parameters"),
        ({"priors": {"centre": (9, 1)}}, "the range of centre is empty"),
        ({"priors": {"centre": (1, 9), "sigam": 1}}, "priors has sigam, which no model takes"),
        ({"priors": {"centre": (1, 9), "scale": (1, 2)}}, "fits the scale itself"),
        ({"priors": {"centre": (1, 9), "Centre": 1}}, "differ by more than their case"),
        ({"parameters": ["sigma"]}, "each of parameters must be one of 'centre'"),
        ({"parameters": "centre"}, "parameters must be a list"),
        ({"precision": 1}, "such as 0.01 for 1%"),
        ({"precision": {"J": 0.01}}, "a parameter in precision must be one of"),
        ({"absolute_precision": 0.1}, "must map parameters to numbers"),
        ({"confidence": 95}, "confidence is a model's probability"),
        ({"mapping_share": 25}, "mapping_share is a share"),
        ({"faintest_branch": 0}, "faintest_branch must be above zero"),
        ({"background": 0.3}, "background must be one of 'flat', 'sloping'"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, words):
    with pytest.raises(ValueError, match=words):
        make(**options)


def test_bad_dispersions_and_requests_are_refused_with_their_cause():
    space = SliceSpace(default_spectrometer(), Slice((0, 0, 2.5), (1, 1, 0), 0.5, en=(2, 10)))
    for function, words in (
        (lambda h, k, l, centre: centre + h, r"must return \(energy, weight\)"),
        (lambda h, k, l, centre: (centre - 2 + 0 * h, 1), "gave the energy -.* at h = "),
    ):
        with pytest.raises(ModelError, match=words):
            make(space, model=Dispersion(function))
    with pytest.raises(ValueError, match="width cannot be negative"):
        make(space, model="level", priors={"energy": (3, 9), "width": (-1, 1)})
    agent = make(space, model=AsMeasured(peak))
    with pytest.raises(ValueError, match="nothing to fit yet"):
        agent.report()
    with pytest.raises(ValueError, match="at most 200 suggestions"):
        agent.suggest(201)


@pytest.mark.parametrize("ripple", [0.0, 0.05])
def test_a_fit_that_is_slightly_wrong_everywhere_is_no_misfit_but_is_said_to_be_poor(ripple, caplog):
    en = np.linspace(0, 10, 60)
    counts = np.random.default_rng(0).poisson((2000 + 6000 * peak(en, 4)) * (1 + ripple * np.sin(7 * en)))
    agent = make(precision=0.05, faintest_branch=None, first_points=5)
    agent.ingest({"en": x, "counts": n} for x, n in zip(en, counts, strict=True))
    assert agent.suggest(1) == []
    assert ("the fit is poor" in agent.stop_reason) == ("the fit is poor" in caplog.text) == bool(ripple)
    with pytest.warns(PoorFitWarning, match="the model 'peak' fits poorly") if ripple else contextlib.nullcontext():
        report = agent.report()
    fitted = 60 * report.best.predict(en)[0]
    assert report.best.goodness.deviance == pytest.approx(((counts - fitted) ** 2 / fitted).sum(), rel=0.05)
    assert report.best.goodness.expected == pytest.approx(57)
    assert (report.misfit, "POOR FIT" in str(report)) == (None, bool(ripple))
