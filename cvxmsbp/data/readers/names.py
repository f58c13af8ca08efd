"""The column names that carry a meaning, as `plain` spells them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence


def plain(name: str) -> str:
    """Drop case, spaces and punctuation, so that ``Adj. Close`` equals ``adj_close``."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def unaccented(text: str) -> str:
    """Drop case and accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\u0131", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def mentions(name: str, words: Sequence[str]) -> bool:
    """Tell whether a name has one of some words, as ``Qty (Quantity)`` and ``SharesHeld`` do."""
    parted = unaccented(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    own = re.findall(r"[^\W\d_]+", parted)
    # Scripts without spaces have no word boundaries to go by.
    return any(word in own if word.isascii() else unaccented(word) in parted for word in words)


def says_percent(heading: str) -> bool:
    """Tell whether a heading gives the unit as percent. A bond's "Gilt 2.5%" does not."""
    return bool(re.search(r"(?<![\d ]) *%", f"({heading}")) or mentions(heading, ("percent", "pct"))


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
TOTAL_WORDS = _words(
    "total totals subtotal sum summe gesamt gesamtwert zwischensumme totaal totale totalt summa "
    "suma razem итого 合计 总计 小计 合計 小計 합계"
)
UNIT = _words("currency ccy curr unit units")
CURRENCY_WORDS = _words("currency ccy curr crncy curcd wahrung devise valuta moneda")
CURRENCIES = _words("usd eur gbp chf jpy cad aud cny hkd sek nok dkk usdollar usdollars euro")
CASH_WORDS = _words(
    "cash sweep pending bargeld barbestand liquiditat liquidites especes efectivo liquidita "
    "现金 現金"
)
RISK_FREE = _words("rf rfr rfrate riskfree riskfreerate riskfreereturn tbill tbills tbillrate")

ADJUSTED_CLOSE = _words("adjclose adjustedclose adjusted closeadj adjprice adjustedprice")
CLOSE = _words("close closeprice closingprice closelast last lastprice pxlast price prices prc nav")
PREVIOUS_CLOSE = _words("preclose prevclose previousclose")
RETURN = _words("return returns ret totalreturn dailyreturn monthlyreturn")
QUOTE = ADJUSTED_CLOSE + CLOSE + RETURN
SPLIT = _words("split splits stocksplit stocksplits splitcoefficient splitfactor splitratio")
FIELD = (*QUOTE, *SPLIT, *_words("open high low volume vol totalvolume marketcap mktcap dividends"))

SCORE = _words("score esg esgscore")
VIEW = _words("view views expectedreturn expectedreturns expected forecast return")
WEIGHT = _words("weight weights")
# Where a file has several of these, the earliest is what a position is worth.
MARKET_VALUE = _words("marketvalue currentvalue mktvalmarketvalue positionvalue totalvalue mktval")
# Words within the heading of a column of holdings, as `mentions` finds them.
WEIGHT_WORDS = _words(
    "weight weights weighting allocation percent pct gewicht gewichtung poids peso 权重 比率"
)
AMOUNT_WORDS = _words(
    "value val mv amount amounts balance exposure notional money dollars invested usd eur gbp chf "
    "jpy wert kurswert marktwert betrag waarde valeur montant valor valore importe "
    "市值 金额 金額 評価額"
)
SHARE_WORDS = _words(
    "shares quantity qty units stuck stuckzahl anzahl menge aantal antal antall quantite "
    "quantita cantidad quantidade количество 数量 股数 株数 수량"
)
GROUP = _words("group sector industry")
SIDE = _words("longshort ls buysell bs seite richtung 方向 買売 売買")
LONG = _words("long l buy b bought 多 買 买")
SHORT = _words("short s sell ss sold shortsell sellshort shortsale 空 売 卖")
# Under these, long and short are lengths of time, as in a tax lot's term.
TERM_WORDS = _words("term period duration maturity gain tax")
