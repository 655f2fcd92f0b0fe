"""The series to forecast: one by one as models save them, and in blocks as they are worked on."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from schurcast.data.calendar import Calendar
from schurcast.data.saved import saved
from schurcast.types import Array, Booleans, Floats, Integers, Objects


@saved("Series")
@dataclass(frozen=True)
class Series:
    """One row of a `Block`, which describes the fields."""

    name: Hashable
    values: Floats
    calendar: Calendar
    uneven_time: Floats | None = None
    given: Floats | None = None
    seasons: tuple[float, ...] | None = None
    failure: str | None = None
    given_names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()

    def steps(self) -> Array:
        return np.arange(1 - len(self.values), 1) if self.uneven_time is None else self.uneven_time

    def as_block(self, row: int) -> Block:
        return Block(
            rows=np.array([row]),
            values=self.values[None],
            calendar=self.calendar,
            notes=repeated(self.notes, 1),
            uneven_time=self.uneven_time,
            given=None if self.given is None else self.given[None],
            seasons=self.seasons,
            failure=self.failure,
            given_names=self.given_names,
        )


@dataclass(frozen=True)
class Block:
    """Series with the same stamps; or series that cannot be used, for the reason `failure`."""

    rows: Integers  # (series,): their positions among all of the caller's series
    values: Floats  # (series, samples): one a step, and NaN for a missing one
    calendar: Calendar
    notes: Objects  # (series,): a tuple for each
    uneven_time: Floats | None = None  # (samples,), in steps from the last stamp
    given: Floats | None = None  # (series, samples, regressors)
    future: Floats | None = None  # (series, horizon, regressors)
    future_time: Floats | None = None  # of uneven times, where they are known
    seasons: tuple[float, ...] | None = None  # None until they are settled
    failure: str | None = None
    given_names: tuple[str, ...] | None = None  # of each column; a category has one per label

    @classmethod
    def failed(cls, rows: Integers, failure: str) -> Block:
        values = np.empty((len(rows), 0))
        return cls(rows, values, Calendar.counting(0), repeated((), len(rows)), failure=failure)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def samples(self) -> int:
        return self.values.shape[1]

    def steps(self) -> Array:
        return np.arange(1 - self.samples, 1) if self.uneven_time is None else self.uneven_time

    def take(self, which: Integers | Booleans | slice) -> Block:
        return replace(
            self,
            rows=self.rows[which],
            values=self.values[which],
            notes=self.notes[which],
            given=None if self.given is None else self.given[which],
            future=None if self.future is None else self.future[which],
        )

    def series(self, index: int, name: Hashable) -> Series:
        return Series(
            name=name,
            values=self.values[index],
            calendar=self.calendar,
            uneven_time=self.uneven_time,
            given=None if self.given is None else self.given[index],
            seasons=self.seasons,
            failure=self.failure,
            given_names=self.given_names,
            notes=self.notes[index],
        )

    def before(self, origin: int, horizon: int) -> Block:
        """The first `origin` samples, with what else is known of the `horizon` that follow."""
        past = slice(0, origin)
        later = slice(origin, origin + horizon)
        calendar = self.calendar.moved(origin - self.samples)
        block = replace(self, values=self.values[:, past], calendar=calendar)
        if self.given is not None:
            block = replace(block, given=self.given[:, past], future=self.given[:, later])
        if self.uneven_time is not None:
            time = self.uneven_time - self.uneven_time[origin - 1]
            block = replace(block, uneven_time=time[past], future_time=time[later])
        return block


def merged(blocks: Iterable[Block]) -> list[Block]:
    """With those of the same even stamps and seasons joined. They have no `future` yet."""
    alike: dict[Hashable, list[Block]] = {}
    for number, block in enumerate(blocks):
        key = block.calendar, block.samples, block.seasons, block.failure
        alike.setdefault(key if block.uneven_time is None else number, []).append(block)

    def joined(parts: list[Block]) -> Block:
        given = [part.given for part in parts if part.given is not None]
        return replace(
            parts[0],
            rows=np.concatenate([part.rows for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            notes=np.concatenate([part.notes for part in parts]),
            given=np.concatenate(given) if given else None,
        )

    return [parts[0] if len(parts) == 1 else joined(parts) for parts in alike.values()]


class BlockIndex:
    """Finds series in a list of blocks by their rows."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        sizes = [len(block) for block in blocks]
        rows = np.concatenate([block.rows for block in blocks])
        self._order = np.argsort(rows)
        self._rows = rows[self._order]
        self._starts = np.cumsum([0, *sizes])

    def take(self, rows: Sequence[int] | Integers) -> Block:
        """The rows must lie in one block."""
        places = self._order[np.searchsorted(self._rows, rows)]
        number = int(np.searchsorted(self._starts, places[0], side="right")) - 1
        return self.blocks[number].take(places - self._starts[number])


def repeated(item: object, count: int) -> Objects:
    """An array whose every element is `item`, even if that is a tuple."""
    array = np.empty(count, dtype=object)
    array.fill(item)
    return array


def noted(notes: Objects, which: Integers | Booleans | slice, note: str) -> Objects:
    """The series' tuples of notes, with one more for some of them."""
    notes = notes.copy()
    notes[which] += repeated((note,), 1)
    return notes


def alike_rows(keys: Array) -> Iterator[Integers]:
    """The positions of each distinct row of `keys`, which is (count,) or (count, columns)."""
    table = np.ascontiguousarray(keys).reshape(len(keys), -1)
    if (table == table[:1]).all():
        yield np.arange(len(table))
        return
    # Seen as raw bytes, a whole row is one element to sort.
    whole_rows = table.view(f"V{table.itemsize * table.shape[1]}")[:, 0]
    which = np.unique(whole_rows, return_inverse=True)[1]
    order = np.argsort(which, kind="stable")
    yield from np.split(order, np.cumsum(np.bincount(which))[:-1])


def totals_at(places: Integers, values: Floats) -> tuple[Floats, Integers]:
    """The sum and the count of the known values at each place, along the last axis."""
    size = int(places.max()) + 1
    table = values.reshape(-1, len(places))
    known = ~np.isnan(table)
    cells = (size * np.arange(len(table))[:, None] + places)[known]
    totals = np.bincount(cells, table[known], size * len(table)).astype(float)
    counts = np.bincount(cells, minlength=size * len(table))
    return totals.reshape(*values.shape[:-1], size), counts.reshape(*values.shape[:-1], size)


def means_at(places: Integers, values: Floats, axis: int = -1) -> Floats:
    """The mean of the values at each place along an axis; NaN where there is none."""
    if np.array_equal(places, np.arange(len(places))):
        return values
    totals, counts = totals_at(places, np.moveaxis(values, axis, -1))
    return np.moveaxis(totals / np.where(counts, counts, np.nan), -1, axis)
