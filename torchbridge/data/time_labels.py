"""Parse labels such as "Day 3", "36 hpf" and "0-1d", and tell which of them share a clock."""

import re
from typing import NamedTuple

_NUMBER = r"\d+(?:[.,]\d+)*(?:e[+-]\d+)?"
_LABEL = re.compile(rf"(\D*?)(-?{_NUMBER})(\D*)")
_RANGE = re.compile(
    rf"(\D*?)({_NUMBER})([^\W\d]*?)\s*(?:-|\u2013|\u2014|to)\s*([^\W\d]*\s?)({_NUMBER})(\D*)"
)
_DURATION = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_SECONDS = {
    **dict.fromkeys(("seconds", "secs"), 1),
    **dict.fromkeys(("minutes", "mins"), 60),
    **dict.fromkeys(("hours", "hrs"), 3600),
    "days": 86_400,
    **dict.fromkeys(("weeks", "wks"), 604_800),
    **dict.fromkeys(("months", "mos"), 2_629_800),
    **dict.fromkeys(("years", "yrs"), 31_557_600),
}
# Words that count something, and that are often cut short.
_COUNTERS = ("timepoints", "stages", "steps", "passages", "generations", "cycles", "visits")
# A unit and what it is counted from, as in hours post fertilisation.
_SINCE = re.compile(r"([a-z]+?)(p[a-z])")


class Label(NamedTuple):
    """A label is a number with the text on each side of it, as in "Day 3" or "36 hpf"."""

    prefix: str
    number: str
    suffix: str


def split(text: str) -> list[Label]:
    """Parse text into one label, the two ends of a range, or nothing.

    A duration such as 08:30 counts hours.
    """
    if duration := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = map(float, duration.groups("0"))
        return [Label("", repr(24 * days + hours + minutes / 60 + seconds / 3600), " h")]
    if match := _LABEL.fullmatch(text):
        return [Label(*match.groups())]
    if match := _RANGE.fullmatch(text):
        prefix, first, unit, again, last, suffix = match.groups()
        return [Label(prefix, first, unit or suffix), Label(again.strip() or prefix, last, suffix)]
    return []


def _word(text: str) -> str:
    """Drop case, spaces and joining punctuation. Signs such as + and < are part of the word."""
    return re.sub(r"[\s_.:=-]", "", text).casefold()


def _unit(word: str) -> tuple[int, str] | None:
    """Return the seconds in a unit, and the event that it is counted from."""
    readings = [(word, "")]
    if since := _SINCE.fullmatch(word):
        readings.append((since[1], since[2]))
    for stem, origin in readings:
        for name, seconds in _SECONDS.items():
            if stem and stem != "m" and name.startswith(stem):
                return seconds, origin
    return None


def _same(a: str, b: str) -> bool:
    return a == b or bool(
        a and b and any(name.startswith(a) and name.startswith(b) for name in _COUNTERS)
    )


def _measure(prefix: str, suffix: str) -> tuple[int, str, str] | None:
    """Find a label's unit, on whichever side of the number it stands.

    Return the seconds in it, the event that it is counted from, and the word on the other side.
    """
    for own, other in ((suffix, prefix), (prefix, suffix)):
        if unit := _unit(own):
            return *unit, other
    return None


def ratio(label: Label, prefix: str, suffix: str) -> tuple[int, int] | None:
    """Return the lengths of the label's unit and of the unit of a clock with these affixes.

    Return None if the label is on another clock.
    """
    theirs = (_word(label.prefix), _word(label.suffix))
    ours = (_word(prefix), _word(suffix))
    if all(map(_same, theirs, ours)):
        return 1, 1
    first = _measure(*theirs)
    second = _measure(*ours)
    if first and second and first[1] == second[1] and _same(first[2], second[2]):
        return first[0], second[0]
    return None
