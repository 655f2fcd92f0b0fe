"""The times that a header tells, where each row is a series: 0, 2, 4 or ZT0_rep1, ZT0_rep2."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from schurcast.data.units import converted
from schurcast.reading.columns.vocabulary import (
    CIRCADIAN_HOURS,
    REPLICATE,
    TIME_PREFIXES,
    UNIT_OF_WORD,
    words_of,
)
from schurcast.types import Array

_NUMBER = r"(?:(?<![^\W_])-)?\d+(?:[.,]\d+)?"  # the dash of T-4 is no minus
_UNITS = "|".join(sorted(UNIT_OF_WORD, key=len, reverse=True))
_PREFIXES = "|".join(sorted({*TIME_PREFIXES, *UNIT_OF_WORD}, key=len, reverse=True))
_STARTS_WORD = r"(?<![^\W_])"
_TIME = rf"[ _.-]??(?P<number>{_NUMBER})(?:[ _]?\(?(?P<unit>{_UNITS})(?![^\W\d_]))?"
# From the surest form to the least sure, so that the 1 of "rep1_ZT4" is not taken for the time.
_FORMS = [
    re.compile(rf"{_STARTS_WORD}(?P<prefix>{'|'.join(CIRCADIAN_HOURS)}){_TIME}"),
    re.compile(rf"{_STARTS_WORD}(?P<prefix>{_PREFIXES}|){_TIME}(?(unit)|(?!))"),
    re.compile(rf"{_STARTS_WORD}(?P<prefix>{_PREFIXES}){_TIME}"),
    re.compile(rf"^(?P<prefix>){_TIME}"),
]


class HeaderTimes(NamedTuple):
    columns: list[int]
    values: Array
    unit: str | None
    is_count: bool  # 1, 2, 3 without a unit, which may as well number sensors as times
    groups: list[str]  # what tells columns apart besides times and replicates, such as WT and KO


def header_times(names: Sequence[str], columns: Sequence[int]) -> HeaderTimes | None:
    """Of these columns, the largest set whose names tell a time in one way."""
    families: dict[str, dict[int, re.Match[str]]] = defaultdict(dict)
    spelt = _without_copy_numbers([names[column].lower() for column in columns])
    for column, name in zip(columns, spelt, strict=True):
        if match := next(filter(None, (form.search(name) for form in _FORMS)), None):
            families[match["prefix"]][column] = match
    if not families:
        return None
    prefix, matches = max(families.items(), key=lambda family: len(family[1]))
    values = np.array([float(match["number"].replace(",", ".")) for match in matches.values()])

    # D7 and H3 may be wells or labels, so a prefix of one letter tells no unit.
    prefix_unit = UNIT_OF_WORD.get(prefix) if len(prefix) > 1 else None
    units = [UNIT_OF_WORD.get(match["unit"]) or prefix_unit for match in matches.values()]
    told = Counter(filter(None, units))
    unit = max(told, key=told.__getitem__, default=None)
    if len(told) > 1:  # such as 30min, 1h, 2h
        pairs = zip(values, units, strict=True)
        values = np.array([converted(value, given, unit) for value, given in pairs])
    if (values % 1 == 0).all():
        values = values.astype(np.int64)

    groups = {_group(match) for match in matches.values()}
    return HeaderTimes(
        columns=list(matches),
        values=values,
        unit=unit,
        is_count=unit is None and bool((np.diff(values) == 1).all()),
        groups=sorted(groups - {""}) if len(groups) > 1 else [],
    )


def _group(match: re.Match[str]) -> str:
    rest = words_of(f"{match.string[: match.start()]} {match.string[match.end() :]}")
    return " ".join(word for word in rest if not REPLICATE.fullmatch(word))


def _without_copy_numbers(names: list[str]) -> list[str]:
    """pandas and R tell repeated names apart as 4, 4.1, 4.2. Those are replicates, not tenths."""
    present = set(names)
    bases = {}
    for name in names:
        base, _, copy = name.rpartition(".")
        if base and copy.isdecimal():
            # Copies count up from the name itself, or from 1.
            neighbours = [base, f"{base}.2"] if copy == "1" else [f"{base}.{int(copy) - 1}"]
            if present.intersection(neighbours):
                bases[name] = base
    # Tenths run through .9 on their way from one whole number to the next.
    if len(set(bases.values())) < 2 or any(name.endswith(".9") for name in names):
        return names
    return [bases.get(name, name) for name in names]
