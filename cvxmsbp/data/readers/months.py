"""Month names in the languages that dates are written in.

A file's words are read in one language, since a short one can differ in another: "mar" is March
in Danish and November in Finnish. A word stands for the one month whose name it begins.
"""

import re
from collections.abc import Sequence

from cvxmsbp._notes import listing
from cvxmsbp.data.readers.names import unaccented
from cvxmsbp.errors import DataError

MONTH_WORD = re.compile(r"[^\W\d_]{3,}")

# Without accents. A bar parts the forms of one name.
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


def with_english_months(dates: Sequence[str]) -> list[str]:
    """Replace the month's name in each date, given in lower case, by ``jan`` to ``dec``."""
    words = list(dict.fromkeys(MONTH_WORD.findall(" ".join(dates))))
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
    return [MONTH_WORD.sub(lambda match: english[match[0]], date) for date in dates]


def _month(word: str, language: str) -> int | None:
    """Give the month that a word names in a language, counted from 0."""
    word = unaccented(word)
    forms = [name.split("|") for name in _NAMES[language].split()]
    months = [month for month, names in enumerate(forms) if word in names] or [
        month for month, names in enumerate(forms) if any(name.startswith(word) for name in names)
    ]
    return months[0] if len(months) == 1 else None
