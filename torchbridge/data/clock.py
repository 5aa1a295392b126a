"""Parse and print times as people spell them: numbers, dates, or labels such as "Day 3"."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from torchbridge.data import time_labels
from torchbridge.data.time_labels import Label
from torchbridge.readers.number_text import (
    Typed,
    as_cell,
    decimal_mark,
    first_ambiguous,
    option,
    to_number,
)

# The types of times that are no plain numbers.
SPELLED = (str, date, timedelta, np.datetime64, np.timedelta64)

_EPOCH = datetime(1970, 1, 1)
_SHORT_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)"
)
_OTHER_DATE = re.compile(rf"\d{{4}}[-/.]\d{{1,2}}(?!\d)|.*(?<![a-z]){_MONTH}(?![a-z])", re.I)
# Spreadsheets write November 2023 as Nov-23, which is also a day of that month.
_MONTH_AND_NUMBER = re.compile(rf"({_MONTH})[-/.' ]*(\d\d?)", re.I)


class Clock(NamedTuple):
    """A clock turns a spelled time into a number and back.

    A date counts days since 1970, in UTC. `named` holds the labels to which a user gave times of
    their own.
    """

    kind: str = "number"
    prefix: str = ""
    suffix: str = ""
    decimal: str = "."
    day_first: bool | None = None
    named: Sequence[Sequence[Any]] = ()

    def value(self, time: Any) -> float | None:
        """Return a time as a number, or None if this clock cannot read it."""
        if isinstance(time, timedelta | np.timedelta64):
            time = as_cell(time)
        for label, value in self.named:
            if isinstance(time, str) and time.strip() == label:
                return value
        if self.kind == "date" and (
            isinstance(time, str | date) or type(time).__name__ == "datetime64"
        ):
            return self._date(str(time).strip())
        try:
            if isinstance(time, str):
                return self._spelled(time if isinstance(time, Typed) else time.strip())
            return float(time)
        except (TypeError, ValueError):
            return None

    def parse(self, time: Any) -> float:
        value = self.value(time)
        if value is None or not math.isfinite(value):
            example = self.show(19800 if self.kind == "date" else 2)
            raise ValueError(f"Cannot read {time!r} as a time; spell it like {example!r}.")
        return value

    def show(self, time: float) -> str:
        if self.kind != "date":
            return f"{self.prefix}{time:.15g}{self.suffix}"
        moment = _EPOCH + timedelta(milliseconds=round(time * 86_400_000))
        return moment.isoformat(" ").removesuffix(" 00:00:00")

    def _spelled(self, text: str) -> float | None:
        if (value := _number(text, self.decimal + ".")) is not None:
            return value
        ends = time_labels.split(text) if self.kind == "label" else []
        values = [self._label(label) for label in ends]
        if not values or None in values or values != sorted(values):  # type: ignore[type-var]
            return None
        return fmean(values)  # type: ignore[arg-type]

    def _label(self, label: Label) -> float | None:
        value = _number(label.number, self.decimal + ".,")
        ratio = time_labels.ratio(label, self.prefix, self.suffix)
        if value is None or ratio is None:
            return None
        if self.prefix.endswith("-"):
            value = abs(value)
        return value * ratio[0] / ratio[1]

    def _date(self, text: str) -> float | None:
        from dateutil import parser

        if self.day_first and (month := _MONTH_AND_NUMBER.fullmatch(text)):
            text = f"1 {month[1]} {month[2]:0>2}"
        short = _SHORT_DATE.match(text)
        if not (short or _COMPACT_DATE.fullmatch(text) or _OTHER_DATE.match(text)):
            return None
        day_first = None
        if short:
            day_first = _day_first([text]) if self.day_first is None else self.day_first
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
    """Parse a number with the first of these decimal marks that fits it."""
    for mark in marks:
        value = to_number(text, mark)
        if value is not None:
            return value
    return None


def _day_first(texts: Sequence[str]) -> bool | None:
    """Return whether short dates start with the day, or None if none of them says."""
    matches = [match for text in texts if (match := _SHORT_DATE.match(text))]
    if any(int(match[1]) > 12 or match[2] == "." for match in matches):
        return True
    if any(int(match[3]) > 12 for match in matches):
        return False
    months = [match for text in texts if (match := _MONTH_AND_NUMBER.fullmatch(text))]
    if months:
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
    """Return the clock that reads most of these distinct, stripped spellings.

    `mark` is the decimal mark, if it is known.
    """
    decimal = mark or "."
    words = [text for text in texts if to_number(text, decimal) is None]
    if texts and all(map(_COMPACT_DATE.fullmatch, texts)):
        return Clock("date")
    if 2 * len(words) <= len(texts):
        return Clock(decimal=decimal)
    dates = sum(bool(_SHORT_DATE.match(text) or _OTHER_DATE.match(text)) for text in words)
    if 2 * dates > len(words):
        day_first = _day_first(words) if date_order is None else date_order == "dmy"
        return Clock("date", day_first=day_first)
    labels = [label for text in words for label in time_labels.split(text)]
    if not labels:
        return Clock(decimal=decimal)
    numbers = [label.number for label in labels]
    mark = mark or decimal_mark(numbers)
    if mark is None and (row := first_ambiguous(numbers, ",")) is not None:
        raise ValueError(
            f"In {''.join(labels[row])!r} the ',' could be a decimal mark or a thousands separator."
            f" Set {option('decimal')} to the decimal mark."
        )
    # A hyphen that joins the word to the number in every label is punctuation, not a sign.
    hyphenated = all(
        label.prefix[-1:].isalpha() and label.number.startswith("-") for label in labels
    )

    def labels_read_by(own: Label) -> int:
        return sum(time_labels.ratio(x, own.prefix, own.suffix) is not None for x in labels)

    # The first label sets the unit, unless it is the odd one out.
    like = max(labels[:20], key=labels_read_by)
    prefix = like.prefix + "-" if hyphenated else like.prefix
    return Clock("label", prefix, like.suffix, mark or ".")


class ParsedTimes(NamedTuple):
    """Parsing gives a clock, the time of each spelling (None if unreadable), and user notes."""

    clock: Clock
    times: dict[str, float | None]
    notes: list[str]


def read(
    texts: Sequence[str],
    mark: str | None,
    date_order: str | None,
    time_map: Mapping[Any, Any] | None,
) -> ParsedTimes:
    """Parse distinct, stripped spellings. Those in `time_map` take the times that it gives."""
    if not isinstance(time_map, Mapping | None):
        raise ValueError("time_map must be a dict from labels to times.")
    given = {_key(as_cell(label)): as_cell(time) for label, time in (time_map or {}).items()}
    spelled = {text: given.get(_key(text), text) for text in texts}
    # Any clock of labels reads a plain number, so those that the map gives have no say in which
    # clock it is.
    words = {time for time in spelled.values() if _number(time, (mark or "") + ".") is None}
    voters = [
        time
        for text, time in spelled.items()
        if not words or _key(text) not in given or time in words
    ]
    found = infer(list(dict.fromkeys(voters)), mark, date_order)
    times = {text: found.value(time) for text, time in spelled.items()}
    mapped = [text for text in texts if _key(text) in given]
    for text in mapped:
        if times[text] is None:
            raise ValueError(
                f"{option('time_map')} gives {text!r} the time {spelled[text]!r},"
                " which cannot be read."
            )
    named = tuple((str(text), times[text]) for text in mapped if to_number(text, ".") is None)
    notes = []
    together = defaultdict(list)
    for text, time in times.items():
        together[time].append(text)
    for time, same in together.items():
        if time is not None and len(set(map(_key, same))) > 1:
            notes.append(
                f"Pooled {', '.join(map(repr, same))}, which are all the time {found.show(time)}."
            )
    ranges = [
        text
        for text, time in spelled.items()
        if found.kind == "label" and len(time_labels.split(time)) == 2
    ]
    if ranges and (middle := times[ranges[0]]) is not None:
        notes.append(f"Read each range as its middle: {ranges[0]!r} is {found.show(middle)}.")
    return ParsedTimes(found._replace(named=named), times, notes)


def check_readable(times: Mapping[str, float | None], remedy: str) -> None:
    """Refuse the first spelling that has no time."""
    for text, time in times.items():
        if time is None:
            raise ValueError(f"Cannot read {text!r} as a time like the others. {remedy}")


def is_mapped(text: str, time_map: Mapping[Any, Any] | None) -> bool:
    return isinstance(time_map, Mapping) and any(
        _key(as_cell(label)) == _key(text) for label in time_map
    )


def _key(text: str) -> float | str:
    """Return a key that ignores letter case, spaces and trailing zeros."""
    number = to_number(text, ".")
    return "".join(text.split()).casefold() if number is None else number
