"""Bytes to text, with a warning where the text comes out garbled."""

import codecs
import re

from cvxmsbp._notes import Notes, listing, quoted
from cvxmsbp.errors import DataError, InputError

_WESTERN = "cp1252"
# What Windows saves in China, Japan, Korea, Taiwan, Russia, central Europe and Greece.
_REGIONAL = ("gbk", "cp932", "cp949", "big5", "cp1251", "cp1250", "cp1253")
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z\x80-\xff])[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
# Signs that Western text sets beside or within a word, and those that it sets only around one.
_PUNCTUATION = re.compile("[\xa0\xad\xb4\xb7\u2018\u2019\u201c\u201d\u201e\u2013\u2014\u2026]")
_SIGNS = "€£¥¢°®™©§«»±µ²³¼½¾•‰ªº\xd7"
_WORDS_JUDGED = 2000


def as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    """Bring text to UTF-8 with Unix line ends, which takes less memory than a string."""
    candidates = [encoding] if encoding else _likely_encodings(content)
    for name in candidates:
        try:
            text = content.decode(name)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f'encoding="{name}" is not known.') from None
        if "\0" in text:
            break
        if name != candidates[0]:
            _report_guess(content, notes)
        text = text.replace("\ufeff", "").replace("\u200b", "")
        return text.replace("\r\n", "\n").replace("\r", "\n").encode()
    word = None if b"\0" in content else _FOREIGN_WORD.search(content)
    raise DataError(
        f"the file is not {' or '.join(candidates)} text. Save it as CSV or xlsx, or pass "
        f"encoding={_suggestions(content, word[0]) if word else ''}"
    )


def _likely_encodings(content: bytes) -> list[str]:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if b"\0" in content[:2]:
        return ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    return ["utf-8", _WESTERN]


def _report_guess(content: bytes, notes: Notes) -> None:
    """Say that Windows-1252 was assumed. Nearly any bytes pass for it, so the words are judged."""
    for _, match in zip(range(_WORDS_JUDGED), _FOREIGN_WORD.finditer(content), strict=False):
        word = match[0].decode(_WESTERN)
        if not all(map(_looks_western, _PUNCTUATION.split(word))):
            doubt = (
                f"The text is not UTF-8, and Windows-1252 gives garbled words such as "
                f"{quoted(word)}. Pass encoding={_suggestions(content, match[0])}."
            )
            notes.warn(doubt)
            notes.likely_cause = doubt
            return
    notes.add("The file was read as Windows-1252. If names look wrong, pass encoding=.")


def _looks_western(word: str) -> bool:
    """Tell whether a word is plain letters with the odd accent. Other scripts give runs of them."""
    letters = word.strip(_SIGNS)
    if re.search(r"[^\x00-\x7f]{4}", word) or (letters and not letters.isalpha()):
        return False
    foreign = sum(not letter.isascii() for letter in letters)
    if foreign == len(letters):
        return not letters or len(word) == 1
    return 3 * foreign <= 2 * len(letters)


def _suggestions(content: bytes, word: bytes) -> str:
    """List the regional encodings that fit the file, each with its reading of one word."""
    readings = []
    for name in _REGIONAL:
        try:
            content.decode(name)
        except UnicodeError:
            continue
        readings.append(f'"{name}" (giving {quoted(word.decode(name, "ignore"))})')
    return listing(readings, len(_REGIONAL))
