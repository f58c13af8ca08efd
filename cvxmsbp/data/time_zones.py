"""Recognise local midnights that were saved in UTC.

East of Greenwich, midnight on a Monday is Sunday in UTC. Such stamps fall late in the day, on
the hour, and on Sundays but never on Fridays. A true closing time falls on weekdays.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cvxmsbp._notes import Notes
from cvxmsbp._types import Mask

# No time zone is more than 14 hours ahead of UTC.
_EARLIEST_MIDNIGHT = pd.Timedelta(hours=10)
# Midnight in India, Nepal and Iran, whose clocks are not a whole number of hours from UTC.
_ODD_MIDNIGHTS = pd.to_timedelta(["18:30:00", "18:15:00", "19:30:00", "20:30:00"])
_SUMMER_TIME = pd.Timedelta(hours=1)
_SATURDAY = 5
_CLOCK = re.compile(
    r"[T ](?P<hours>\d{1,2}):(?P<minutes>\d\d)(:(?P<seconds>\d\d)([.,]\d+)?)?"
    r" ?(?P<utc>Z|(UTC|GMT)?([+-]00(:?00)?)|UTC|GMT)?(?(utc)$)",
    re.IGNORECASE,
)


def local_dates(dates: pd.DatetimeIndex, stamps: Sequence[str], notes: Notes) -> pd.DatetimeIndex:
    """Move on by a day the `dates` of those `stamps` that are clearly local midnights in UTC."""
    clocks = [_CLOCK.search(stamp) for stamp in stamps]
    if not any(clocks):
        return dates
    times = pd.to_timedelta([_seconds(clock) for clock in clocks], unit="s")
    in_utc = np.array([bool(clock and clock["utc"]) for clock in clocks])
    early, unclear = _judge(dates, times)
    moved = early & in_utc
    if moved.any():
        notes.warn(
            f"Stamps such as {stamps[moved.argmax()]} are local midnights saved in UTC, to judge "
            "by their weekdays, so they were moved to the next day. To keep the dates as they "
            "are, write them without a time."
        )
    if (doubtful := (early & ~in_utc) | (unclear & in_utc)).any():
        notes.warn(_doubt(stamps[doubtful.argmax()], "save the dates in the exchange's time zone"))
    return dates + pd.to_timedelta(moved.astype(int), unit="D")


def check_midnights(index: pd.Index, notes: Notes) -> None:
    """Warn of an index whose stamps may stand for midnight on the next day."""
    if not isinstance(index, pd.DatetimeIndex):
        return
    clock_time = index.tz_localize(None)
    early, unclear = _judge(clock_time, clock_time - clock_time.normalize())
    in_utc = str(index.tz).upper() == "UTC"
    if (doubtful := early | (unclear & in_utc)).any():
        notes.warn(_doubt(index[doubtful][0], "convert the index to the exchange's time zone"))


def _doubt(stamp: object, remedy: str) -> str:
    return (
        f"Stamps such as {stamp} may be local midnights in UTC, which are dated a day early. "
        f"If so, {remedy}."
    )


def _seconds(clock: re.Match[str] | None) -> int:
    if clock is None:
        return 0
    return 3600 * int(clock["hours"]) + 60 * int(clock["minutes"]) + int(clock["seconds"] or 0)


def _judge(dates: pd.DatetimeIndex, times: pd.TimedeltaIndex) -> tuple[Mask, Mask]:
    """Mark the dates that are a day early, and those that may be.

    Each time of day is judged apart, since a long table can mix exchanges.
    """
    on_the_hour = times == times.floor("h")
    suspect = (times >= _EARLIEST_MIDNIGHT) & (on_the_hour | times.isin(_ODD_MIDNIGHTS))
    early = []
    right = []
    undecided = []
    for time in times[suspect].unique():
        weekdays = dates.day_of_week[times == time]
        weekend_as_written = (weekdays >= _SATURDAY).any()
        weekend_a_day_later = ((weekdays + 1) % 7 >= _SATURDAY).any()
        if weekend_as_written == weekend_a_day_later:
            undecided.append(time)
        elif weekend_as_written:
            early.append(time)
        else:
            right.append(time)
    # A few days of summer time, or of early closing, say nothing alone and follow the others.
    early += [time for time in undecided if any(abs(time - e) <= _SUMMER_TIME for e in early)]
    unclear = [] if right else [time for time in undecided if time not in early]
    return times.isin(early), times.isin(unclear)
