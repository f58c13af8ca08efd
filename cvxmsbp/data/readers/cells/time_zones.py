"""Recognise local midnights that were saved in UTC.

East of Greenwich, midnight on a Monday is Sunday in UTC. Such stamps fall late in the day, on
the hour, and on Sundays but never on Fridays. A true closing time falls on weekdays.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from cvxmsbp._notes import Notes
from cvxmsbp._types import Mask

# No time zone is more than 14 hours ahead of UTC.
_EARLIEST_MIDNIGHT = pd.Timedelta(hours=10)
# Midnight in India, Nepal and Iran, whose clocks are not a whole number of hours from UTC.
_ODD_MIDNIGHTS = pd.to_timedelta(["18:30:00", "18:15:00", "19:30:00", "20:30:00"])
_SUMMER_TIME = pd.Timedelta(hours=1)
_SATURDAY = 5
_UTC_CLOCK = re.compile(
    r"[T ](\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:Z|UTC|GMT|(?:UTC|GMT)?[+-]00(?::?00)?)$", re.I
)


def local_dates(dates: pd.DatetimeIndex, stamps: Sequence[str], notes: Notes) -> pd.DatetimeIndex:
    """Move on by a day the `dates` of those `stamps` that are clearly local midnights in UTC."""
    clocks = (_UTC_CLOCK.search(stamp) for stamp in stamps)
    times = [":".join(clock.groups("00")) if clock else "00:00:00" for clock in clocks]
    moved = are_midnights(dates, pd.to_timedelta(times))
    if moved.any():
        notes.add("Stamps that are local midnights saved in UTC were moved to the next day.")
    return dates + pd.to_timedelta(moved.astype(int), unit="D")


def are_midnights(dates: pd.DatetimeIndex, times: pd.TimedeltaIndex) -> Mask:
    """Mark the stamps, as UTC `dates` and `times` of day, that are midnight on the next day.

    Each time of day is judged apart, since a long table can mix exchanges.
    """
    on_the_hour = times == times.floor("h")
    suspect = (times >= _EARLIEST_MIDNIGHT) & (on_the_hour | times.isin(_ODD_MIDNIGHTS))
    early = []
    undecided = []
    for time in times[suspect].unique():
        weekdays = dates.day_of_week[times == time]
        weekend_as_written = (weekdays >= _SATURDAY).any()
        weekend_a_day_later = ((weekdays + 1) % 7 >= _SATURDAY).any()
        if weekend_as_written == weekend_a_day_later:
            undecided.append(time)
        elif weekend_as_written:
            early.append(time)
    # A few days of summer time, or of early closing, say nothing alone and follow the others.
    early += [time for time in undecided if any(abs(time - e) <= _SUMMER_TIME for e in early)]
    return times.isin(early)
