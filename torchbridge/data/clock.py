"""Times as people spell them: numbers, dates, or labels such as "Day 3"."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any, NamedTuple

from torchbridge.readers.number_text import decimal_mark, first_ambiguous, option, to_number

_EPOCH = datetime(1970, 1, 1)
_SHORT_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    "|(?:nov|dec)(?:ember)?)"
)
_OTHER_DATE = re.compile(rf"\d{{4}}[-/.]\d{{1,2}}|.*(?<![a-z]){_MONTH}(?![a-z])", re.I)
# Spreadsheets write November 2023 as Nov-23, which is also a day of that month.
_MONTH_AND_NUMBER = re.compile(rf"({_MONTH})[-/.' ]*(\d\d?)", re.I)
_LABEL = re.compile(r"(\D*?)(-?\d+(?:[.,]\d+)*(?:e[+-]\d+)?)(\D*)")
_DURATION = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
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
        if (value := _number(text, self.decimal + ".")) is not None:
            return value
        match = _label(text)
        if self.kind != "label" or match is None or not _same_word(match[1], self.prefix):
            return None
        if (value := _number(match[2], self.decimal + ".,")) is None:
            return None
        value = abs(value) if self.prefix.endswith("-") else value
        theirs, ours = _unit(match[3]), _unit(self.suffix)
        return value * theirs / ours if theirs and ours else value if _same_word(match[3], self.suffix) else None

    def _date(self, text: str) -> float | None:
        from dateutil import parser

        if self.day_first and (month := _MONTH_AND_NUMBER.fullmatch(text)):
            text = f"1 {month[1]} {month[2]:0>2}"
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


def _number(text: str, marks: str) -> float | None:
    """The reading under the first of these decimal marks that gives one."""
    return next((value for mark in marks if (value := to_number(text, mark)) is not None), None)


def _label(text: str) -> re.Match[str] | None:
    """A prefix, a number and a suffix. A duration such as 08:30 counts hours."""
    if duration := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = map(float, duration.groups("0"))
        text = f"{24 * days + hours + minutes / 60 + seconds / 3600:.12f} h"
    return _LABEL.fullmatch(text)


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
    if months := [match for text in texts if (match := _MONTH_AND_NUMBER.fullmatch(text))]:
        if any(not 0 < int(match[2]) <= 31 for match in months):
            return True
        if all(len(match[2]) == 2 for match in months):
            raise ValueError(
                f"The number in {months[0].string} could be a year or a day."
                f" Set {option('date_order')} to dmy for a year, or mdy for a day."
            )
    for match in matches:
        if int(match[1]) != int(match[3]):
            raise ValueError(
                f"The date {match.string} could start with the day or the month."
                f" Set {option('date_order')} to dmy or mdy."
            )
    return None


def infer(texts: Sequence[str], mark: str | None = None, date_order: str | None = None) -> Clock:
    """The clock that reads most of these distinct, stripped spellings. `mark` is the decimal mark, if known."""
    decimal = mark or "."
    words = [text for text in texts if to_number(text, decimal) is None]
    if texts and all(map(_COMPACT_DATE.fullmatch, texts)):
        return Clock("date")
    if 2 * len(words) <= len(texts):
        return Clock(decimal=decimal)
    if 2 * sum(bool(_SHORT_DATE.match(text) or _OTHER_DATE.match(text)) for text in words) > len(words):
        return Clock("date", day_first=_day_first(words) if date_order is None else date_order == "dmy")
    labels = [match for text in words if (match := _label(text))]
    if not labels:
        return Clock(decimal=decimal)
    numbers = [match[2] for match in labels]
    mark = mark or decimal_mark(numbers)
    if mark is None and (row := first_ambiguous(numbers, ",")) is not None:
        raise ValueError(
            f"In {labels[row].string!r} the ',' could be a decimal mark or a thousands separator."
            f" Set {option('decimal')} to the decimal mark."
        )
    # A hyphen that joins the word to the number in every label is punctuation, not a sign.
    hyphen = "-" * all(match[1][-1:].isalpha() and match[2].startswith("-") for match in labels)
    return Clock("label", labels[0][1] + hyphen, labels[0][3], mark or ".")
