"""The fit of all counts at once, and its intervals when the model is wrong. No model here needs a convolution."""

import numpy as np
import pytest
from scipy import stats

from bluesky_loggp import SearchSpace
from bluesky_loggp.inference.model.at_once import fit_at_once, scatter_about
from bluesky_loggp.inference.model.cautions import on_parameters
from bluesky_loggp.inference.model.data import BackgroundShapes, FitData
from bluesky_loggp.inference.model.widening import LinearResponse
from bluesky_loggp.inference.observations import Observations
from bluesky_loggp.sampling import Priors, Samples
from bluesky_loggp.scattering.convolved import ConvolvedModel
from bluesky_loggp.scattering.models import read_models, read_priors
from bluesky_loggp.space.regions import Regions

SPACE = SearchSpace({"q": (0, 11), "en": (2, 6)})
SCANS = 12
X = np.array([(q, en) for q in range(SCANS) for en in np.linspace(2, 6, 17)])
SCAN = X[:, 0].astype(int)


def peak(q, en, centre):
    return np.exp(-0.5 * ((en - centre) / 0.4) ** 2) + 0 * q


def fitted(counts, joint=None, function=peak, **priors):
    seen = Observations.of(SPACE, [{"q": q, "en": en, "counts": n} for (q, en), n in zip(X, counts, strict=True)])
    nothing = np.zeros(len(X), dtype=bool)
    data = FitData.of(SPACE, seen, nothing, Regions(SPACE, None), BackgroundShapes(SPACE, False, X), None)
    [model] = read_models(function, read_priors({"centre": (2, 6), **priors}), SPACE)
    model.priors = Priors(model.priors, joint)
    return fit_at_once([ConvolvedModel(model, SPACE, X)], data, 0, 256)


def test_a_right_model_has_poissons_error():
    expected = 20 + 500 * peak(*X.T, 4.0)
    fit = fitted(np.random.default_rng(0).poisson(expected))
    slopes = (expected - 20) * (X[:, 1] - 4) / 0.4**2
    least = (slopes**2 / expected).sum() ** -0.5  # Cramer and Rao's
    assert (fit.scatter, fit.outliers) == (0, 0)
    assert (fit.best.data.weights == 1).all()
    assert fit.best.population.std[0] == pytest.approx(least, rel=0.2)
    assert fit.best.population.mean[0] == pytest.approx(4, abs=4 * least)


def test_scans_that_disagree_give_the_error_of_their_mean():
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        centres = rng.normal(4, 0.1, SCANS)
        fit = fitted(rng.poisson(20 + 500 * peak(*X.T, centres[SCAN])))
        x, _, weights = LinearResponse(fit.best).widened(SCAN).samples
        wide = Samples.of(x, weights=weights)
        error = centres.std(ddof=1) / np.sqrt(SCANS)
        assert fit.best.population.std[0] < error / 2
        assert wide.mean[0] == pytest.approx(centres.mean(), abs=error)
        ratios.append(wide.std[0] / error)
    assert np.mean(ratios) == pytest.approx(stats.t.ppf(0.975, SCANS - 1) / 1.96, abs=0.2)


def test_a_parameter_that_a_trend_in_the_intensity_can_mimic_is_widened_by_that_trend():
    def sloping(q, en, centre, falloff):
        return peak(q, en, centre) * np.exp(-falloff * q)

    absorbed = np.exp(-0.1 * X[:, 0])
    counts = np.random.default_rng(0).poisson(20 + 500 * sloping(*X.T, 4.0, 0.05) * absorbed)
    best = fitted(counts, function=sloping, falloff=(-1, 1)).best
    response = LinearResponse(best)
    assert best.population.mean[1] == pytest.approx(0.15, abs=0.01)
    assert response.widened(SCAN).samples.x[:, 1].std() < 0.01
    x = response.widened(SCAN, 0.1 * (X[:, :1] - 3)).samples.x
    assert x[:, 1].std() == pytest.approx(0.1, rel=0.3)
    assert x[:, 0].std() < 0.01


def test_one_huge_count_neither_moves_the_fit_nor_weakens_the_others():
    counts = np.random.default_rng(1).poisson(20 + 500 * peak(*X.T, 4.0))
    clean = fitted(counts).best.population
    counts[10] = 10**6
    fit = fitted(counts)
    assert (fit.scatter, fit.outliers) == (0, 1)
    assert fit.best.population.mean[0] == pytest.approx(clean.mean[0], abs=clean.std[0])


def test_the_response_to_a_shifted_model_is_that_shift():
    best = fitted(np.random.default_rng(2).poisson(20 + 500 * peak(*X.T, 4.0))).best
    change = 500 / 60 * (peak(*X.T, 4.01) - peak(*X.T, 4.0))
    assert LinearResponse(best).shift(change) == pytest.approx([-0.01], rel=0.3)


def test_a_prior_that_is_nearly_all_unstable_is_searched_and_its_edge_is_named():
    def stable(rows):
        return np.where((rows[:, 0] > 3.98) & (rows[:, 0] < 3.995), 0.0, -np.inf)

    population = fitted(np.random.default_rng(3).poisson(20 + 500 * peak(*X.T, 4.0)), stable).best.population
    assert population.x.min() > 3.98
    assert population.x.max() < 3.995
    assert "not stable" in on_parameters(population, population.priors)[0]


@pytest.mark.parametrize("share", [0, 0.05, 0.3])
def test_the_scatter_is_that_of_a_negative_binomial(share):
    rng = np.random.default_rng(0)
    expected = np.geomspace(0.2, 2000, 1000)
    for _ in range(10):
        factors = rng.gamma(share**-2, share**2, len(expected)) if share else 1
        assert scatter_about(rng.poisson(expected * factors), expected) == pytest.approx(share, rel=0.25)


def cautions(**columns):
    samples = Samples.of(np.column_stack(list(columns.values())), list(columns))
    return on_parameters(samples, Priors(dict.fromkeys(columns, (-10, 10))))


def test_parameters_that_are_open_entangled_or_at_an_end_are_named_and_no_others():
    a, b, c, noise = np.random.default_rng(0).standard_normal((4, 2000))
    assert cautions(a=a, b=a + b, c=c) == []
    assert cautions(a=a, b=np.linspace(-10, 10, 2000)) == [
        "The counts do not determine b. Its interval is mostly the prior"
    ]
    assert cautions(a=10 - np.abs(a)) == ["a lies against the end of its prior, 10. Widen that"]
    # No two of these three have a correlation above 0.71.
    [said] = cautions(a=a, b=b / 2, c=c, d=3 - a - b + 0.01 * noise)
    assert said == "The counts cannot tell a, b and d apart. What they fix best is a + 2 b + d = 3 ± 0.01"
