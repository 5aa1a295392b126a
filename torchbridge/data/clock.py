"""Times as people spell them: numbers, dates, or labels such as "Day 3"."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any, NamedTuple

from torchbridge.data.numbers import option, to_number

_EPOCH = datetime(1970, 1, 1)
_SHORT_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_OTHER_DATE = re.compile(r"\d{4}[-/.]\d{1,2}|.*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.I)
_LABEL = re.compile(r"(\D*?)(-?\d+(?:[.,]\d+)?)(\D*)")
_SECONDS = {
    "seconds": 1,
    "secs": 1,
    "minutes": 60,
    "mins": 60,
    "hours": 3600,
    "hrs": 3600,
    "days": 86400,
    "weeks": 604800,
}


class Clock(NamedTuple):
    """How to turn a spelled time into a number and back. A date counts days since 1970, in UTC."""

    kind: str = "number"
    prefix: str = ""
    suffix: str = ""
    decimal: str = "."
    day_first: bool | None = None

    def value(self, time: Any) -> float | None:
        if self.kind == "date" and (isinstance(time, str | date) or type(time).__name__ == "datetime64"):
            return self._date(str(time).strip())
        try:
            return self._spelled(time.strip()) if isinstance(time, str) else float(time)
        except (TypeError, ValueError):
            return None

    def parse(self, time: Any) -> float:
        value = self.value(time)
        if value is None or not math.isfinite(value):
            raise ValueError(
                f"Cannot read {time!r} as a time; spell it like {self.show(19800 if self.kind == 'date' else 2)!r}."
            )
        return value

    def show(self, time: float) -> str:
        if self.kind != "date":
            return f"{self.prefix}{time:.15g}{self.suffix}"
        moment = _EPOCH + timedelta(milliseconds=round(time * 86_400_000))
        return moment.isoformat(" ").removesuffix(" 00:00:00")

    def _spelled(self, text: str) -> float | None:
        for decimal in (self.decimal, "."):
            if (value := to_number(text, decimal)) is not None:
                return value
        match = _LABEL.fullmatch(text)
        if self.kind != "label" or match is None or not _same_word(match[1], self.prefix):
            return None
        value = float(match[2].replace(",", "."))
        value = abs(value) if self.prefix.endswith("-") else value
        theirs, ours = _unit(match[3]), _unit(self.suffix)
        return value * theirs / ours if theirs and ours else value if _same_word(match[3], self.suffix) else None

    def _date(self, text: str) -> float | None:
        from dateutil import parser

        short = _SHORT_DATE.match(text)
        if not (short or _COMPACT_DATE.fullmatch(text) or _OTHER_DATE.match(text)):
            return None
        day_first = short is not None and (_day_first([text]) if self.day_first is None else self.day_first)
        try:
            moment = parser.parse(text, dayfirst=bool(day_first), default=datetime(2000, 1, 1))
        except (ValueError, OverflowError):
            return None
        # The parser would swap a day and a month without a word to make a date valid.
        if short and int(short[1 if day_first else 3]) != moment.day:
            return None
        moment = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
        return (moment - _EPOCH) / timedelta(days=1)


def _same_word(a: str, b: str) -> bool:
    """Equal but for case and punctuation, or one an abbreviation of the other."""
    a, b = (re.sub(r"[\W_]", "", word).casefold() for word in (a, b))
    return a == b or bool(a and b and (a.startswith(b) or b.startswith(a)))


def _unit(word: str) -> int | None:
    word = word.strip(" _").casefold()
    return next((size for name, size in _SECONDS.items() if word and word != "m" and name.startswith(word)), None)


def _day_first(texts: Sequence[str]) -> bool | None:
    """Whether short dates start with the day, or None if none of them says."""
    matches = [match for text in texts if (match := _SHORT_DATE.match(text))]
    if any(int(match[1]) > 12 or match[2] == "." for match in matches):
        return True
    if any(int(match[3]) > 12 for match in matches):
        return False
    for match in matches:
        if int(match[1]) != int(match[3]):
            raise ValueError(
                f"The date {match.string} could start with the day or the month."
                f" Set {option('date_order')} to dmy or mdy."
            )
    return None


def infer(texts: Sequence[str], decimal: str = ".", date_order: str | None = None) -> Clock:
    """The clock that reads most of these distinct, stripped spellings."""
    words = [text for text in texts if to_number(text, decimal) is None]
    if texts and all(map(_COMPACT_DATE.fullmatch, texts)):
        return Clock("date")
    if 2 * len(words) <= len(texts):
        return Clock(decimal=decimal)
    if 2 * sum(bool(_SHORT_DATE.match(text) or _OTHER_DATE.match(text)) for text in words) > len(words):
        return Clock("date", day_first=_day_first(words) if date_order is None else date_order == "dmy")
    labels = [match for text in words if (match := _LABEL.fullmatch(text))]
    if not labels:
        return Clock(decimal=decimal)
    # A hyphen in every label is punctuation, not a sign.
    hyphen = "-" * all(match[1] and match[2].startswith("-") for match in labels)
    return Clock("label", labels[0][1] + hyphen, labels[0][3], decimal)
