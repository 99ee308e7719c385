import numpy as np

from bluesky_loggp import Mirror, earlier_points, fit_map, qe_map, replay
from sim_devices import polarised_tas
from tests.helpers import SLICE


def test_a_runs_symmetry_and_channels_reach_its_fitted_map_and_a_warm_start(RE, documents):
    tas, detector, flipper = polarised_tas()
    options = {"symmetry": Mirror(q=1.0), "first_points": 12}
    RE(qe_map([detector], tas, **SLICE, channels=(flipper, [0, 1]), max_points=10, agent_options=options))
    rate, agent = fit_map(documents).dataset(5)["rate"], replay(documents)
    assert rate.shape == (5, 5, 2)
    np.testing.assert_allclose(rate.sel(q=1.5, en=2), agent.predict([[0.5, 2, 0], [0.5, 2, 1]])[0], rtol=1e-6)
    points = earlier_points(documents, agent.space).points
    assert [point["flipper"] for point in points] == list(documents.table().flipper)
