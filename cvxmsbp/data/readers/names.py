"""The column names that carry a meaning, as `plain` spells them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence


def plain(name: str) -> str:
    """Drop case, spaces and punctuation, so that ``Adj. Close`` equals ``adj_close``."""
    return re.sub(r"[\W_]+", "", name.casefold())


def field_share(cells: Sequence[str]) -> float:
    """Give the share of header cells that name a field, such as Close, and not an asset."""
    return sum(plain(cell) in FIELD for cell in cells) / len(cells)


def spelt_alike(labels: Iterable[str]) -> list[list[str]]:
    """Group the labels that differ only in case, Unicode form or a final full stop."""
    groups: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        key = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        groups.setdefault(key, []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


DATE = _words(
    "date dates datetime timestamp time day week month year period datum fecha data datadate "
    "tradedate pricedate asof asofdate caldt yyyymm yyyymmdd 日期 日付"
)
# Where a file has several of these, the earliest names the assets.
ASSET = _words(
    "ticker tickers symbol symbols asset assets tickersymbol tic ric stock security instrument "
    "tscode code permno isin cusip sedol assetid id fund company name"
)
# Unlike "stock" or "name", these are never a value or a detail above the header.
HEADER_MARKS = _words("ticker tickers symbol symbols asset isin")
TOTAL = _words("total totals grandtotal sum summe gesamt mean average")
RISK_FREE = _words("rf rfr rfrate riskfree riskfreerate riskfreereturn tbill tbills tbillrate")

ADJUSTED_CLOSE = _words("adjclose adjustedclose adjusted closeadj adjprice adjustedprice")
CLOSE = _words("close closeprice closingprice closelast last pxlast price prices prc nav")
RETURN = _words("return returns ret totalreturn dailyreturn monthlyreturn")
QUOTE = ADJUSTED_CLOSE + CLOSE + RETURN
FIELD = (*QUOTE, *_words("open high low volume vol dividends"))

SCORE = _words("score esg esgscore")
WEIGHT = _words("weight weights")
GROUP = _words("group sector industry")
