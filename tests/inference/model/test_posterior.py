"""The posterior and the evidence, against quadrature."""

import numpy as np
import pytest
from scipy.special import gammaln, logsumexp

from bluesky_loggp import ModelAgent, SearchSpace
from tests.inference.model.examples import X, on_a_grid, peak


@pytest.mark.parametrize("batch", [40, 1])
def test_the_posterior_and_the_evidence_match_quadrature(batch):
    rng = np.random.default_rng(1)
    x = rng.permutation(X)
    counts = rng.poisson(5 * (4 * peak(x, 0.4) + 0.5))
    agent = ModelAgent(SearchSpace({"x": (0, 1)}), 5, model=peak, priors={"centre": (0.1, 0.9)}, first_points=10)
    points = [{"x": place, "counts": count} for place, count in zip(x, counts, strict=True)]
    for start in range(0, 40, batch):
        agent.ingest(points[start : start + batch])
    fit = agent.report(2000).best

    means = np.full(2, 10 * (counts[: max(batch, 9)].max() + 1) / 5)  # ten times the brightest of the first fit
    centres, scales, backgrounds = np.linspace(0.36, 0.44, 41), np.linspace(2, 6, 40), np.linspace(0.2, 0.9, 30)
    logs = np.array([on_a_grid(peak(x, c), counts, 5, means, scales, backgrounds) for c in centres])
    logs += np.log(0.002 / 0.8) - gammaln(counts + 1).sum()
    assert fit.log_evidence == pytest.approx(logsumexp(logs), abs=0.3)
    weights = np.exp(logs - logsumexp(logs))
    for axis, (name, values) in enumerate({"centre": centres, "scale": scales, "background": backgrounds}.items()):
        marginal = weights.sum(axis=tuple({0, 1, 2} - {axis}))
        std = np.sqrt(marginal @ (values - marginal @ values) ** 2)
        assert fit.samples.summary()[name]["mean"] == pytest.approx(marginal @ values, abs=0.12 * std)
        assert fit.samples.summary()[name]["std"] == pytest.approx(std, rel=0.08)
