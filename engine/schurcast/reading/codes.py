"""Numbers that stand for a missing value, such as -99.99."""

import numpy as np

from schurcast.data.segments import Segments
from schurcast.errors import InputError
from schurcast.notes import Note, Option
from schurcast.reading.cells import bare, kind
from schurcast.reading.options import NONE, Options
from schurcast.types import Booleans, Floats

# Codes for a missing value, as float32 holds them: 99, -99.99, 9.999 and the like, and the limits
# of 16-bit integers. Powers of ten from 1e20 on, and netCDF's 9.97e36, are tested apart.
_NINES = [10.0**whole - 10.0**-decimals for whole in range(1, 10) for decimals in range(8)][1:]
_CODES = np.unique(np.array([*_NINES, *(-code for code in _NINES), -32768, -32767], np.float32))
# Distances from a series' other values, in units of their range. They are guesses.
_CODE_DISTANCE = 2
_REPEATED_CODE_DISTANCE = 0.25
_SUSPECT_DISTANCE = 5
_SUSPECT_REPEATS = 3
_LEAST_SAMPLES = 4  # for a range to mean anything
_FEW_LEVELS = 5  # a series with no more distinct values is a set of states, of which -1 can be one


def without_codes(
    values: Floats, label: str, options: Options, ask: bool = True, series: Segments | None = None
) -> Floats:
    """With NaN for the caller's `missing` numbers, and for a far-off code such as -99.99.

    With `ask`, any other far-off value that repeats is an error, or else a warning.
    """
    for text in options.missing:
        if kind(text) == "number":
            values = np.where(values == float(bare(text).replace(",", ".")), np.nan, values)
    if NONE in options.missing or len(values) < _LEAST_SAMPLES:
        return values
    series = Segments([len(values)]) if series is None else series
    for extreme in [bound.reduceat(values, series.starts) for bound in (np.fmin, np.fmax)]:
        is_code = _is_code(extreme)
        if not (ask or is_code.any()):
            continue
        is_hit = values == series.expand(extreme)
        count = series.sum(is_hit)
        is_open = is_code | (ask & (count >= _SUSPECT_REPEATS))
        is_open &= np.isfinite(extreme) & (extreme != 0) & (series.lengths >= _LEAST_SAMPLES)
        if not is_open.any():
            continue
        others = np.where(is_hit, np.nan, values)
        low, high = (bound.reduceat(others, series.starts) for bound in (np.fmin, np.fmax))
        is_open &= low < high
        with np.errstate(all="ignore"):
            distance = np.maximum(low - extreme, extreme - high) / (high - low)
        is_only_negative = (extreme < 0) & (low >= 0)
        # 9.9, 99 and 999 are often data, so they must stand further off than -99 or 9999.
        is_plain = ((extreme <= -99) | (extreme > 999)) & (
            is_only_negative | ((count > 1) & (distance > _REPEATED_CODE_DISTANCE))
        )
        is_missing = is_open & is_code & (is_plain | (distance > _CODE_DISTANCE))
        for code in np.unique(extreme[is_missing]).tolist():
            note = Note(
                "{label}: {code:g} was taken as missing, {count:,} time(s) ({--missing=none} "
                "keeps it).",
                warns=True,
                label=label,
                code=code,
                count=int(count[is_missing & (extreme == code)].sum()),
            )
            options.note(note)
        is_suspect = is_open & ~is_missing & ask & (count >= _SUSPECT_REPEATS)
        is_suspect &= (distance > _SUSPECT_DISTANCE) | (is_only_negative & (extreme == -1))
        if is_suspect.any():
            _ask(values, series, int(is_suspect.argmax()), extreme, label, options)
        if is_missing.any():
            values = np.where(is_hit & series.expand(is_missing), np.nan, values)
    return values


def _is_code(extreme: Floats) -> Booleans:
    with np.errstate(all="ignore"):
        single = extreme.astype(np.float32)
        is_code = _CODES.take(_CODES.searchsorted(single), mode="clip") == single
        if (is_huge := np.abs(extreme) > 9e19).any():
            size = np.log10(np.abs(extreme))
            is_round = (np.abs(size - np.rint(size)) < 1e-7) | (size % 1 >= np.log10(9.9))
            is_code |= is_huge & is_round & (size < 39)
    return is_code


def _ask(
    values: Floats, series: Segments, first: int, extreme: Floats, label: str, options: Options
) -> None:
    suspect = values[series.offsets[first] : series.offsets[first + 1]]
    if len(np.unique(suspect[:10_000])) <= _FEW_LEVELS:
        return
    note = Note(
        "{label} holds {value:g} in {count:,} rows, apart from all its other values. Give "
        "{missing} if it marks missing values, or {--missing=none} if it is data.",
        warns=True,
        label=label,
        value=float(extreme[first]),
        count=int(np.sum(suspect == extreme[first])),
        missing=Option("missing", float(extreme[first])),
    )
    if options.is_strict:
        raise InputError(note)
    options.note(note)
