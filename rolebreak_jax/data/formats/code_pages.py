"""Recognises a legacy code page, where only one reading of a file's bytes makes sense.

Nothing in such a file names its code page, and statistical detectors always give an answer, however
short the text. So every Windows code page is tried, and those that give misspelt nonsense are ruled
out. The file is read only if all that remain give the same text.
"""

import hashlib
import itertools
import re
import unicodedata
from collections.abc import Iterable

_ONE_BYTE = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
# For each two-byte code page, the characters of everyday text. Most pairs of bytes decode to some
# rare character, so that decoding without an error proves little.
_EVERYDAY = {
    "gbk": re.compile(rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]"),
    "cp950": re.compile(rb"[\xa1\xa4-\xc6].", re.DOTALL),
    "cp932": re.compile(rb"[\x81-\x83\x88-\x98].", re.DOTALL),
    "cp949": re.compile(rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]"),
}
_LEAST_EVERYDAY_SHARE = 0.9
_LETTERS = re.compile(r"[^\W\d_]+")
# Quotation marks, dashes, the ellipsis, the no-break space and a few units may touch a word.
_MAY_END_A_WORD = "\u2019\u201c\u201d\u00bb\u2013\u2014\u2026\u00a0\u00ae\u2122\u00b0\u00b2"
_MAY_JOIN_WORDS = "\u2019\u2013\u2014\u2026\u00a0"


def only_code_page(lines: Iterable[bytes]) -> str | None:
    """The code page of these lines, or None if they have no sensible reading, or several."""
    readings = {page: hashlib.sha256() for page in (*_ONE_BYTE, *_EVERYDAY)}
    everyday = dict.fromkeys(_EVERYDAY, 0.0)  # Above zero if enough characters are everyday ones.
    for line in lines:
        if line.isascii():
            continue
        if b"\0" in line or _decoded(line, "utf-8") is not None:
            return None  # A binary file, or one that mixes encodings.
        for page in list(readings):
            text = _decoded(line, page)
            if text is None or not _is_well_spelt(text, wide=page in _EVERYDAY):
                del readings[page]
                continue
            readings[page].update(text.encode())
            if page in _EVERYDAY:
                everyday[page] += sum(
                    bool(_EVERYDAY[page].fullmatch(c.encode(page))) - _LEAST_EVERYDAY_SHARE
                    for c in text
                    if not c.isascii()
                )
    sensible = [page for page in readings if everyday.get(page, 1) > 0]
    return sensible[0] if len({readings[page].digest() for page in sensible}) == 1 else None


def _decoded(line: bytes, encoding: str) -> str | None:
    try:
        return line.decode(encoding)
    except UnicodeDecodeError:
        return None


def _is_well_spelt(text: str, *, wide: bool) -> bool:
    if wide:
        # Chinese may run into a Latin word, but a lone character in one is a misread accent.
        return not re.search(r"[A-Za-z][^\x00-\x7f](?![^\x00-\x7f])", text)
    for sign in re.finditer(r"(?<=[^\W\d_])[^\w\x00-\x7f](?=([^\W\d_])?)", text):
        if sign[0] not in (_MAY_JOIN_WORDS if sign[1] else _MAY_END_A_WORD):
            return False
    return all(_is_word(word) for word in _LETTERS.findall(text) if not word.isascii())


def _is_word(word: str) -> bool:
    scripts = {
        unicodedata.name(letter, "").partition(" ")[0] for letter in word if letter.isalpha()
    }
    accents = (len(list(run)) for plain, run in itertools.groupby(word, str.isascii) if not plain)
    return (
        len(scripts) <= 1
        and (word.isupper() or word[1:] == word[1:].lower())
        and (scripts != {"LATIN"} or max(accents) <= 4)
        and "\u03c2" not in word[:-1]  # Greek's final sigma.
    )
