"""Find each file's partner in another listing, from the names alone.

One rule has to pair every file with exactly one other. Numbers are compared whole, and the order
of the files plays no part.
"""

import filecmp
import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from torchbridge._files import PathLike
from torchbridge.readers.image_folders import Listing, MissingPartnerError, listing, some

_TOKEN = re.compile(r"\d+|\D")
_NUMBER = re.compile(r"\d+")
_WORD = re.compile(r"[^\W\d_]+")
_SEPARATORS = re.compile(r"[-_. ]+")
_PATTERNS = "a pattern for each side, in quotes, such as '{0}/**/*_NOISY*' '{1}/**/*_GT*'"


class Pairing(NamedTuple):
    """`partners` maps each of our names to its partner's path. `notes` say how, if not by name."""

    partners: dict[str, Path]
    notes: list[str]


def _cores(names: Sequence[str]) -> list[str]:
    """Strip the beginning and the end that all names share, without cutting through a number."""
    rows = [_TOKEN.findall(name) for name in names]
    for _ in ("beginning", "end"):
        shared = len(list(takewhile(lambda column: len(set(column)) == 1, zip(*rows))))
        rows = [row[shared:][::-1] for row in rows]
    return [_SEPARATORS.sub("_", "".join(row)).strip("_") for row in rows]


def _without_affixes(names: Sequence[str]) -> list[tuple[str, str]]:
    folders, _, stems = zip(*(name.rpartition("/") for name in names))
    return list(zip(_cores(folders), _cores(stems)))


def _without_labels(names: Sequence[str]) -> list[tuple[str, str]]:
    """Also drop the words that every name has, wherever they stand, and leading zeros."""
    labels = set.intersection(*(set(_WORD.findall(name)) for name in names))
    bare = [_WORD.sub(lambda word: "_" if word[0] in labels else word[0], name) for name in names]
    return _without_affixes([re.sub(r"(?<![\d.])0+(?=\d)", "", name) for name in bare])


def _stems_alone(names: Sequence[str]) -> list[tuple[str, str]]:
    return _without_labels([name.rpartition("/")[2] for name in names])


def _are_akin(ours: str, theirs: str, alone: bool) -> bool:
    """Say whether two names may be partners, given that a rule has brought them together.

    What all the names of a side share may still tell files apart: `1_a` is not `11_a`. A name that
    is `alone` shares everything, so it needs more in common with the other.
    """
    if "/" not in ours or "/" not in theirs:
        ours, theirs = (name.rpartition("/")[2] for name in (ours, theirs))
    words = [_WORD.findall(name) for name in (ours, theirs)]
    in_order = [
        [word for word in own if own.count(word) == other.count(word) == 1]
        for own, other in (words, words[::-1])
    ]
    if in_order[0] != in_order[1]:
        # Numbers go with their labels: `x1y2` is not `y1x2`.
        return False
    numbers = ([int(digits) for digits in _NUMBER.findall(name)] for name in (ours, theirs))
    fewer, more = sorted(numbers, key=len)
    if not alone:
        return fewer[:1] == more[:1] or Counter(fewer) <= Counter(more)
    if fewer:
        return fewer == more[: len(fewer)]
    shared = set(_WORD.findall(ours)) & set(_WORD.findall(theirs))
    return bool(shared) or ours in theirs or theirs in ours


def _by_rule(
    rule: Callable[[Sequence[str]], Sequence[Hashable]], ours: list[str], theirs: list[str]
) -> dict[str, str]:
    """Pair the names that a rule gives one key, unless it gives two of a side the same."""
    our_keys = dict(zip(rule(ours), ours))
    their_keys = dict(zip(rule(theirs), theirs))
    if len(our_keys) < len(ours) or len(their_keys) < len(theirs):
        return {}
    alone = min(len(ours), len(theirs)) == 1
    found = {name: their_keys[key] for key, name in our_keys.items() if key in their_keys}
    akin = all(_are_akin(name, other, alone) for name, other in found.items())
    return found if akin else {}


def _check_all_found(side: Listing, found: set[str], other: Listing) -> None:
    if alone := [path for name, path in side.files.items() if name not in found]:
        verb = "has" if len(alone) == 1 else "have"
        raise MissingPartnerError(
            f"{some(alone)} {verb} no partner in {other.folder}. Partners have the same name but"
            " for the extension, and for one prefix or suffix that all of a side share. To choose"
            " among the files of a folder, give a pattern in quotes, such as 'low/*x4.png'."
        )


def _check_leading_numbers(found: dict[str, str], theirs: list[str]) -> None:
    """Among spare files a later number, as of a noise level, may name one by chance."""

    def leading(name: str) -> list[str]:
        return _NUMBER.findall(name.rpartition("/")[2])[:1]

    holders = {tuple(leading(name)): name for name in theirs if leading(name)}
    for name, partner in found.items():
        rival = holders.get(tuple(leading(name)))
        if rival and leading(name) != leading(partner):
            raise ValueError(f"{name} could go with {partner} or with {rival}. Rename the files.")


def matched(ours: Listing, theirs: Listing, spare: bool = False) -> Pairing:
    """Pair two listings. With `spare`, theirs may have files that none of ours needs."""
    our_names = list(ours.files)
    their_names = list(theirs.files)
    same = {name: name for name in our_names if name in theirs.files}
    found = same
    if len(same) < len(our_names):
        rules = [_without_affixes, _without_labels]
        if any(all("/" not in name for name in side) for side in (our_names, their_names)):
            rules.append(_stems_alone)
        tries = [_by_rule(rule, our_names, their_names) for rule in rules]
        if spare:
            # It goes first, as the other rules would take the 2 of `1_sigma2` for a file's number.
            tries.insert(0, _by_affixes_of_ours(our_names, their_names))
            tries.append(_by_numbers(our_names, their_names))
        # A rule that parts two files of the same name is in doubt.
        found = max([same, *(pairs for pairs in tries if same.items() <= pairs.items())], key=len)
        if spare:
            _check_leading_numbers(found, their_names)
    _check_all_found(ours, set(found), theirs)
    if not spare:
        _check_all_found(theirs, set(found.values()), ours)
    partners = {name: theirs.files[found[name]] for name in our_names}
    if found is same:
        return Pairing(partners, [])
    shown = [f"{ours.files[name]} with {path}" for name, path in partners.items()]
    return Pairing(partners, [f"Paired by what their names have in common: {some(shown)}."])


def _by_affixes_of_ours(ours: list[str], theirs: list[str]) -> dict[str, str]:
    """Pair a few names with some of many, where each lies within just one other, or holds it."""

    def holds(whole: str, part: str) -> bool:
        return bool(re.search(rf"(?<![^\W_]){re.escape(part)}(?![^\W_x]|x\D)", whole))

    found = {}
    for name in ours:
        near = (other for other in theirs if other in name or name in other)
        others = [other for other in near if holds(name, other) or holds(other, name)]
        if len(others) == 1:
            found[name] = others[0]
    # Several versions of a file may share its partner, but a longer name has only one.
    uses = Counter(found.values())
    return found if all(uses[other] == 1 or other in name for name, other in found.items()) else {}


def _by_numbers(ours: list[str], theirs: list[str]) -> dict[str, str]:
    """Pair one name with the one that has its numbers, among many that differ only in those."""
    stems = {name: name.rpartition("/")[2] for name in (*ours, *theirs)}
    numbers = _NUMBER.findall(stems[ours[0]])
    forms = {_NUMBER.sub("0", stems[name]) for name in theirs}
    others = [name for name in theirs if _NUMBER.findall(stems[name]) == numbers]
    is_clear = numbers and len(ours) == len(forms) == len(others) == 1
    return {ours[0]: others[0]} if is_clear else {}


def _twins(pairs: Sequence[tuple[Path, Path]], ours: Path, theirs: Path) -> list[str]:
    """Note the pairs whose two files are one, or copies of each other."""
    twins = [a.name for a, b in pairs if a.samefile(b) or filecmp.cmp(a, b, shallow=False)]
    if not twins:
        return []
    note = (
        f"In {len(twins)} of {len(pairs)} pairs, the source and the target are the same file or"
        f" identical ({some(twins)}), which teaches a model to change nothing."
    )
    if ours.samefile(theirs):
        note += f" If one folder holds both, give {_PATTERNS.format(ours, theirs)}."
    return [note]


class PairedFiles(NamedTuple):
    """Holds two listings whose files pair in their order, and notes on how."""

    sources: Listing
    targets: Listing
    notes: list[str]


def paired(source: PathLike, target: PathLike) -> PairedFiles:
    """List and pair two places. Subfolders count unless the folders' own images pair."""
    sources = listing(source)
    targets = listing(target)
    if all(Path(place).expanduser().is_file() for place in (source, target)):
        pairing = Pairing(dict(zip(sources.files, targets.files.values())), [])
    else:
        try:
            pairing = matched(sources, targets)
        except MissingPartnerError as error:
            try:
                sources = listing(source, everything=True)
                targets = listing(target, everything=True)
                pairing = matched(sources, targets)
            except (ValueError, OSError):
                raise error from None
    source_of = {path: name for name, path in pairing.partners.items()}
    names = [source_of[path] for path in targets.files.values()]
    sources = sources._replace(files={name: sources.files[name] for name in names})
    pairs = list(zip(sources.files.values(), targets.files.values()))
    twins = _twins(pairs, sources.folder, targets.folder)
    return PairedFiles(sources, targets, pairing.notes + twins)
