"""Find spellings of a label or a group that may stand for the same one.

Those that look the same on any screen are pooled. Those that differ in letter case, spaces or a
closing full stop are only reported, since CD4 and Cd4, or the genotypes A and a, are different
things.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable

_MOST_NOTES = 10
_INVISIBLE = {0xA0: " ", 0x202F: " ", 0x200B: None, 0x2060: None, 0xFEFF: None}


def appearance(text: str) -> str:
    """Return one form for all the Unicode spellings of a text that look the same."""
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE))


def _loosely(text: str) -> str:
    words = unicodedata.normalize("NFKC", text).casefold().split()
    return " ".join(words).rstrip(". \N{IDEOGRAPHIC FULL STOP}")


def _alike(texts: Iterable[str], key: Callable[[str], str]) -> list[list[str]]:
    found = defaultdict(list)
    for text in sorted(set(texts)):
        found[key(text)].append(text)
    return [same for same in found.values() if len(same) > 1]


def pooled(texts: Iterable[str], name: str) -> tuple[dict[str, str], list[str]]:
    """Return the spelling that each text goes by, and notes on those pooled or nearly alike."""
    chosen = {text: text.replace("\N{NO-BREAK SPACE}", " ") for text in texts}
    notes = []
    for same in _alike(chosen.values(), appearance):
        notes.append(
            f"Pooled the {name} {' and '.join(map(ascii, same))},"
            f" which are all {appearance(same[0])!r}."
        )
        chosen |= {text: appearance(text) for text, own in chosen.items() if own in same}
    notes += [
        f"The {name} {' and '.join(map(repr, same))} are spelled almost alike, and were kept apart."
        " If they are one, spell them the same."
        for same in _alike(chosen.values(), _loosely)
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"The same goes for {len(notes) - _MOST_NOTES} more sets of {name}."]
    return chosen, notes
