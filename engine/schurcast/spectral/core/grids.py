"""From the caller's limits, and the sampling, to each series' frequency grid."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.backend import Grid, available_memory, namespace
from schurcast.data.checks import has_unit, real_number
from schurcast.data.times import TimeAxis
from schurcast.errors import InputError, TooLargeError
from schurcast.types import Array, Booleans, Floats, Frequency, Integers, Quantity

SAMPLES_PER_PEAK = 5
MAX_BINS = 10**11
_MAX_TURNS = 1e12  # beyond this many cycles a float64 phase is off by 1e-3 rad


class Grids(NamedTuple):
    """One grid per series."""

    fmin: Floats
    df: Floats
    bins: Integers

    @property
    def fmax(self) -> Floats:
        return self.fmin + (self.bins - 1) * self.df

    @classmethod
    def single(cls, grid: Grid) -> "Grids":
        return cls(np.array([grid.fmin]), np.array([grid.df]), np.array([grid.bins]))

    def of(self, series: int) -> Grid:
        return Grid(float(self.fmin[series]), float(self.df[series]), int(self.bins[series]))

    def select(self, chosen: Booleans) -> "Grids":
        return Grids(self.fmin[chosen], self.df[chosen], self.bins[chosen])


class GridSlices(NamedTuple):
    """The bins [first, stop) of each grid. Their neighbours outside still decide what is a peak."""

    grids: Grids
    first: Integers
    stop: Integers

    @classmethod
    def whole(cls, grids: Grids) -> "GridSlices":
        return cls(grids, np.zeros_like(grids.bins), grids.bins)

    def select(self, chosen: Booleans) -> "GridSlices":
        return GridSlices(self.grids.select(chosen), self.first[chosen], self.stop[chosen])


@dataclass(frozen=True)
class Limits:
    """What the caller said of the grid."""

    fmin: Frequency | None = None
    fmax: Frequency | None = None
    df: Frequency | None = None
    pmin: float | Quantity | None = None
    pmax: float | Quantity | None = None

    def __post_init__(self) -> None:
        for frequency, period in (("fmin", "pmax"), ("fmax", "pmin")):
            if getattr(self, frequency) is not None and getattr(self, period) is not None:
                raise InputError(f"{frequency} and {period} set the same limit; give one of them.")
        if not self.has_units:
            fmin, fmax, df = self.in_cycles()
            if fmax is not None and df is not None:
                count_bins(np.array(fmin or 0.0), np.array(fmax), np.array(df))

    @property
    def has_units(self) -> bool:
        return any(map(has_unit, vars(self).values()))

    @property
    def has_top(self) -> bool:
        return self.fmax is not None or self.pmin is not None

    def in_cycles(self, unit: str | None = None) -> tuple[float | None, float | None, float | None]:
        """fmin, fmax and df as plain numbers, for times in this unit."""
        axis = TimeAxis("number", 0.0, unit)

        def number(name: str, is_period: bool = False) -> float | None:
            if (value := getattr(self, name)) is None:
                return None
            if is_period and not has_unit(value):
                return 1 / real_number(value, name, 0, above=True)
            frequency = axis.frequency(1 / value if is_period else value, name)
            return real_number(frequency, name, 0, above=name != "fmin")

        fmin, fmax = number("pmax", True) or number("fmin"), number("pmin", True) or number("fmax")
        if fmin is not None and fmax is not None and fmin > fmax:
            if self.pmin is None and self.pmax is None:
                raise InputError(f"fmin ({fmin:g}) is above fmax ({fmax:g}); swap them.")
            raise InputError(
                f"The shortest period ({1 / fmax:g}) is above the longest ({1 / fmin:g}); swap "
                "them."
            )
        return fmin, fmax, number("df")


def make_grids(
    limits: Limits, unit: str | None, span: Floats, highest: Floats, bins_per_peak: float
) -> tuple[Grids, dict[int, InputError]]:
    """The grids fmin + k * df up to and including fmax, and the series that can have none.

    `highest` is the default of fmax.
    """
    fmin, fmax, df = limits.in_cycles(unit)
    step = 1 / (bins_per_peak * span) if df is None else np.full(len(span), df)
    top = highest if fmax is None else np.full(len(span), fmax)
    bottom = np.minimum(step, top) if fmin is None else np.full(len(span), fmin)
    is_bad = (bottom > top) | (top * span > _MAX_TURNS) | (top - bottom > MAX_BINS * step)
    failures: dict[int, InputError] = {}
    for series in np.flatnonzero(is_bad).tolist():
        try:
            check_phases(top[series], span[series])
            count_bins(bottom[series], top[series], step[series])
            raise InputError(
                f"fmin is {bottom[series]:g}, above the {top[series]:g} that this sampling "
                "resolves by default. Give fmax or pmin too."
            )
        except InputError as error:
            failures[series] = error
    return Grids(bottom, step, count_bins(bottom, np.where(is_bad, bottom, top), step)), failures


def check_phases(fmax: float, span: float) -> None:
    if fmax * span > _MAX_TURNS:
        raise TooLargeError(
            f"The frequency {fmax:g} makes {fmax * span:.1e} cycles over these times, more than "
            f"float64 can follow ({_MAX_TURNS:.0e}). Check that it is in cycles per unit of t."
        )


def count_bins(fmin: Floats, fmax: Floats, df: Floats) -> Integers:
    steps = (fmax - fmin) / df
    if np.any(steps > MAX_BINS):
        raise TooLargeError(
            f"The grid would have {steps.max():.1e} frequencies, and the limit is {MAX_BINS:.0e}. "
            "Narrow fmin and fmax or raise df, and check that they are in cycles per unit of t."
        )
    # An fmax that lies on the grid may have been rounded to just below it.
    return np.floor(steps + 1e-7 + 4e-16 * fmax / df).astype(np.int64) + 1


def as_grid(frequency: Array) -> Grid | None:
    """The grid that an array lists, if it is one to within rounding."""
    count = len(frequency)
    if count < 2:
        return None
    first, last = float(frequency[0]), float(frequency[-1])
    if not 0 <= first < last:
        return None
    grid = Grid(first, (last - first) / (count - 1), count)
    deviation = abs(frequency - grid.at(namespace(frequency).arange(count)))
    return grid if float(deviation.max()) <= 4 * np.spacing(last) else None


def check_spectrum_fits(bins: int, bytes_per_bin: int, alternative: str) -> None:
    if bins * bytes_per_bin > 0.8 * available_memory():
        raise TooLargeError(
            f"A spectrum of {bins:,} frequencies needs {bins * bytes_per_bin / 1e9:,.1f} GB, and "
            f"this machine has {available_memory() / 1e9:.1f} GB. {alternative}"
        )
