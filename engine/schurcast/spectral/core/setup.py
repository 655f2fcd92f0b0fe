"""From the arguments of `scan` or `extract` to one checked series, its model and its grid."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import Grid, ScanKernels
from schurcast.backend.arrays import device_of, is_instance
from schurcast.backend.selection import cpu_backend
from schurcast.data.curves import Curves
from schurcast.data.observations import Observations, as_observations, precision_warning
from schurcast.data.reading import Reading
from schurcast.data.units import frequency_unit
from schurcast.errors import InputError
from schurcast.notes import Note, Row, about_table, joined, warn
from schurcast.reading.formats.memory import is_table
from schurcast.reading.reader import read
from schurcast.spectral.core.cadence import Cadence, find_cadence
from schurcast.spectral.core.grids import Limits, make_grid
from schurcast.spectral.core.noise_model import NoiseModel
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.refinement import highest_bins
from schurcast.spectral.core.regressors import Given, Regressors, parse_given
from schurcast.types import Booleans, Floats, Frame, Integers, Times

_POINTS_NAMED = 5
_MEDIAN_SAMPLES = 10_000  # enough to rank points by their distance from the median
_CLEARLY_BETTER = 12  # in chi-square: odds of 400 to 1
_TIED = 1.001  # an alias whose gain is within this ratio fits no better
# Of the sampling rate: a range whose top lies between these stops at about the Nyquist frequency.
_NEAR_NYQUIST = 0.45, 0.75
# The window is searched this many peak widths around the rate, at this many bins to a width, for
# this many peaks of at least this share of the highest. One that reaches 1 cannot be told apart.
_LAG_REACH = 30
_LAG_BINS = 10
_LAGS = 3
_LAG_SHARE = 0.3
_WHOLE_WINDOW = 0.9999
_MONTHS = 12
_REPEATING = 0.75  # of the gaps' variance; leap years leave months 0.97, and quarters 0.9


def has_times_in_index(values: Any) -> bool:
    """Whether it is a pandas Series whose index holds dates, or numbers that count no rows."""
    if not is_instance(values, "pandas", "Series"):
        return False
    index = values.index
    is_dated = index.dtype.kind in "Mm" or index.inferred_type in ("period", "date", "datetime")
    return is_dated or index.dtype.kind == "f" or (index.dtype.kind in "iu" and bool(index.name))


def _follows_calendar(time: Floats, rate: float) -> bool:
    """Whether the steps' lengths repeat after twelve, as those of months and quarters do.

    Such times cannot decide between aliases. An alias of a yearly line differs from it only by
    yearly harmonics, and so fits better wherever the season is no sinusoid.
    """
    gaps = np.diff(time) * rate
    steps = np.rint(gaps).astype(np.int64)
    month = (steps.cumsum() % _MONTHS)[steps == 1]
    excess = gaps[steps == 1] - gaps[steps == 1].mean()
    explained = np.bincount(month, excess) ** 2 / np.maximum(np.bincount(month), 1)
    return bool(explained.sum() > _REPEATING * (excess**2).sum())


@dataclass
class Setup:
    data: Observations
    regressors: Regressors
    notes: list[Note] = field(default_factory=list)
    device: int | None = None  # the GPU that the arrays came from
    is_from_table: bool = False
    table_rows: Integers | None = None  # of the caller's samples, if the reader left some out
    is_quiet: bool = False  # whether notes that warn are only kept, for the caller to issue

    @classmethod
    def of(
        cls,
        t: Times | Reading | Frame | None,
        y: ArrayLike | None,
        dy: ArrayLike | None,
        band: ArrayLike | None,
        given: Given | None,
    ) -> "Setup":
        doubts: list[Note] = []
        name = ""
        host = cpu_backend()
        if y is None and is_instance(t, "xarray", "DataArray") and np.ndim(t) == 1:  # type: ignore[arg-type]
            t = t.to_series()  # type: ignore[union-attr]
        if y is None and has_times_in_index(t):
            series: Any = t
            t = series.index
            y = series
            name = series.name if isinstance(series.name, str) else ""
        elif y is None and is_table(t):
            t = read(t)  # type: ignore[arg-type]
        if isinstance(t, Reading):
            if y is not None:
                raise InputError("A Reading holds its own values; drop y.")
            if t.ids is not None and (count := len(set(t.ids.tolist()))) > 1:
                raise InputError(f"The data hold {count:,} series; use search, or pick one.")
            dy = t.dy if dy is None else dy
            band = t.offsets if band is None else band
            with about_table(t._rows):
                data = as_observations(t.t, t.y, dy, band, t.unit, t.name, doubts.append, host)
                regressors = parse_given(given, data, t.given)
            setup = cls(data, regressors, is_from_table=True, table_rows=t._rows)
        elif y is None:
            raise InputError(
                "y is missing; give the times and the values, a Series indexed by time, a frame "
                "or a Reading."
            )
        else:
            data = as_observations(cast(Times, t), y, dy, band, None, name, doubts.append, host)
            setup = cls(data, parse_given(given, data), device=device_of(t, y, dy))
        setup.host = host
        setup.curves = data.curves
        for doubt in doubts:
            setup.note(doubt)
        return setup

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "host"}

    @cached_property
    def host(self) -> ScanKernels:
        """The CPU's kernels, which prepare and assess one series wherever it is scanned."""
        return cpu_backend()

    @cached_property
    def curves(self) -> Curves:
        return self.data.curves

    @cached_property
    def cadence(self) -> Cadence:
        return find_cadence(self.curves, backend=self.host)

    @cached_property
    def rates(self) -> Cadence:
        """The cadence without its default range, unless that is known, since it costs the most."""
        return vars(self).get("cadence") or find_cadence(self.curves, False, self.host)

    def columns(self) -> list[Floats]:
        return self.regressors.columns(self.data.time, self.data.span / 2, self.data.band)

    def project(self, nterms: int = 1, error: Floats | None = None) -> Projection:
        """With the stated errors, unless others are given."""
        curves = self.curves if error is None else replace(self.curves, error=error)
        projection = project_model(curves, self.columns(), backend=self.host)
        for failure in projection.too_short(nterms).values():
            raise failure
        return projection

    def grid(self, limits: Limits, bins_per_peak: float, ends_on_top: bool = False) -> Grid:
        """With `ends_on_top`, a default df shrinks so that fmax is a bin."""
        unit = self.data.axis.unit
        highest = math.nan if limits.has_top else float(self.cadence.highest[0])
        grid = make_grid(limits, unit, self.data.span, highest, bins_per_peak)
        if not limits.has_top and self.cadence.is_bounded[0]:
            self.note(
                Note(
                    "The default range stops at {top:.4g} {unit} to bound the cost. The sampling "
                    "resolves higher frequencies; give {--fmax} or {--pmin} to scan them.",
                    warns=bool(self.cadence.falls_short[0]),
                    top=highest,
                    unit=frequency_unit(unit),
                )
            )
        if ends_on_top and limits.df is None:
            top = limits.in_cycles(unit)[1] or highest
            if top - grid.fmax > 1e-6 * grid.df:
                grid = Grid(grid.fmin, (top - grid.fmin) / grid.bins, grid.bins + 1)
        self.check_precision(grid.fmax)
        return grid

    def check_precision(self, fmax: float) -> None:
        if note := precision_warning(fmax * self.data.time_rounding):
            self.note(note)

    def lags_beyond(self, fmax: float, projection: Projection) -> Floats:
        """The window's peaks near the rate of nearly even times, if the range stops below that."""
        rate = float(self.rates.rate[0])
        if not _NEAR_NYQUIST[0] < fmax / rate < _NEAR_NYQUIST[1] or self.rates.is_exact[0]:
            return np.empty(0)
        if _follows_calendar(self.data.time, rate):
            return np.empty(0)
        width = 1 / self.data.span
        grid = Grid(rate - _LAG_REACH * width, width / _LAG_BINS, 2 * _LAG_REACH * _LAG_BINS + 1)
        weight = projection.rows[0]
        window = np.abs(self.host.grid_sums(self.data.time, weight, weight[None], grid)[0])
        bins, heights = highest_bins(window, _LAGS, 1, _LAG_SHARE)
        return grid.at(bins[heights < _WHOLE_WINDOW])

    def better_alias(
        self, lags: Floats, projection: Projection, signal: Floats, frequency: float
    ) -> str:
        """A remark, if the weighted signal fits clearly better at an alias above the range."""
        tried = np.concatenate([[frequency], lags - frequency, lags + frequency])
        sums = self.host.direct_sums(self.data.time, projection.rows[0], signal[None], tried)
        # The drop in chi-square of a well-sampled sinusoid, and the noise that the best leaves.
        gain = 2 * np.abs(sums[0]) ** 2
        variance = max(float(np.square(signal).sum()) - gain.max(), 0.0) / len(signal)
        if gain.max() < _TIED * gain[0] + _CLEARLY_BETTER * variance:
            return ""
        best = float(tried[gain.argmax()])
        self.note(
            Note(
                "The peak at {frequency:.6g} {unit} is an alias: {best:.6g}, above the range, fits "
                "better. Raise {--fmax} to {wanted:.4g}.",
                warns=True,
                frequency=float(frequency),
                unit=frequency_unit(self.data.axis.unit),
                best=best,
                wanted=1.5 * float(self.rates.rate[0]),
            )
        )
        return f"alias of {best:.6g}, above the range"

    def note(self, note: str, warns: bool = False) -> None:
        """Keeps a note once, with a table's rows as the file has them, and warns if it should."""
        if not isinstance(note, Note):
            note = Note("{text}", warns=warns, text=note)
        if self.is_from_table:
            note = note.in_table(self.table_rows)
        if note not in self.notes:
            self.notes.append(note)
            if note.warns and not self.is_quiet:
                warn(note)

    def name_points(self, chosen: Booleans) -> Note:
        """Such as "y[17] = 5.2", for the farthest few."""
        samples = np.flatnonzero(chosen)
        values = self.data.value
        median = np.median(values[:: 1 + len(values) // _MEDIAN_SAMPLES])
        shown = np.sort(samples[np.argsort(-np.abs(values[samples] - median))[:_POINTS_NAMED]])
        pairs = zip(self.data.positions(shown).tolist(), values[shown].tolist(), strict=True)
        points = (Note("{row} = {value:.7g}", row=Row(at), value=value) for at, value in pairs)
        more = f" and {len(samples) - len(shown):,} more" * (len(samples) > len(shown))
        return Note("{points}{more}", points=joined(points), more=more)

    def note_noise(self, noise: NoiseModel, with_jitter: bool) -> None:
        data = self.data
        if with_jitter:
            codes = np.zeros(1, np.int64) if data.band is None else data.band
            sizes = noise.jitter[np.unique(codes, return_index=True)[1]]
            places = [f" in {band}" for band in data.bands] or [""]
            listed = ", ".join(
                f"{size:.3g}{place}" for size, place in zip(sizes, places, strict=True)
            )
            meaning = (
                "as the errors" if data.error is None else "in quadrature with the stated errors"
            )
            kind = "A jitter was fitted, and taken {meaning}: {listed}."
            self.note(Note(kind, meaning=meaning, listed=listed))
        kept = "{count:,} points far from the model keep their weight, since they "
        for chosen, kind in (
            (noise.is_outlier, "{count:,} outlier(s) were down-weighted: {points}."),
            (noise.is_periodic, kept + "repeat in phase as eclipses do."),
            (noise.is_burst, kept + "come in runs: {points}."),
        ):
            if count := int(chosen.sum()):
                self.note(Note(kind, count=count, points=self.name_points(chosen)))
