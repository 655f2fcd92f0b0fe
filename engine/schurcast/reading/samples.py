"""A table's columns by their roles, and which of its samples can be used."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from schurcast.data.segments import Segments
from schurcast.errors import InputError
from schurcast.notes import Note, Option, Row
from schurcast.reading.codes import without_codes
from schurcast.reading.columns.names import known_source
from schurcast.reading.columns.roles import Roles
from schurcast.reading.columns.time_column import find_time
from schurcast.reading.options import NONE, Options
from schurcast.reading.table import Table
from schurcast.types import Array, Booleans, Floats

if TYPE_CHECKING:
    import pandas as pd

Labels: TypeAlias = "Array | pd.Categorical"


@dataclass(frozen=True)
class LongColumns:
    """One entry per row of a table, with NaN in `value` for a flagged row.

    Attributes:
        time: Numbers, a DatetimeIndex, or None if rows are counted.
        ids: Whole numbers as an array, and anything else as a Categorical. So are the bands.
        names: Of the columns of values and of errors.
        failures: Why some series, by their ids, could not be read.
    """

    time: Array | pd.DatetimeIndex | None
    value: Floats
    error: Floats | None = None
    ids: Labels | None = None
    band: Labels | None = None
    unit: str | None = None
    names: tuple[str, str] = ("", "")
    failures: Mapping[Hashable, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: slice | Array) -> LongColumns:
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return replace(self, **{name: c[rows] for name, c in columns.items() if c is not None})


_COLUMNS = ("time", "value", "error", "ids", "band")


def concatenated(parts: Sequence[LongColumns]) -> LongColumns:
    """A part that lacks the errors or the bands of the others has them missing."""
    import pandas as pd

    if len(parts) == 1:
        return parts[0]

    def numbers(columns: list[Floats | None]) -> Floats:
        filled = zip(columns, parts, strict=True)
        return np.concatenate([np.full(len(p), np.nan) if c is None else c for c, p in filled])

    def labels(columns: list[Labels | None]) -> Labels:
        if all(isinstance(c, np.ndarray) and c.dtype == columns[0].dtype for c in columns):  # type: ignore[union-attr]
            return np.concatenate(columns)  # type: ignore[arg-type]
        each = [
            pd.Categorical([None] * len(part) if column is None else column)
            for column, part in zip(columns, parts, strict=True)
        ]
        # One part may hold as text the ids that another holds as numbers.
        has_text = any(c.categories.inferred_type == "string" for c in each if len(c.categories))
        names = [c.categories.map(str) if has_text else c.categories for c in each]
        pairs = zip(each, names, strict=True)
        alike = [
            pd.Categorical.from_codes(c.codes, categories.astype(object)) for c, categories in pairs
        ]
        return pd.api.types.union_categoricals(alike)

    def times(given: list[Array | pd.DatetimeIndex | None]) -> Array | pd.DatetimeIndex:
        known = next(column for column in given if column is not None)
        is_dated = isinstance(known, pd.DatetimeIndex)
        columns = [
            column
            if column is not None
            else pd.DatetimeIndex([None] * len(part), dtype=known.dtype)
            if is_dated
            else np.zeros(len(part), known.dtype)
            for column, part in zip(given, parts, strict=True)
        ]
        zones = {str(getattr(column, "tz", "numbers")) for column in columns}
        if zones == {"numbers"}:
            return np.concatenate(columns)
        if len(zones) > 1 and zones & {"numbers", "None"}:
            raise InputError(
                "Its parts tell the time in different ways: as numbers, as dates, or as dates "
                "with a zone. Convert them to one."
            )
        dates = [c if c.tz is None else c.tz_convert(columns[0].tz) for c in columns]  # type: ignore[union-attr]
        return dates[0].append(dates[1:])  # type: ignore[union-attr]

    def joined(name: str, join: Callable[[list[Any]], Any]) -> Any:
        columns = [getattr(part, name) for part in parts]
        return None if all(column is None for column in columns) else join(columns)

    return replace(
        max(parts, key=lambda part: part.time is not None),
        time=joined("time", times),
        value=joined("value", numbers),
        error=joined("error", numbers),
        ids=joined("ids", labels),
        band=joined("band", labels),
        failures={name: why for part in parts for name, why in part.failures.items()},
    )


def labels_of(cells: pd.Series) -> Labels:
    """They stay what they are: no whole number passes through a float."""
    import pandas as pd

    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu":
        return cells.to_numpy()
    codes, distinct = pd.factorize(cells)
    cells = [c.decode(errors="replace") if isinstance(c, bytes) else c for c in distinct.tolist()]
    stripped = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
    merged, distinct = pd.factorize(np.fromiter(stripped, object, len(stripped)))
    if len(distinct) < len(stripped):
        codes = np.append(merged, -1)[codes]
    return pd.Categorical.from_codes(codes, pd.Index(distinct, object, tupleize_cols=False))


def samples_of(table: Table, roles: Roles) -> tuple[LongColumns, Booleans | None]:
    """Applies the roles to any table of their layout. Also returns the flagged rows, if any."""
    options = table.options
    asked = [column + 1 for column in roles.time] or options.time or None
    if asked is None and not (options.rate or table.rate):
        asked = [NONE]
    pinned = replace(table, options=replace(options, time=asked))
    pinned.kinds = table.kinds
    time = find_time(pinned, set()).values
    # A job warns where float32 is too coarse for the phases, so the times keep their type.
    if not options.is_strict and [table.frame[c].dtype for c in roles.time] == [np.float32]:
        time = time.astype(np.float32) if isinstance(time, np.ndarray) else time

    value = np.zeros(len(table.frame)) if options.without_values else table.numbers(roles.value)
    is_flagged = _flagged_rows(table, roles)
    ids, band = (None if c is None else labels_of(table.frame[c]) for c in (roles.id, roles.band))
    value_name, error_name = (
        "" if c is None else table.names[c] or f"column {c + 1}" for c in (roles.value, roles.error)
    )
    samples = LongColumns(
        time=time,
        value=value if is_flagged is None else np.where(is_flagged, np.nan, value),
        error=None if roles.error is None else table.numbers(roles.error),
        ids=ids,
        band=band,
        unit=roles.unit,
        names=(value_name, error_name),
    )
    return samples, is_flagged


def _flagged_rows(table: Table, roles: Roles) -> Booleans | None:
    """Those that a known source marks as bad."""
    is_bad = np.zeros(len(table.frame), dtype=bool)
    for column in roles.flags:
        if table.kinds[column] == "text":
            words = table.frame[column].astype(str).str.strip().str.lower()
            is_marked = words.isin(["true", "b"]).to_numpy()
        else:
            bits = np.nan_to_num(table.numbers(column)).astype(np.int64)
            is_marked = bits & known_source(table).bad_bits != 0
        if count := int(np.sum(is_marked & ~is_bad)):
            template = (
                "Left out {count:,} row(s) that {column} flags as bad ({--keep-flagged=True} "
                "keeps them)."
            )
            table.options.note(Note(template, count=count, column=table.label(column)))
        is_bad |= is_marked
    return is_bad if is_bad.any() else None


def usable(
    samples: LongColumns, series: Segments, options: Options
) -> tuple[LongColumns, Booleans | None]:
    """With NaN in place of each value that cannot be used, and which series have errors.

    Each series is judged alone, so that the result does not depend on what shares its batch.
    """
    import pandas as pd

    value_name, error_name = samples.names
    value = without_codes(samples.value, value_name, options, series=series)
    has_error = None

    def left_out(rows: Booleans, why: str) -> Floats:
        if not rows.any():
            return value
        if count := int(np.sum(rows & ~np.isnan(value))):
            options.note(Note(f"Left out {{count:,}} value(s) {why}.", count=count))
        return np.where(rows, np.nan, value)

    if (error := samples.error) is not None:
        if (is_missing := np.isnan(value)).any():
            error = np.where(is_missing, np.nan, error)
        error = without_codes(error, error_name, options, ask=False, series=series)
        if not np.all(is_missing | ((error > 0) & (error < np.inf))):
            has_error = _has_errors(value, error, series, error_name, options)
            counts = series.expand(has_error)
            value = left_out(
                counts & np.isnan(error), "without an error ({--error=none} keeps them)"
            )
            value = left_out(
                counts & ((error <= 0) | np.isinf(error)),
                "whose error is not positive and finite ({--error=none} keeps them)",
            )
            error = np.where(counts, error, 0.0) if has_error.any() else None
    if samples.band is not None and (is_blank := np.asarray(pd.isna(samples.band))).any():
        has_bands = series.expand(series.sum(~is_blank) > 0)
        value = left_out(is_blank & has_bands, "without a band ({--band=none} keeps them)")
    if samples.time is not None:
        value = left_out(np.asarray(pd.isna(samples.time)), "without a time")
    return replace(samples, value=value, error=error), None if error is None else has_error


def _has_errors(
    value: Floats, error: Floats, series: Segments, name: str, options: Options
) -> Booleans:
    """A column that is only named like errors counts where it behaves like them."""
    if options.error is not None:
        return np.ones(len(series), dtype=bool)
    is_used = ~np.isnan(value)
    count = series.sum(is_used)
    # Codes such as -99 aside, a residual is negative about as often as positive.
    is_signed = series.sum(is_used & (error < 0) & (error > -9)) > count / 20
    is_idle = (count > 0) & (is_signed | (series.sum(is_used & (error > 0)) <= count / 2))
    if is_idle.any():
        template = (
            "{column} is not used as the errors of {count:,} series, since too many of its cells "
            "are not positive ({--error=} uses it)."
        )
        options.note(Note(template, column=name, count=int(is_idle.sum())))
    return ~is_idle


def note_infinite(table: Table, roles: Roles, value: Floats) -> None:
    """Names the table's row of the first infinite value: an error, unless only its series fails."""
    options = table.options
    if not np.isinf(value).any() or any("inf" in text.lower() for text in options.missing):
        return
    position = int(np.isinf(value).argmax())
    note = Note(
        "{column} holds {value} in {row}. Correct it, or give {missing}.",
        warns=True,
        column=table.label(roles.value),
        value=value[position],
        row=Row(int(table.frame.index[position]), is_in_table=True),
        missing=Option("missing", str(value[position])),
    )
    if options.is_strict:
        raise InputError(note)
    options.note(note)
