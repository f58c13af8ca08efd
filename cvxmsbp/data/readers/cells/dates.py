"""Dates as files write them.

Some are local midnights that were saved in UTC. East of Greenwich, midnight on a Monday is Sunday
in UTC. Such stamps fall late in the day, on the hour, and on Sundays but never on Fridays. A true
closing time falls on weekdays.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, quoted
from cvxmsbp._types import Mask
from cvxmsbp.data.readers.names import unaccented
from cvxmsbp.errors import DataError

_TIME = re.compile(r"(T|,? +)\d{1,2}:\d\d.*")
# As in "15 de enero de 2024", "1er mars" and "March 3rd", and the Russian and Polish for year.
_FILLER = re.compile(r"\bde\b|(?<=\d)(st|nd|rd|th|er)\b|(?<=\d{4}) ?[\u0433r]\.?$")
_YEAR = r"(18|19|20)\d\d"
# A column of days such as 20240131 gets a point once it has been held as floats.
_FLOAT_DAY = re.compile(rf"({_YEAR}[01]\d[0-3]\d)\.0+")
_DAY_FIRST = ("%d-%m-%Y", "%d-%m-%y")
_MONTH_FIRST = ("%m-%d-%Y", "%m-%d-%y")
# Each shape, as `_tidy` leaves it, with the formats that it can stand for.
_SHAPES = {
    r"\d{4}-\d\d?-\d\d?": ("%Y-%m-%d",),
    r"\d\d?-\d\d?-\d{4}": (_DAY_FIRST[0], _MONTH_FIRST[0]),
    r"\d\d?-\d\d?-\d\d": (_DAY_FIRST[1], _MONTH_FIRST[1]),
    r"\d\d?-[a-z]{3}-\d{4}": ("%d-%b-%Y",),
    r"\d\d?-[a-z]{3}-\d\d": ("%d-%b-%y",),
    r"\d\d?[a-z]{3}\d{4}": ("%d%b%Y",),
    r"[a-z]{3}-\d\d?-\d{4}": ("%b-%d-%Y",),
    r"[a-z]{3}-\d{4}": ("%b-%Y",),
    r"\d{4}-[a-z]{3}-\d\d?": ("%Y-%b-%d",),
    rf"{_YEAR}-\d\d?": ("%Y-%m",),
    rf"\d\d?-{_YEAR}": ("%m-%Y",),
    rf"{_YEAR}[01]\d[0-3]\d": ("%Y%m%d",),
    rf"{_YEAR}[01]\d": ("%Y%m",),
}
_ANY_SHAPE = re.compile("|".join(_SHAPES))
# Plain numbers, which are dates only in a column that is named as such.
_COUNTS = {
    r"[1-7]\d{4}(\.\d+)?": ("spreadsheet serial numbers", "D", "1899-12-30"),
    r"\d{9,10}": ("Unix seconds in UTC", "s", "unix"),
    r"\d{12,13}": ("Unix milliseconds in UTC", "ms", "unix"),
}
_ANY_COUNT = re.compile("|".join([_YEAR, *_COUNTS]))

_MONTH_WORD = re.compile(r"[^\W\d_]{3,}")

# Month names without accents. A bar parts the forms of one name.
_NAMES = {
    "English": "january february march april may june july august september october november "
    "december",
    "Czech": "leden|ledna unora brezen|brezna duben|dubna kveten|kvetna cerven|cervna|cvn "
    "cervenec|cervence|cvc srpen|srpna zari rijen|rijna listopadu prosinec|prosince",
    "Danish, Norwegian or Swedish": "januari februari marts|mars april maj|mai juni juli augusti "
    "september oktober november december|desember",
    "Dutch": "januari februari maart|mrt april mei juni juli augustus september oktober november "
    "december",
    "Finnish": "tammikuuta helmikuuta maaliskuuta huhtikuuta toukokuuta kesakuuta heinakuuta "
    "elokuuta syyskuuta lokakuuta marraskuuta joulukuuta",
    "French": "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre "
    "decembre",
    "German": "januar|janner februar marz|maerz|mrz april mai juni juli august september oktober "
    "november dezember",
    "Indonesian": "januari februari maret april mei juni juli agustus|agt september oktober "
    "november desember",
    "Italian": "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre "
    "novembre dicembre",
    "Polish": "styczen|stycznia luty|lutego marzec|marca kwiecien|kwietnia maja czerwiec|czerwca "
    "lipiec|lipca sierpien|sierpnia wrzesien|wrzesnia pazdziernika listopada grudzien|grudnia",
    "Portuguese": "janeiro fevereiro marco abril maio junho julho agosto setembro outubro "
    "novembro dezembro",
    "Russian": "январь|января февраль|февраля марта апрель|апреля маи|мая июнь|июня июль|июля "
    "августа сентябрь|сентября октябрь|октября ноябрь|ноября декабрь|декабря",
    "Spanish": "enero febrero marzo abril mayo junio julio agosto septiembre|setiembre octubre "
    "noviembre diciembre",
    "Turkish": "ocak subat mart nisan mayis haziran temmuz agustos eylul ekim kasim aralik",
}


def is_date(cell: str, *, named: bool = False) -> bool:
    """Tell whether a cell has a date's shape. `named` says that its column is called a date."""
    if named and (_ANY_COUNT.fullmatch(cell) or _FLOAT_DAY.fullmatch(cell)):
        return True
    # A price of 2021.05 is not a month.
    if re.fullmatch(r"\d+[.,]\d+", cell):
        return False
    return _ANY_SHAPE.fullmatch(_MONTH_WORD.sub("jan", _tidy(cell))) is not None


def parse_dates(
    cells: NDArray[np.object_], place: Callable[[int], str], dayfirst: bool | None, notes: Notes
) -> pd.DatetimeIndex:
    """Read a column of dates, all in the format of the first, as local calendar dates.

    A month or a year is dated at its last day, when its return or score is known.
    """
    codes, texts = pd.factorize(cells)

    def describe(index: int) -> str:
        return f"the date in {place(int(np.argmax(codes == index)))} is {quoted(texts[index])}"

    for shape, (meaning, unit, origin) in _COUNTS.items():
        if all(re.fullmatch(shape, text) for text in texts):
            notes.add(f"The dates were read as {meaning}.")
            stamps = pd.to_datetime(texts.astype(float), unit=unit, origin=origin)
            layout = "%Y-%m-%d %H:%M:%S UTC" if origin == "unix" else "%Y-%m-%d"
            texts = stamps.strftime(layout).to_numpy(dtype=object)
            break

    tidy = _with_english_months([_tidy(text) for text in texts])
    shapes = {**_SHAPES, _YEAR: ("%Y",)}
    shape = next((shape for shape in shapes if re.fullmatch(shape, tidy[0])), "")
    if not shape:
        raise DataError(f"{describe(0)}, which cannot be read. Write dates as 2024-01-31")
    excluded = () if dayfirst is None else _MONTH_FIRST if dayfirst else _DAY_FIRST
    # pandas would take 202111 for a day, so other shapes are kept from it.
    alike = [text if re.fullmatch(shape, text) else "" for text in tidy]
    readings = {
        form: pd.to_datetime(alike, format=form, errors="coerce")
        for form in shapes[shape]
        if form not in excluded
    }
    form = min(readings, key=lambda form: readings[form].isna().sum())
    dates = readings[form]
    if dates.hasnans:
        raise DataError(
            f"{describe(dates.isna().argmax())}, which is no date in the form {form}. "
            "Correct it, and write all dates in one way"
        )

    rivals = [other for other in readings.values() if not other.hasnans]
    if form in _DAY_FIRST + _MONTH_FIRST and dayfirst is None:
        differ = rivals[0] != rivals[-1]
        if differ.any() or _could_start_with_year(alike):
            raise DataError(
                f"{describe(differ.argmax())}, which can be read in more than one order. "
                f"Pass {argument('dayfirst', True)} for day/month/year or "
                f"{argument('dayfirst', False)} for month/day/year"
            )
        notes.add(f"The dates were read {'day' if form in _DAY_FIRST else 'month'} first.")
    if "%y" in form and dates.max().year > pd.Timestamp.now().year + 1:
        raise DataError(f"{describe(dates.argmax())}, in an unclear century. Write years in full")
    if "%d" not in form:
        dates += pd.offsets.YearEnd(0) if form == "%Y" else pd.offsets.MonthEnd(0)
    else:
        dates = local_dates(dates, list(texts), notes)
    return dates[codes].rename("date")


def _tidy(cell: str) -> str:
    """Drop the time of day and filler words, and join the parts with hyphens."""
    if day := _FLOAT_DAY.fullmatch(cell):
        return day[1]
    text = _FILLER.sub("", _TIME.sub("", cell).lower())
    return re.sub(r"[-/., 年月日년월일]+", "-", text).rstrip("-")


def _could_start_with_year(texts: list[str]) -> bool:
    if not all(re.fullmatch(r"\d\d-\d\d-\d\d", text) for text in texts):
        return False
    return not pd.to_datetime(texts, format="%y-%m-%d", errors="coerce").hasnans


def _with_english_months(dates: Sequence[str]) -> list[str]:
    """Replace the month's name in each date, given in lower case, by ``jan`` to ``dec``.

    A file's words are read in one language, since a short one can differ in another: "mar" is
    March in Danish and November in Finnish. A word stands for the one month whose name it begins.
    """
    words = list(dict.fromkeys(_MONTH_WORD.findall(" ".join(dates))))
    readings = {language: [_month(word, language) for word in words] for language in _NAMES}
    complete = {tuple(months) for months in readings.values() if None not in months}
    # A file that can be English is English.
    if None not in readings["English"]:
        complete = {tuple(readings["English"])}
    if len(complete) != 1:
        nearest = min(readings.values(), key=lambda months: months.count(None))
        unknown = [word for word, month in zip(words, nearest, strict=True) if month is None]
        raise DataError(
            f"the dates have {listing(map(repr, unknown or words))} for a month, which is not "
            "known as one. Write dates as 2024-01-31"
        )
    short = [name[:3] for name in _NAMES["English"].split()]
    english = {word: short[month or 0] for word, month in zip(words, complete.pop(), strict=True)}
    return [_MONTH_WORD.sub(lambda match: english[match[0]], date) for date in dates]


def _month(word: str, language: str) -> int | None:
    """Give the month that a word names in a language, counted from 0."""
    word = unaccented(word)
    forms = [name.split("|") for name in _NAMES[language].split()]
    months = [month for month, names in enumerate(forms) if word in names] or [
        month for month, names in enumerate(forms) if any(name.startswith(word) for name in names)
    ]
    return months[0] if len(months) == 1 else None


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
