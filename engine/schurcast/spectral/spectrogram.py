"""How a spectrum changes in time: a batch of tapered windows, for even and uneven times."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import Grid, ScanKernels, single_threaded_blas, to_host
from schurcast.backend.executors import Runner
from schurcast.backend.selection import BackendRequest, run_on_backend
from schurcast.data.checks import one_of
from schurcast.data.curves import Curves
from schurcast.data.durations import Duration
from schurcast.data.observations import Observations
from schurcast.data.reading import Reading
from schurcast.data.segments import Segments
from schurcast.data.units import natural_period
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.plotting.maps import plot_spectrogram
from schurcast.spectral.core.aliases import ALIAS, NEARLY_AS_GOOD, relate_peaks
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.core.grids import (
    SAMPLES_PER_PEAK,
    Grids,
    GridSlices,
    Limits,
    check_spectrum_fits,
    make_grid,
)
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.refinement import Maxima, best_maxima
from schurcast.spectral.core.regressors import TRENDS
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.core.significance import false_alarm
from schurcast.spectral.known.given import Length
from schurcast.spectral.shared.spectra import batch_spectra
from schurcast.types import (
    Array,
    BackendName,
    Booleans,
    FilePath,
    Floats,
    Frame,
    Frequency,
    Integers,
    Quantity,
    Times,
    TrendName,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STEPS_PER_WINDOW = 4  # at which the squares of Hann windows add up to a constant
_WINDOWS_PER_ROOT = 4  # the default window holds this many times the root of the sample count
_FEWEST_WINDOWS = 4  # of the default length, end to end
# A window is blank if this share of it is one gap, or if it has fewer samples beyond its model.
_WIDEST_GAP = 0.5
_SPARE_SAMPLES = 4
_SAMPLES_AT_A_TIME = 1 << 17
_SIGNIFICANT = 0.01
_MOSTLY = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Spectrogram:
    """The result of `spectrogram`. A window that is blank has NaN.

    Attributes:
        time: The middle of each window, as numbers or dates.
        frequency: In cycles per unit of time.
        power: (times, frequencies): the share of a window's tapered chi-square that a sinusoid
            explains.
        ridge: The frequency of each window's highest peak, refined off the grid.
        amplitude: That sinusoid's, in the data's units.
        ridge_power: Its power.
        false_alarm: The chance of so high a peak anywhere in the window's range, in white noise.
        window: The length of a window.
        step: The time from one to the next.
        backend: The back end that did the work.
        notes: What is doubtful.
    """

    time: Array
    frequency: Floats
    power: Floats
    ridge: Floats
    amplitude: Floats
    ridge_power: Floats
    false_alarm: Floats
    window: float
    step: float
    backend: str
    notes: tuple[str, ...]
    _unit: str | None = field(kw_only=True)

    def __repr__(self) -> str:
        return (
            f"Spectrogram({len(self.time):,} windows of {natural_period(self.window, self._unit)}, "
            f"{len(self.frequency):,} frequencies, backend={self.backend!r})"
        )

    def to_frame(self) -> pd.DataFrame:
        """Returns the ridge, with one row per window."""
        import pandas as pd

        return pd.DataFrame(
            {
                "time": self.time,
                "frequency": self.ridge,
                "period": 1 / np.where(self.ridge > 0, self.ridge, np.nan),
                "amplitude": self.amplitude,
                "power": self.ridge_power,
                "false_alarm": self.false_alarm,
            }
        )

    def plot(self, path: FilePath | None = None, *, title: str | None = None) -> Figure:
        """Draws the power, and the ridge with its amplitude where it is significant.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        is_sure = self.false_alarm < _SIGNIFICANT
        shown = np.where(is_sure if is_sure.any() else True, 1.0, np.nan)
        lines = self.ridge * shown, self.amplitude * shown
        return plot_spectrogram(
            self.time, self.frequency, self.power, *lines, self._unit, path, title
        )


@dataclass(frozen=True)
class _Windows:
    """Of one series. Window k holds the samples [first[k], stop[k])."""

    data: Observations
    length: float
    centre: Floats
    first: Integers
    stop: Integers

    @classmethod
    def of(cls, data: Observations, length: float, step: float, count: int) -> _Windows:
        centre = data.time[0] + length / 2 + step * np.arange(count)
        # A sample at the very edge has no weight, and rounding must not decide whether it is in.
        reach = length / 2 * (1 - 1e-6)
        first, stop = (np.searchsorted(data.time, centre + side * reach) for side in (-1, 1))
        return cls(data, length, centre, first, stop)

    def usable(self, least: int) -> Integers:
        """Those with enough samples, and without a wide gap inside or at an edge."""
        time = self.data.time
        widest = _WIDEST_GAP * self.length
        gaps_before = np.append(0, np.cumsum(np.diff(time) > widest))
        full = np.flatnonzero(self.stop - self.first >= least)
        first = self.first[full]
        last = self.stop[full] - 1
        is_covered = time[last] - time[first] >= self.length - widest
        return full[is_covered & (gaps_before[first] == gaps_before[last])]

    def parts(self, usable: Integers) -> Iterator[Integers]:
        samples = np.cumsum((self.stop - self.first)[usable])
        yield from np.split(usable, np.flatnonzero(np.diff(samples // _SAMPLES_AT_A_TIME)) + 1)

    def curves(self, chosen: Integers) -> tuple[Curves, Floats]:
        """With the Hann taper in their errors; and each one's effective share of its samples."""
        data = self.data
        segments = Segments((self.stop - self.first)[chosen])
        rows = np.arange(segments.offsets[-1]) + segments.expand(
            self.first[chosen] - segments.starts
        )
        time = data.time[rows]
        # The weight is 1 / error^2, so the error takes the root of the taper cos^2.
        root = np.cos(np.pi / self.length * (time - segments.expand(self.centre[chosen])))
        middle = (segments.first(time) + segments.last(time)) / 2
        curves = Curves(
            segments,
            time=time - segments.expand(middle),
            value=data.value[rows],
            error=(1.0 if data.error is None else data.error[rows]) / root,
            band=None if data.band is None else data.band[rows],
        )
        # Noise has the mean power that it would have in this share of the samples without a taper.
        taper = root**2
        return curves, segments.sum(taper) ** 2 / (segments.sum(taper**2) * segments.lengths)


def _analyse(
    windows: _Windows,
    grid: Grid,
    degree: int,
    hides_aliases: bool,
    work: float,
    chosen: Integers,
    request: BackendRequest,
) -> tuple[Floats, Floats, str]:
    """The spectra; the ridge's frequency, amplitude, power, false alarm and rival; the back end."""
    curves, share = windows.curves(chosen)
    projection = project_model(curves, degree=degree, with_bands=True)
    # A window whose times keep to a lattice repeats itself above that lattice's Nyquist frequency.
    nyquist = find_cadence(curves, with_range=False).lattice / 2
    below = np.where(nyquist > grid.fmin, np.floor((nyquist - grid.fmin) / grid.df + 1.5), np.inf)
    bins = np.minimum(below, grid.bins).astype(np.int64)
    grids = Grids(np.full(len(chosen), grid.fmin), np.full(len(chosen), grid.df), bins)

    def run(backend: ScanKernels) -> tuple[Floats, Floats, str]:
        maxima = best_maxima(backend, projection, GridSlices.whole(grids), 1, 2)
        ridge = backend.to_device(np.ascontiguousarray(maxima.frequency[:, :1]))
        height = to_host(backend.exact_scores(projection.batch(backend), ridge, 1, True))[:, 0]
        power = maxima.power[:, 0]
        trials = (grids.fmax - grids.fmin) * projection.effective_span
        dof = np.maximum(share * projection.dof, 2.5)
        chance = false_alarm(power, dof, trials, 1)
        rival = _rival_alias(projection, maxima, dof, chance < _SIGNIFICANT)
        table = np.array([maxima.frequency[:, 0], height * projection.scale, power, chance, rival])
        spectra = batch_spectra(backend, projection, grid, 1, False)
        if hides_aliases:
            spectra[np.arange(grid.bins) >= bins[:, None]] = np.nan
        return spectra, table, backend.name

    with single_threaded_blas():
        return run_on_backend(run, request, work)


def _rival_alias(projection: Projection, maxima: Maxima, dof: Floats, wanted: Booleans) -> Floats:
    """Each window's second peak if it is an alias that fits nearly as well, or else NaN."""
    best, second = maxima.power.T
    # The chi-square that the second loses, in units of the variance that the first leaves.
    is_close = wanted & (dof * (best - second) <= NEARLY_AS_GOOD * (1 - best))
    rival = np.full(len(best), np.nan)
    if is_close.any():
        frequency = maxima.frequency[is_close]
        relation = relate_peaks(projection.select(is_close), frequency, maxima.power[is_close], 1)
        rival[is_close] = np.where(relation["kind"][:, 1] == ALIAS, frequency[:, 1], np.nan)
    return rival


def spectrogram(
    t: Times | Reading | Frame | None,
    y: ArrayLike | None = None,
    dy: ArrayLike | None = None,
    *,
    window: Length | None = None,
    step: Length | None = None,
    band: ArrayLike | None = None,
    fmin: Frequency | None = None,
    fmax: Frequency | None = None,
    df: Frequency | None = None,
    pmin: float | Quantity | None = None,
    pmax: float | Quantity | None = None,
    given: TrendName | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Spectrogram:
    """Scans a series in overlapping windows under a Hann taper, and follows its highest peak.

    Args:
        t: Times as numbers or dates, or a whole series, as for `scan`.
        y: The values. NaN and masked ones are left out.
        dy: Their standard errors, or None for equal weights.
        window: The length of a window, in the unit of `t` (days for dates) or such as "10 s". By
            default it holds about 4 sqrt(N) samples.
        step: The time from one window to the next; by default a quarter of `window`.
        band: Each sample's instrument or filter. Each gets an offset in each window.
        fmin: The lowest frequency; by default one cycle per window.
        fmax: The highest; by default the highest that the sampling resolves.
        df: The grid's spacing; by default a fifth of a cycle per window.
        pmin: The shortest period, in place of `fmax`.
        pmax: The longest period, in place of `fmin`.
        given: A trend to fit with the mean in each window: "linear", "quadratic" or "cubic".
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all.

    Returns:
        The power at each time and frequency, and the ridge.
    """
    runner = Runner(None, backend, threads)
    degree = TRENDS[one_of("mean" if given is None else given, "given", TRENDS)]
    setup = Setup.of(t, y, dy, band, None)
    data = setup.data
    length, stride = _lengths(data, window, step)
    count = int((data.span - length) / stride + 1e-9) + 1 if length < data.span else 1
    limits = Limits(fmin, fmax, df, pmin, pmax)
    grid = _grid(setup, limits, length)
    fewer = Note("Raise {--step}, or narrow {--fmin} and {--fmax}.")
    check_spectrum_fits(count * (grid.bins + _SPARE_SAMPLES), 8, fewer)
    windows = _Windows.of(data, length, stride, count)
    usable = windows.usable(degree + max(len(data.bands), 1) + 2 + _SPARE_SAMPLES)
    shown = natural_period(length, data.axis.unit)
    if len(usable) == 0:
        kind = "No window of {length} holds enough samples. Give a longer {--window}."
        raise InputError(Note(kind, length=shown))

    power = np.full((count, grid.bins), np.nan)
    ridge = np.full((5, count), np.nan)
    parts = list(windows.parts(usable))
    analyse = partial(
        _analyse, windows, grid, degree, not limits.has_top, float(len(usable) * grid.bins)
    )
    names = set()
    for chosen, (spectra, table, name) in zip(parts, runner.map(analyse, parts), strict=True):
        power[chosen] = spectra
        ridge[:, chosen] = table
        names.add(name)
    if blank := count - len(usable):
        kind = "{blank:,} of {count:,} windows of {length} lie in gaps or hold too few samples."
        setup.note(Note(kind, blank=blank, count=count, length=shown))
    _doubt_ridge(setup, grid, ridge[0, ridge[3] < _SIGNIFICANT])
    _doubt_aliases(setup, ridge[0], ridge[4])
    return Spectrogram(
        time=data.axis.stamps(windows.centre),
        frequency=grid.at(np.arange(grid.bins)),
        power=power,
        ridge=ridge[0],
        amplitude=ridge[1],
        ridge_power=ridge[2],
        false_alarm=ridge[3],
        window=length,
        step=stride,
        backend=min(names),
        notes=tuple(setup.notes),
        _unit=data.axis.unit,
    )


def _lengths(data: Observations, window: Length | None, step: Length | None) -> tuple[float, float]:
    samples = len(data.time)
    length = data.span / max(math.sqrt(samples) / _WINDOWS_PER_ROOT, _FEWEST_WINDOWS)
    if window is not None:
        length = Duration.of(window, "window").counted_on(data.axis, "window")
    # N even samples stand for N steps.
    if length > data.span * (1 + 1.001 / (samples - 1)):
        kind = "{--window} is {length}, and the series spans only {span}. Give a shorter one."
        length_shown, span = (natural_period(x, data.axis.unit) for x in (length, data.span))
        raise InputError(Note(kind, length=length_shown, span=span))
    if step is None:
        return length, length / _STEPS_PER_WINDOW
    return length, Duration.of(step, "step").counted_on(data.axis, "step")


def _grid(setup: Setup, limits: Limits, length: float) -> Grid:
    """That of a series as long as a window, up to what the whole series resolves."""
    unit = setup.data.axis.unit
    highest = math.nan if limits.has_top else float(setup.cadence.highest[0])
    low, top, _ = limits.in_cycles(unit)
    if low is None and 1 / length < (top or highest):
        limits = replace(limits, fmin=1 / length)
    grid = make_grid(limits, unit, length, highest, SAMPLES_PER_PEAK)
    setup.check_precision(grid.fmax)
    return grid


def _doubt_ridge(setup: Setup, grid: Grid, significant: Floats) -> None:
    is_at_edge = (significant < grid.fmin + grid.df / 2) | (significant > grid.fmax - grid.df / 2)
    if is_at_edge.sum() > _MOSTLY * len(significant):
        kind = (
            "The ridge lies mostly at an edge of the range, so it is a slow change or a line "
            "outside. Try a longer {--window}, {--given=linear}, or another range."
        )
        setup.note(Note(kind, warns=True))


def _doubt_aliases(setup: Setup, ridge: Floats, rival: Floats) -> None:
    if len(doubted := np.flatnonzero(~np.isnan(rival))) == 0:
        return
    kind = (
        "In {count:,} of {windows:,} windows an alias fits nearly as well as the ridge, such as "
        "the period {rival} beside {ridge} in window {first:,}. Narrow {--fmin} and {--fmax} to "
        "the one that you expect, or give a longer {--window}."
    )
    first = int(doubted[0])
    unit = setup.data.axis.unit
    setup.note(
        Note(
            kind,
            warns=True,
            count=len(doubted),
            windows=len(ridge),
            rival=natural_period(1 / rival[first], unit),
            ridge=natural_period(1 / ridge[first], unit),
            first=first + 1,
        )
    )
