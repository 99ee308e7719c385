"""Forecasts against closed forms, and against an error that falls by counting alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_loggp.analysis.forecast import HORIZON, ErrorTrend, NoForecastError

HOURS = np.linspace(0.2, 3, 200)
SECONDS = 3600 * HOURS


@given(exponent=st.floats(0.2, 0.5), growth=st.floats(1.05, 0.99 * HORIZON), unit=st.floats(1e-6, 1e6))
def test_a_power_law_is_carried_on_exactly(exponent, growth, unit):
    errors = unit * HOURS**-exponent
    trend = ErrorTrend.of(SECONDS, errors)
    forecast = trend.until(errors[-1] * growth**-exponent)
    assert forecast.seconds == pytest.approx((growth - 1) * SECONDS[-1], rel=1e-3)
    assert 0 <= forecast.soonest < forecast.seconds < forecast.latest
    # The band of the figure crosses the target where the table says.
    times = SECONDS[-1] + np.array(forecast)
    assert trend.errors_at(times)[0][0] == pytest.approx(errors[-1] * growth**-exponent)
    assert trend.errors_at(times)[2][2] == pytest.approx(errors[-1] * growth**-exponent)


def test_a_fall_that_is_faster_than_counting_is_not_trusted_to_last():
    errors = HOURS**-0.8
    forecast = ErrorTrend.of(SECONDS, errors).until(errors[-1] / 2)
    assert forecast.seconds == pytest.approx(3 * SECONDS[-1])
    assert forecast.soonest < (2 ** (1 / 0.8) - 1) * SECONDS[-1]


def test_the_range_holds_the_time_that_a_poisson_rate_takes():
    within = []
    for seed in range(40):
        errors = np.random.default_rng(seed).poisson(0.5, 4000).cumsum().clip(1) ** -0.5
        seconds = 10.0 * np.arange(1, 4001)
        target = 0.6 * errors[499]
        forecast = ErrorTrend.of(seconds[:500], errors[:500]).until(target)
        within.append(forecast.soonest <= seconds[np.argmax(errors <= target)] - seconds[499] <= forecast.latest)
    assert np.mean(within) >= 0.9


@pytest.mark.parametrize(
    ("seconds", "errors", "why"),
    [
        (SECONDS[:0], HOURS[:0], "doubles"),
        (SECONDS[120:], HOURS[120:] ** -0.5, "doubles"),
        (SECONDS, np.full(200, np.nan), "doubles"),
        (SECONDS[::25], HOURS[::25] ** -0.5, "too few points"),
        (SECONDS, HOURS**-0.05, "hardly fallen"),
        (SECONDS, HOURS**0.3, "hardly fallen"),
        (SECONDS, HOURS**-1.5, "much faster"),
        (SECONDS, HOURS**-0.5 * np.where(np.sin(8 * HOURS) > 0, 1.6, 1), "jumps"),
    ],
)
def test_it_declines_where_there_is_no_law(seconds, errors, why):
    with pytest.raises(NoForecastError, match=why):
        ErrorTrend.of(seconds, errors)


def test_it_declines_what_is_far_off_and_knows_what_is_reached():
    trend = ErrorTrend.of(SECONDS, HOURS**-0.5)
    assert trend.until(1.0) == (0, 0, 0)
    with pytest.raises(NoForecastError, match="too far"):
        trend.until(1e-300)
