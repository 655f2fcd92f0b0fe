"""The result of `extract`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import BackendRequest, namespace, on_device, select_backend, to_host
from schurcast.backend.arrays import on_device_of_input
from schurcast.data.observations import Observations, band_labels, label_names
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.files.archive import write_archive
from schurcast.notes import Note
from schurcast.plotting.spectra import Lines, Samples, plot_fit
from schurcast.spectral.core.constituents import Constituents
from schurcast.spectral.core.peaks import periods
from schurcast.spectral.core.regressors import Given, Regressors
from schurcast.spectral.correlated.noise import Noise
from schurcast.spectral.extraction.terms import FittedLines, linear_errors, named_terms
from schurcast.types import Array, AstropyTime, FilePath, Floats, Integers, Objects, Times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

DEFAULT_FALSE_ALARM = 1e-3
_COLUMNS = (
    *("frequency", "frequency_err", "period", "amplitude", "amplitude_err"),
    *("phase", "phase_err", "snr", "alias", "note"),
)


class LineTable(NamedTuple):
    """Some lines of a `Fit`, with its columns."""

    frequency: Floats
    frequency_err: Floats
    amplitude: Floats
    amplitude_err: Floats
    phase: Floats
    phase_err: Floats
    snr: Floats
    remarks: list[str]
    labels: tuple[str, ...] = ()

    def joined(self, later: LineTable) -> LineTable:
        """Where only the first lines have labels, the later are numbered as independent ones."""
        labels = later.labels
        if self.labels and not labels:
            taken = sum(label[0] == "f" and label[1:].isdigit() for label in self.labels)
            labels = tuple(f"f{taken + k + 1}" for k in range(len(later.frequency)))
        numbers = {
            name: np.append(getattr(self, name), getattr(later, name)) for name in self._fields[:-2]
        }
        return LineTable(
            **numbers, remarks=self.remarks + later.remarks, labels=self.labels + labels
        )


@saved("Fit")
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `extract`: sinusoids `amplitude * cos(2 pi frequency (t - epoch) + phase)`.

    They are in the order found. Standard errors follow the noise level around each frequency.
    Tidal constituents come first, and their amplitudes are those before the nodal factor.

    Attributes:
        frequency: In cycles per unit of time.
        frequency_err: Its standard error; 0 for a known frequency.
        amplitude: In the units of the data.
        amplitude_err: Its standard error.
        phase: In radians, at the `epoch`.
        phase_err: Its standard error.
        snr: The amplitude over the noise's mean amplitude around that frequency.
        alias: As in `Peaks`.
        residual: In the order of the caller's samples, with NaN for those left out.
        fmin: The lowest frequency that was searched.
        fmax: The highest.
        backend: "numpy" for the CPU, or "cupy" for a GPU.
        notes: Why the search stopped, the jitter and outliers, and what is doubtful.
        noise: The covariance that the fit was weighted with, if one was fitted; otherwise None.
    """

    frequency: Floats
    frequency_err: Floats
    amplitude: Floats
    amplitude_err: Floats
    phase: Floats
    phase_err: Floats
    snr: Floats
    alias: Floats
    residual: Array
    fmin: float
    fmax: float
    backend: str
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    noise: Noise | None = field(default=None, kw_only=True)
    _line_notes: tuple[str, ...] = field(default=(), kw_only=True)
    _labels: tuple[str, ...] = field(default=(), kw_only=True)
    _constituents: Constituents | None = field(default=None, kw_only=True)  # the first lines
    _band_lines: int = field(default=0, kw_only=True)  # the last lines, which are regressors too
    _fitted_error: Floats | None = field(default=None, kw_only=True)
    _data: Observations = field(kw_only=True)
    _regressors: Regressors = field(kw_only=True)
    _linear: Floats = field(kw_only=True)  # the constant's coefficient, then the regressors'

    def __len__(self) -> int:
        return len(self.frequency)

    def __repr__(self) -> str:
        return (
            f"Fit({len(self)} sinusoids between {self.fmin:.6g} and {self.fmax:.6g}, "
            f"{len(self._data.time):,} samples, backend={self.backend!r})"
        )

    @property
    def period(self) -> Floats:
        return periods(self.frequency)

    @property
    def epoch(self) -> float | np.datetime64 | pd.Timestamp | AstropyTime:
        """The time of zero phase: the middle of the data, as a number, a date or a `Time`."""
        return self._data.axis.epoch

    @property
    def left_out(self) -> int:
        return self._data.left_out

    @property
    def note(self) -> Objects:
        """What is doubtful about each line, as in `Peaks`. Lines are counted from 1."""
        return np.array(self._line_notes or [""] * len(self), dtype=object)

    @property
    def label(self) -> Objects:
        """Each line's name, such as "M2" with `Tides` or "f1+f2" with `combinations`; else ""."""
        return np.array(self._labels or [""] * len(self), dtype=object)

    @property
    def greenwich_phase(self) -> Floats:
        """The phase lag of each tidal constituent, in degrees; NaN for other lines."""
        lag = np.full(len(self), np.nan)
        if self._constituents is not None:
            start = self._constituents.start()
            lag[: len(start)] = np.degrees(start - self.phase[: len(start)]) % 360
        return lag

    @cached_property
    def terms(self) -> pd.DataFrame:
        """The rest of the model, as a frame of `value` and `error`. The errors allow for red noise.

        Its index holds "mean" (at the epoch, in the first band), "slope" (per unit of time),
        "quadratic", "cubic", the given columns' names, and "offset LABEL" for each band.
        """
        import pandas as pd

        data = self._data
        common = self._common
        lines = FittedLines(
            frequency=self.frequency[common],
            coefficients=np.exp(-1j * self.phase[common]),
            free=self.frequency_err[common] > 0,
        )
        errors = linear_errors(
            data=data,
            columns=self._regressors.columns(data.time, data.span / 2, data.band),
            error=data.error if self._fitted_error is None else self._fitted_error,
            noise=self.noise,
            lines=lines,
            residual=data.take(to_host(self.residual)),
        )
        names, values, errors = named_terms(data, self._regressors, self._linear, errors)
        return pd.DataFrame({"value": values, "error": errors}, index=names)

    @on_device_of_input
    def predict(self, t: Times, given: Given | None = None, band: ArrayLike | None = None) -> Array:
        """Evaluates the whole model.

        Args:
            t: Any times, of the same kind as the data's.
            given: The values at `t` of any arrays that the fit was given. The data's own times
                need none.
            band: One label, or one for each time. By default the data's own at the data's own
                times, and otherwise the first band.

        Returns:
            The model at those times.
        """
        time = self._offsets(t)
        flat = time.reshape(-1)
        regressors = self._regressors
        if (covariates := regressors.covariates) is None:
            if given is not None and not isinstance(given, str):
                raise InputError(Note("This fit was given no arrays; drop {--given=}."))
        elif given is None and self._are_fitted_times(flat):
            restored = [self._data.restore(column) for column in covariates]
            regressors = replace(regressors, covariates=np.array(restored))
        else:
            regressors = regressors.at_new_times(given, len(flat), len(covariates))
        values = self._waves(flat, self._common) + float(self._linear[0])
        if len(self._linear) > 1 or band is not None:
            columns = regressors.columns(
                to_host(flat), self._data.span / 2, self._band_codes(flat, band)
            )
            for coefficient, column in zip(self._linear[1:].tolist(), columns, strict=True):
                values += coefficient * namespace(values).asarray(column)
        return values.reshape(time.shape)

    @on_device_of_input
    def sinusoids(self, t: Times) -> Array:
        """Evaluates the sum of the sinusoids, without the mean or anything given.

        Args:
            t: Any times, of the same kind as the data's.

        Returns:
            The sum at those times. A line that differs between bands has its reported amplitude.
        """
        time = self._offsets(t)
        return self._waves(time.reshape(-1)).reshape(time.shape)

    def to_frame(self) -> pd.DataFrame:
        """Returns one row per line."""
        import pandas as pd

        names = ["label"] * bool(self._labels) + list(_COLUMNS)
        if self._constituents is not None:
            names.insert(names.index("snr"), "greenwich_phase")
        return pd.DataFrame({name: getattr(self, name) for name in names})

    def plot(self, path: FilePath | None = None, *, title: str | None = None) -> Figure:
        """Draws the data, the model, the residual and the sinusoids.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        data = self._data
        axis = data.axis
        value = data.value
        if data.band is not None:  # the offsets are the last coefficients
            offsets = self._linear[len(self._linear) + 1 - len(data.bands) :]
            value = value - np.append(0, offsets)[data.band]
        label = (data.name or "value") + ", less the bands' offsets" * (len(data.bands) > 1)
        samples = Samples(data.time, value, label, axis.unit, axis.stamps, data.band, data.bands)
        lines = Lines(self.frequency, self.amplitude, self.phase, self._waves, self._labels)
        noise = (
            None
            if self.noise is None
            else self.noise._curve(self.fmin, self.fmax, DEFAULT_FALSE_ALARM)
        )
        return plot_fit(lines, samples, data.take(to_host(self.residual)), path, title, noise)

    def save(self, path: FilePath) -> None:
        """Writes a file that `schurcast.load` opens.

        Args:
            path: The file to write, by custom with the ending `.zip`.
        """
        write_archive(self, path)

    def _offsets(self, t: Times) -> Array:
        offsets = self._data.axis.offsets(t)
        return namespace(offsets).asarray(offsets)

    @property
    def _common(self) -> slice:
        """The lines that are the same in every band."""
        return slice(len(self) - self._band_lines)

    def _waves(self, time: Array, lines: slice = slice(None)) -> Array:
        backend = select_backend(BackendRequest.parse("cupy" if on_device(time) else "numpy", None))
        coefficients = self.amplitude * np.exp(-1j * self.phase)
        tides = slice(0 if self._constituents is None else len(self._constituents.labels))
        coefficients[tides] = 0
        arrays = time, self.frequency[lines], coefficients[lines]
        waves = backend.synthesize(*map(backend.to_device, arrays))
        if self._constituents is not None:
            lag = np.radians(self.greenwich_phase[tides])
            waves += backend.to_device(
                self._constituents.height(to_host(time), self.amplitude[tides], lag)
            )
        return waves

    def _are_fitted_times(self, time: Array) -> bool:
        data = self._data
        return len(time) == data.given_length and np.array_equal(
            data.take(to_host(time)), data.time
        )

    def _band_codes(self, time: Array, band: ArrayLike | None) -> Integers | None:
        data = self._data
        if data.band is None:
            if band is not None:
                raise InputError(Note("This fit has no bands; drop {--band=}."))
            return None
        if band is None:
            codes = data.restore(data.band) if self._are_fitted_times(time) else np.zeros(len(time))
            return np.nan_to_num(codes).astype(np.int64)
        labels = np.full(len(time), band) if np.ndim(band) == 0 else band_labels(band, len(time))
        names, places = np.unique(label_names(labels), return_inverse=True)
        if unknown := set(names.tolist()) - set(data.bands):
            kind = "{--band} has the new label {label!r}; the fit knows {labels}."
            raise InputError(Note(kind, label=min(unknown), labels=data.bands))
        return np.array([data.bands.index(name) for name in names], dtype=np.int64)[places]

    def _as_regressors(self, data: Observations) -> Regressors:
        """Everything in this fit, to be refitted as the starting model of another."""
        regressors = self._regressors
        earlier = self._data
        if earlier.band is not None and data.band is None:
            raise InputError(
                Note("The earlier fit has an offset for each band; give the same {--band=} here.")
            )
        if regressors.covariates is not None and not (
            data.axis == earlier.axis and np.array_equal(to_host(data.time), to_host(earlier.time))
        ):
            raise InputError(
                Note(
                    "The earlier fit was given arrays at other times. Fit it again on these times, "
                    "or pass its frequencies to extract as {--known=}."
                )
            )
        tides = self._constituents or regressors.constituents
        common = self._common
        plain = self.frequency[common][np.isnan(self.greenwich_phase[common])].tolist()
        return replace(
            regressors,
            bands=0,
            frequencies=(*regressors.frequencies, *plain),
            constituents=tides and tides.on(data.axis),
        )
