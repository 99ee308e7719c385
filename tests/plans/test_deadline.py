import datetime as dt
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_loggp import qe_map
from bluesky_loggp.plans.deadline import next_moment
from tests.helpers import SLICE, Documents, pause

RANDOM = {**SLICE, "agent": "random"}


@pytest.fixture
def berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Berlin")
        time.tzset()
        yield
    time.tzset()


def posix(text):
    return dt.datetime.fromisoformat(text).timestamp()


def after(seconds):
    return (dt.datetime.now(dt.UTC) + dt.timedelta(seconds=seconds)).isoformat()


@pytest.mark.parametrize(
    ("now", "until", "expected"),
    [
        ("2030-01-10 22:00+01:00", "08:00", "2030-01-11T08:00:00+01:00"),
        ("2030-01-11 00:30+01:00", "8:00", "2030-01-11T08:00:00+01:00"),
        ("2030-12-31 23:59+01:00", "24:00", "2031-01-01T00:00:00+01:00"),
        ("2030-01-10 09:01+01:00", dt.time(8), "2030-01-11T08:00:00+01:00"),
        ("2030-01-10 22:00+01:00", "08:00Z", "2030-01-11T08:00:00+00:00"),
        ("2030-01-11 02:00+01:00", "22:00 America/New_York", "2030-01-10T22:00:00-05:00"),
        ("2030-01-10 22:00+01:00", "2030-01-13 8:00 UTC", "2030-01-13T08:00:00+00:00"),
        ("2030-03-30 22:00+01:00", "08:00", "2030-03-31T08:00:00+02:00"),  # a night of nine hours
        ("2030-03-30 22:00+01:00", "02:30", "2030-03-31T03:30:00+02:00"),  # which has no 02:30
        ("2030-10-26 22:00+02:00", "08:00", "2030-10-27T08:00:00+01:00"),  # of eleven
        ("2030-10-27 02:45+02:00", "02:30", "2030-10-27T02:30:00+01:00"),  # which has two
    ],
)
def test_a_time_of_day_is_the_next_that_the_clock_shows(berlin, now, until, expected):
    assert next_moment(until, posix(now)).isoformat() == expected


@given(st.integers(1_900_000_000, 1_940_000_000), st.times())
def test_a_time_of_day_lies_within_a_day_or_is_refused_as_just_passed(now, clock):
    clock = clock.replace(microsecond=0, fold=0, tzinfo=dt.UTC)
    ahead = (3600 * clock.hour + 60 * clock.minute + clock.second - now - 1) % 86400 + 1
    if ahead > 23 * 3600:
        with pytest.raises(ValueError, match="give the date too"):
            next_moment(clock, now)
    else:
        assert next_moment(clock, now).timestamp() == now + ahead


@pytest.mark.parametrize(
    ("until", "cause"),
    [
        ("08:00", "passed 5 min ago.*until='2030-01-11 08:00[+]0100'"),
        ("2030-01-09 08:00", "has passed"),
        ("0001-01-01 08:00", "has passed"),
        ("2031-01-10 08:00", "more than 30 days"),
        ("08:00 Mars/Olympus", "time zone 'Mars/Olympus'"),
        *((wrong, "must be a time of day") for wrong in (8, "8", "8 am", "25:00", "2030-01-11", "08:00+01:00 UTC", "")),
    ],
)
def test_a_deadline_that_cannot_be_meant_is_refused(berlin, until, cause):
    with pytest.raises(ValueError, match=cause):
        next_moment(until, posix("2030-01-10 08:05+01:00"))


@pytest.mark.parametrize("trouble", [None, "short outage", "long outage", "dead detector", "pause"])
def test_nothing_moves_the_deadline(RE, documents, instrument, trouble):
    tas, detector = instrument
    clock = tas.virtual_clock
    if trouble and "outage" in trouble:
        detector.drop_beam(300 if trouble == "short outage" else 1e5, after=250)
    elif trouble == "dead detector":
        detector.inject("dead", after=3, times=1000)
    elif trouble == "pause":
        RE.msg_hook = lambda message: message.command == "trigger" and 250 < clock() < 400 and pause(RE)
    plan = qe_map([detector], tas, **RANDOM, until=after(1000), hours=5)
    if trouble == "pause":
        with pytest.raises(Exception, match="paused"):
            RE(plan)
        RE.msg_hook = None
        clock.spend(990 - clock())
        RE.resume()
    else:
        RE(plan)
    assert 890 < clock() <= 1000 + 300 * (trouble == "dead detector")  # whose checks are not cut short
    assert documents.stop["reason"].startswith("the deadline, ")


def test_a_resumed_run_keeps_its_deadline_and_does_not_take_tomorrows(RE, documents, instrument):
    tas, detector = instrument
    command = {**RANDOM, "until": time.strftime("%H:%M:%S", time.localtime(time.time() + 500))}
    RE(qe_map([detector], tas, **command))
    whole = Documents(documents)
    killed = whole[: whole.index(("event", whole.events()[1])) + 1]
    assert whole.start["loggp"]["budget"]["hours"] == pytest.approx(500 / 3600, abs=0.01)

    RE(qe_map([detector], tas, **command, resume=killed))
    assert documents.start["loggp"]["budget"]["until"] == whole.start["loggp"]["budget"]["until"]
    assert 390 < documents.table().beam_time.iloc[-1] < 500

    for again in (command, {}):
        with pytest.raises(ValueError, match=r"the deadline of run .* has come"):
            RE(qe_map([detector], tas, **again, resume=whole))
    RE(qe_map([detector], tas, resume=whole, hours=0.2))
    assert documents.stop["reason"] == "the 0.2 h of beam time are used"


def test_a_deadline_that_leaves_no_time_is_refused_before_a_move(RE, instrument):
    tas, detector = instrument
    with pytest.raises(ValueError, match="no time for one point"):
        RE(qe_map([detector], tas, **RANDOM, until=after(30)))
    assert tas.virtual_clock() == 0
