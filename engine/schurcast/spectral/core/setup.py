"""From the arguments of `scan` or `extract` to one checked series, its model and its grid."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import Grid
from schurcast.backend.arrays import device_of
from schurcast.backend.selection import cpu_backend
from schurcast.data.observations import Observations, as_observations
from schurcast.data.reading import Note, Reading
from schurcast.data.units import frequency_unit
from schurcast.errors import InputError, SchurcastWarning
from schurcast.reading.formats.libraries import is_table
from schurcast.reading.reader import read
from schurcast.spectral.core.cadence import Cadence, find_cadence
from schurcast.spectral.core.grids import Limits, make_grids
from schurcast.spectral.core.noise_model import NoiseModel
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.refinement import highest_bins
from schurcast.spectral.core.regressors import Given, Regressors, parse_given
from schurcast.types import Booleans, Floats, Frame, Times

_POINTS_NAMED = 5
_CLEARLY_BETTER = 12  # in chi-square


@dataclass(frozen=True)
class Setup:
    data: Observations
    regressors: Regressors
    notes: list[str]
    device: int | None = None  # the GPU that the arrays came from

    @classmethod
    def of(
        cls,
        t: Times | Reading | Frame | None,
        y: ArrayLike | None,
        dy: ArrayLike | None,
        band: ArrayLike | None,
        given: Given | None,
    ) -> "Setup":
        if y is None and is_table(t):
            t = read(t)  # type: ignore[arg-type]
        if not isinstance(t, Reading):
            if y is None:
                raise InputError("y is missing; give the times and the values, or a Reading.")
            data = as_observations(cast(Times, t), y, dy, band)
            return cls(data, parse_given(given, data), [], device_of(t, y, dy))
        if y is not None:
            raise InputError("A Reading holds its own values; drop y.")
        if t.ids is not None and (count := len(set(t.ids.tolist()))) > 1:
            raise InputError(f"The data hold {count:,} series; use search, or pick one of them.")
        data = as_observations(
            t.t, t.y, t.dy if dy is None else dy, t.offsets if band is None else band, t.unit
        )
        data = replace(data, name=t.name)
        return cls(data, parse_given(given, data, t.given), [])

    @cached_property
    def cadence(self) -> Cadence:
        return find_cadence(self.data.curves)

    def columns(self) -> list[Floats]:
        return self.regressors.columns(self.data.time, self.data.span / 2, self.data.band)

    def project(self, nterms: int = 1, error: Floats | None = None) -> Projection:
        """With the stated errors, unless others are given."""
        curves = self.data.curves if error is None else replace(self.data.curves, error=error)
        projection = project_model(curves, self.columns())
        for failure in projection.too_short(nterms).values():
            raise failure
        return projection

    def grid(self, limits: Limits, bins_per_peak: float, ends_on_top: bool = False) -> Grid:
        """With `ends_on_top`, a default df shrinks so that fmax is a bin."""
        span, unit = np.array([self.data.span]), self.data.axis.unit
        highest = span if limits.has_top else self.cadence.highest
        grids, failures = make_grids(limits, unit, span, highest, bins_per_peak)
        for failure in failures.values():
            raise failure
        if not limits.has_top and self.cadence.is_bounded[0]:
            self.note(
                f"The default range stops at {highest[0]:.4g} {frequency_unit(unit)} to bound the "
                "cost. The sampling resolves higher frequencies; give fmax or pmin to scan them.",
                warns=bool(self.cadence.falls_short[0]),
            )
        grid, top = grids.of(0), limits.in_cycles(unit)[1] or float(highest[0])
        if ends_on_top and limits.df is None and top - grid.fmax > 1e-6 * grid.df:
            grid = Grid(grid.fmin, (top - grid.fmin) / grid.bins, grid.bins + 1)
        self.data.warn_of_precision(grid.fmax)
        return grid

    def lags_beyond(self, fmax: float, projection: Projection) -> Floats:
        """The window's peaks near the rate of nearly even times, if the range stops below that."""
        rate, span = float(self.cadence.rate[0]), self.data.span
        if self.cadence.is_exact[0] or not 0.45 * rate < fmax < 0.75 * rate:
            return np.empty(0)
        grid = Grid(rate - 30 / span, 0.1 / span, 601)
        sums = cpu_backend().grid_sums(
            self.data.time, projection.rows[0], projection.rows[:1], grid
        )
        window = np.abs(sums[0])
        bins, heights = highest_bins(window, 3, 1, 0.3)
        return grid.at(bins[heights < 0.9999])

    def better_alias(
        self, lags: Floats, projection: Projection, signal: Floats, frequency: float
    ) -> str:
        """A note, if the weighted signal fits clearly better at an alias above the Nyquist
        frequency.
        """
        tried = np.concatenate([[frequency], lags - frequency, lags + frequency])
        sums = cpu_backend().direct_sums(self.data.time, projection.rows[0], signal[None], tried)
        gain = 2 * np.abs(sums[0]) ** 2
        variance = max(float(signal @ signal) - gain.max(), 0.0) / len(signal)
        if gain.max() < 1.001 * gain[0] + _CLEARLY_BETTER * variance:
            return ""
        best, unit = tried[gain.argmax()], frequency_unit(self.data.axis.unit)
        self.note(
            f"The peak at {frequency:.6g} {unit} is an alias: {best:.6g}, above the range, fits "
            f"better. Raise fmax to {1.5 * self.cadence.rate[0]:.4g}.",
            warns=True,
        )
        return f"alias of {best:.6g}, above the range"

    def note(self, text: str, warns: bool = False) -> None:
        if text not in self.notes:
            self.notes.append(Note(text, warns=warns))
            if warns:
                warnings.warn(text, SchurcastWarning, stacklevel=5)

    def name_points(self, chosen: Booleans) -> str:
        """Such as "y[17] = 5.2", for the farthest few."""
        samples, values = np.flatnonzero(chosen), self.data.value
        distance = np.abs(values[samples] - np.median(values[:: 1 + len(values) // 10_000]))
        shown = np.sort(samples[np.argsort(-distance)[:_POINTS_NAMED]])
        pairs = zip(self.data.positions(shown).tolist(), values[shown].tolist(), strict=True)
        more = f" and {len(samples) - len(shown):,} more" * (len(samples) > len(shown))
        return ", ".join(f"y[{position}] = {value:.7g}" for position, value in pairs) + more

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
            self.note(f"A jitter was fitted, and taken {meaning}: {listed}.")
        if count := int(noise.is_outlier.sum()):
            self.note(
                f"{count:,} outlier(s) were down-weighted: {self.name_points(noise.is_outlier)}."
            )
        if count := int(noise.is_periodic.sum()):
            self.note(
                f"{count:,} points far from the model keep their weight, since they repeat in "
                "phase as eclipses do."
            )
        if count := int(noise.is_burst.sum()):
            self.note(
                f"{count:,} points far from the model keep their weight, since they come in runs: "
                f"{self.name_points(noise.is_burst)}."
            )
