"""From the caller's limits, and the sampling, to each series' frequency grid."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from schurcast.backend import Grid, available_memory, namespace
from schurcast.backend.series_constants import RULES
from schurcast.data.checks import has_unit, real_number
from schurcast.data.times import TimeAxis, as_duration
from schurcast.errors import InputError, TooLargeError
from schurcast.notes import Note, Option
from schurcast.types import Array, Booleans, Floats, Frequency, Integers, Quantity

SAMPLES_PER_PEAK = 5  # as in astropy; the nearest bin then keeps nine tenths of a peak's power
MAX_BINS: float = RULES.MAX_BINS
_MAX_TURNS: float = RULES.MAX_TURNS
_USABLE_MEMORY = 0.8
NARROW_THE_GRID = Note("Narrow {--fmin} and {--fmax}, or raise {--df}.")

_Cycles: TypeAlias = tuple[float | None, float | None, float | None]
_Number = TypeVar("_Number", float, Floats)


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
        return cls(grids, np.zeros(len(grids.bins), np.int64), grids.bins)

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
            if getattr(self, period) is not None and getattr(self, frequency) is not None:
                kind = "{frequency} and {period} set the same limit; give one of them."
                raise InputError(Note(kind, frequency=Option(frequency), period=Option(period)))
        if not self.has_units:
            fmin, fmax, df = self.in_cycles()
            if fmax is not None and df is not None and fmax - (fmin or 0.0) > MAX_BINS * df:
                raise _too_many_bins((fmax - (fmin or 0.0)) / df)

    @property
    def values(self) -> tuple[object, ...]:
        return self.fmin, self.fmax, self.df, self.pmin, self.pmax

    @property
    def has_units(self) -> bool:
        for value in self.values:
            if value is not None and type(value) is not float and has_unit(as_duration(value)):
                return True
        return False

    @property
    def has_top(self) -> bool:
        return self.fmax is not None or self.pmin is not None

    def in_cycles(self, unit: str | None = None) -> _Cycles:
        """fmin, fmax and df as plain numbers, for times in this unit."""

        def number(value: Any, name: str, is_period: bool = False) -> float:
            if type(value) is not float or not 0 < value < math.inf:
                if has_unit(value := as_duration(value)):
                    axis = TimeAxis("number", 0.0, unit)
                    value = axis.frequency(1 / value if is_period else value, name)
                    is_period = False
                value = real_number(value, name, 0, above=name != "fmin")
            return 1 / value if is_period else value

        fmin = None if self.fmin is None else number(self.fmin, "fmin")
        fmax = None if self.fmax is None else number(self.fmax, "fmax")
        fmin = fmin if self.pmax is None else number(self.pmax, "pmax", is_period=True)
        fmax = fmax if self.pmin is None else number(self.pmin, "pmin", is_period=True)
        if fmin is not None and fmax is not None and fmin > fmax:
            if self.pmin is None and self.pmax is None:
                kind = "{--fmin} ({fmin:g}) is above {--fmax} ({fmax:g}); swap them."
                raise InputError(Note(kind, fmin=fmin, fmax=fmax))
            raise InputError(
                f"The shortest period ({1 / fmax:g}) is above the longest ({1 / fmin:g}); swap "
                "them."
            )
        return fmin, fmax, None if self.df is None else number(self.df, "df")


def _extent(
    cycles: _Cycles, span: _Number, highest: _Number, bins_per_peak: float
) -> tuple[_Number, _Number, _Number, _Number, Any]:
    """The bottom, step and top of a grid, its steps before rounding, and whether it is refused.

    It takes plain numbers for one series, which spares NumPy's cost per call, or arrays.
    """
    fmin, fmax, df = cycles
    zero = 0 * span
    step = 1 / (bins_per_peak * span) if df is None else df + zero
    top = highest if fmax is None else fmax + zero
    bottom = np.minimum(step, top) if fmin is None else fmin + zero
    steps = (top - bottom) / step
    is_refused = (bottom > top) | (top * span > _MAX_TURNS) | (steps > MAX_BINS)
    return bottom, step, top, steps + RULES.STEP_SLACK + RULES.TOP_SLACK * top / step, is_refused


def make_grid(
    limits: Limits, unit: str | None, span: float, highest: float, bins_per_peak: float
) -> Grid:
    """The grid fmin + k * df up to and including fmax, whose default is `highest`."""
    bottom, step, top, steps, is_refused = _extent(
        limits.in_cycles(unit), span, highest, bins_per_peak
    )
    if is_refused:
        raise _why_no_grid(bottom, top, steps, span)
    return Grid(float(bottom), step, int(steps) + 1)


def make_grids(
    limits: Limits, unit: str | None, span: Floats, highest: Floats, bins_per_peak: float
) -> tuple[Grids, dict[int, InputError]]:
    """Each series' `make_grid`, and the errors of those that can have none."""
    bottom, step, top, steps, is_refused = _extent(
        limits.in_cycles(unit), span, highest, bins_per_peak
    )
    failures: dict[int, InputError] = {}
    for series in is_refused.nonzero()[0].tolist():
        failures[series] = _why_no_grid(bottom[series], top[series], steps[series], span[series])
        steps[series] = 0
    return Grids(bottom, step, steps.astype(np.int64) + 1), failures


def _why_no_grid(bottom: float, top: float, steps: float, span: float) -> InputError:
    if top * span > _MAX_TURNS:
        return _too_many_turns(top, span)
    if steps > MAX_BINS:
        return _too_many_bins(steps)
    return InputError(
        Note(
            "{--fmin} is {fmin:g}, above the {top:g} that this sampling resolves by default. Give "
            "{--fmax} or {--pmin} too.",
            fmin=float(bottom),
            top=float(top),
        )
    )


def check_phases(fmax: float, span: float) -> None:
    if fmax * span > _MAX_TURNS:
        raise _too_many_turns(fmax, span)


def _too_many_turns(fmax: float, span: float) -> TooLargeError:
    return TooLargeError(
        f"The frequency {fmax:g} makes {fmax * span:.1e} cycles over these times, more than "
        f"float64 can follow ({_MAX_TURNS:.0e}). Check that it is in cycles per unit of t."
    )


def _too_many_bins(steps: float) -> TooLargeError:
    return TooLargeError(
        Note(
            "The grid would have {steps:.1e} frequencies, and the limit is {most:.0e}. Narrow "
            "{--fmin} and {--fmax} or raise {--df}, and check that they are in cycles per unit of "
            "t.",
            steps=float(steps),
            most=MAX_BINS,
        )
    )


def misses_peaks(df: _Number, bins: int | Integers, span: _Number) -> Any:
    """Whether a grid's bins are further apart than a peak is wide."""
    return (df * span > 1) & (bins > 1)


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


def check_spectrum_fits(bins: int, bytes_per_bin: int, alternative: str = NARROW_THE_GRID) -> None:
    if bins * bytes_per_bin > _USABLE_MEMORY * available_memory():
        raise TooLargeError(
            Note(
                "A spectrum of {bins:,} frequencies needs {needed:,.1f} GB, and this machine has "
                "{available:.1f} GB. {alternative}",
                bins=bins,
                needed=bins * bytes_per_bin / 1e9,
                available=available_memory() / 1e9,
                alternative=alternative,
            )
        )
