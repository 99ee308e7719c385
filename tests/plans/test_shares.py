import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from bluesky_loggp.plans.night.shares import Demand, next_turn, planned_times


def test_the_planned_times_are_those_that_a_solver_finds():
    demands = [Demand(1000, 0.4), Demand(2000, 0.1, priority=2), Demand(1500, 0.001), Demand(500, 0.5, most=3000)]
    used = np.array([demand.used for demand in demands])
    squares = np.array([(demand.priority * demand.error) ** 2 for demand in demands])
    best = minimize(
        lambda hours: squares @ (used / 3600 / hours),
        used / 3600 + 0.1,
        bounds=[(demand.used / 3600, demand.most / 3600) for demand in demands],
        constraints={"type": "eq", "fun": lambda hours: hours.sum() - 25_000 / 3600},
        tol=1e-12,
    )
    assert planned_times(demands, 20_000) == pytest.approx(3600 * best.x, rel=1e-3)


def test_a_priority_multiplies_the_time_and_an_unknown_error_counts_as_the_largest():
    demands = [Demand(100, 0.3), Demand(100, 0.3, priority=2), Demand(100, math.nan), Demand(100, 1e-6, least=1000)]
    assert planned_times(demands, 8600) == pytest.approx([2000, 4000, 2000, 1000])


def test_a_maps_least_time_comes_first_unless_that_is_a_detour():
    for changeover, first in [(20, 1), (900, 0)]:
        owed = Demand(1000, 0.01, changeover=changeover, least=5000, shortest_turn=600)
        assert next_turn([Demand(1000, 0.5, shortest_turn=600), owed], 20_000).number == first


def test_a_slow_changeover_is_made_once_or_not_at_all():
    def demands(changeover):
        return [Demand(1500, 0.2), Demand(1500, 0.3, changeover=changeover)]

    assert next_turn(demands(10), 20_000) == (1, 1510)
    assert next_turn(demands(1800), 20_000).number == 0
    assert next_turn([Demand(8500, 0.084), demands(1800)[1]], 13_000).seconds > 12_000
    assert planned_times(demands(1800), 2000) == pytest.approx([3500, 1500])


SECONDS = st.floats(0, 1e5)
DEMANDS = st.builds(
    lambda used, room, **others: Demand(used=used, most=used + room, **others),
    used=SECONDS,
    room=st.floats(60, 1e5) | st.just(math.inf),
    error=st.floats(0, 10) | st.just(math.nan),
    priority=st.floats(1e-3, 1e3),
    changeover=st.floats(0, 500),
    least=SECONDS,
    shortest_turn=st.floats(60, 1000),
)


@given(st.lists(DEMANDS, min_size=1, max_size=6), st.floats(600, 1e5))
def test_a_turn_is_worth_making_and_keeps_to_every_limit(demands, left):
    number, seconds = next_turn(demands, left)
    chosen = demands[number]
    assert chosen.changeover + 58 < seconds <= min(left, chosen.changeover + chosen.most - chosen.used) + 1e-6
    assert planned_times(demands, left).sum() <= sum(max(demand.used, 1) for demand in demands) + left + 1e-3
