"""Numbers as people, spreadsheets and Fortran spell them."""

import re
from collections.abc import Sequence

import numpy as np

MISSING = {"", "na", "n/a", "null", "none", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d+$)|(?<=\d)(?=[-+]\d{3}$)")
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:[{other}\s'’]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}


def to_number(word: str, decimal: str = ".") -> float | None:
    """The value of a word, or None if it is no number."""
    if _GROUPED[decimal].fullmatch(word):
        word = re.sub(rf"[{_OTHER_MARK[decimal]}\s'’]", "", word)
    if _OTHER_MARK[decimal] in word:
        return None
    word = word.replace(",", ".").replace("−", "-")
    try:
        return float(_FORTRAN_EXPONENT.sub("e", word) if "." in word or "d" in word.lower() else word)
    except ValueError:
        return None


def is_number(word: str) -> bool:
    return to_number(word) is not None or to_number(word, ",") is not None


def to_numbers(words: Sequence[str], decimal: str = ".") -> np.ndarray:
    """The values of many words, with NaN for the missing ones."""
    if decimal == ".":
        try:
            return np.array(words, np.float64)
        except ValueError:
            pass
    values = np.empty(len(words))
    for i, word in enumerate(words):
        value = np.nan if word.lower() in MISSING else to_number(word, decimal)
        if value is None:
            raise NotANumber(word)
        values[i] = value
    return values


class NotANumber(ValueError):
    """Carries the word, so that the caller can say where it stands."""

    def __str__(self) -> str:
        return f"{self.args[0][:40]!r} stands where a number should"


def decimal_mark(words: Sequence[str], usual: str | None) -> str:
    """The only decimal mark that fits all the words. If both fit, the usual one, if there is one."""
    with_comma = [word for word in words if "," in word and is_number(word)]
    if not with_comma:
        return "."
    point_fits = all(_GROUPED["."].fullmatch(word) for word in with_comma)
    comma_fits = all(_GROUPED[","].fullmatch(word) for word in words if "." in word)
    if point_fits != comma_fits:
        return "." if point_fits else ","
    if point_fits and usual:
        return usual
    if point_fits:
        raise ValueError(f"the comma in {with_comma[0]!r} may mark decimals or thousands; give `decimal`")
    with_point = next(word for word in words if "." in word)
    raise ValueError(f"{with_comma[0]!r} and {with_point[:40]!r} have different decimal marks; use one")
