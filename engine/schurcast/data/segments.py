"""Arithmetic on many series that lie end to end in flat arrays, without a loop over them."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from schurcast.types import Array, Booleans, Floats, Integers

_LONGEST_SHARED = 4096  # samples; a longer series' `owner` should not outlive it


class Segments:
    """Series k holds the samples [offsets[k], offsets[k + 1]) of the last axis. None is empty.

    A series' result never depends on which others are in the batch.
    """

    def __init__(self, lengths: Integers | Sequence[int]) -> None:
        self.lengths = np.asarray(lengths, dtype=np.int64)
        self.offsets = np.zeros(len(self.lengths) + 1, dtype=np.int64)
        np.add.accumulate(self.lengths, out=self.offsets[1:])
        self.starts = self.offsets[:-1]

    @staticmethod
    def single(length: int) -> "Segments":
        return _short_single(length) if length <= _LONGEST_SHARED else Segments([length])

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def longest(self) -> int:
        return self.lengths.item(self.lengths.argmax()) if len(self.lengths) else 0

    @cached_property
    def owner(self) -> Integers:
        """The series of each sample."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def expand(self, per_series: Array) -> Array:
        """Each series' entry for each of its samples, or something that broadcasts to that."""
        return per_series if len(self) == 1 else np.repeat(per_series, self.lengths, axis=-1)

    def sum(self, values: Array) -> Array:
        dtype = np.int64 if values.dtype == bool else None
        return np.add.reduceat(values, self.starts, axis=-1, dtype=dtype)

    def max(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.starts, axis=-1)

    def min(self, values: Array) -> Array:
        return np.minimum.reduceat(values, self.starts, axis=-1)

    def first(self, values: Array) -> Array:
        return values[self.starts]

    def middle(self, values: Array) -> Array:
        return values[self.starts + self.lengths // 2]

    def last(self, values: Array) -> Array:
        return values[self.offsets[1:] - 1]

    def select(self, chosen: Booleans) -> tuple["Segments", Booleans]:
        """Some of the series, and which samples are theirs."""
        return Segments(self.lengths[chosen]), np.repeat(chosen, self.lengths)

    def sort(self, values: Floats) -> Floats:
        """Within each series. Series of like length are padded into the rows of one array."""
        if len(self) == 1:
            return np.sort(values)
        result, size_class = np.empty_like(values), np.frexp(self.lengths)[1]
        for size in np.unique(size_class):
            alike, samples = self.select(size_class == size)
            is_real = np.arange(alike.longest) < alike.lengths[:, None]
            padded = np.full(is_real.shape, np.inf)
            padded[is_real] = values[samples]
            padded.sort(axis=1)
            result[samples] = padded[is_real]
        return result

    def quantile(self, values: Floats, share: float) -> Floats:
        return self.sort(values)[self.starts + (share * self.lengths).astype(np.int64)]


@lru_cache(maxsize=64)
def _short_single(length: int) -> Segments:
    return Segments([length])
