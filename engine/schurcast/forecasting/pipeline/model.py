"""A method fitted to one series or several."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import (
    Backend,
    BackendRequest,
    on_device,
    select_backend,
    single_threaded_blas,
    to_host,
)
from schurcast.data.checks import as_vector, refuse_where
from schurcast.data.continuation import continued
from schurcast.data.covariates import Coding
from schurcast.data.frames import is_frame
from schurcast.data.reading import Reading
from schurcast.data.saved import saved
from schurcast.data.series import Columns, FutureCovariates, Series, SeriesSource
from schurcast.errors import InputError
from schurcast.files.archive import write_archive
from schurcast.forecasting.numerics.predictors import Details
from schurcast.forecasting.numerics.ringdown import RingDown
from schurcast.forecasting.pipeline.fitting import Fitted, fit_groups
from schurcast.forecasting.pipeline.group import Group
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.pipeline.result import (
    Forecast,
    SeriesIndex,
    check_result_fits,
    forecast_batch,
    make_forecast,
    parse_horizon,
    parse_levels,
    warn_of_failures,
)
from schurcast.forecasting.pipeline.update import updated
from schurcast.forecasting.preparation.options import SeriesOptions
from schurcast.plotting.modes import plot_modes
from schurcast.types import Covariates, FilePath, Floats, Frame, Levels, SeriesCollection, Times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PER_UNIT_OF_TIME = ("frequency", "damping")


@saved("Model")
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted method, as `Method.fit` returns it.

    It has the attributes `status`, `season_length` and `notes`, as a `Forecast` has, and those
    that its method's description lists. For several series, each is a list with one per series.

    Attributes:
        method: The method that was fitted.
        backend: "numpy" for the CPU, or "cupy" for a GPU.
    """

    method: MethodHooks
    backend: str
    _series: tuple[Series, ...]
    _groups: tuple[Group, ...]
    _status: tuple[str, ...]
    _is_single: bool
    _given_names: tuple[str, ...] | None
    _threads: int | None = None
    _stays_on_device: bool = False
    _options: SeriesOptions = SeriesOptions()  # noqa: RUF009
    _coding: Coding | None = None

    def __repr__(self) -> str:
        return f"Model({self.method!r}, {len(self._series):,} series, backend={self.backend!r})"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._facts:
            raise AttributeError(f"This model has no {name!r}.")
        return self._facts[name][0] if self._is_single else self._facts[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._facts]

    @single_threaded_blas()
    def predict(
        self, h: int, level: Levels | None = None, *, future: ArrayLike | Frame | None = None
    ) -> Forecast:
        """Forecasts the steps after the fitted data.

        Args:
            h: The horizon, in steps.
            level: The coverage of each prediction interval in per cent, such as [80, 95].
            future: The regressors' coming values, if the model was given any.

        Returns:
            The forecasts, with their intervals.
        """
        horizon, levels, backend = parse_horizon(h), parse_levels(level), self._backend()
        check_result_fits(len(self._series), horizon, levels)
        futures, series_index = (
            FutureCovariates(future, self._given_names, Columns(), self._coding),
            SeriesIndex(),
        )
        batch = [series_index.add(futures.added_to(series)) for series in self._series]
        fitted = Fitted(list(self._groups), list(self._status))
        forecasts = forecast_batch(batch, fitted, horizon, levels, backend, self._is_single)
        xp = backend.xp if self._stays_on_device else np
        return make_forecast(
            forecasts, series_index, levels, self.method.name, self._is_single, xp, Columns()
        )

    @single_threaded_blas()
    def update(
        self,
        new_values: SeriesCollection | float,
        *,
        t: Times | None = None,
        given: Covariates | None = None,
    ) -> Model:
        """Goes on from new values, with the seasons, effects, weights and coefficients as fitted.

        Methods that have no such parameters to keep are fitted again; the manual lists them.

        Args:
            new_values: The values after the model's last stamp. For several series, a 2-D array or
                list in the order of the fit, or a mapping or long frame with any of their names.
            t: Their times, if they bring none and do not simply follow step by step.
            given: The regressors at the new values. A frame's columns are found by their names.

        Returns:
            A new model. This one does not change.

        Example:
            ```python
            import schurcast as sc

            y = sc.read("examples/airline.csv").y
            print(sc.Auto().fit(y[:-6]).update(y[-6:]).predict(3).mean)
            ```
        """
        data = np.reshape(new_values, 1) if isinstance(new_values, Real) else new_values
        is_table = is_frame(data) or isinstance(data, Reading)
        given = self._given_names if given is None and is_table else given
        source, batch = SeriesSource(data, t, given, coding=self._coding), list(self._series)
        rows = {series.name: row for row, series in enumerate(batch)}
        new = list(source.continuations())
        if not source.is_single and (is_table or isinstance(data, Mapping)):
            if unknown := [name for name, _ in new if name not in rows]:
                raise InputError(f"The model has no series {unknown[0]!r}; drop it, or fit again.")
            places = [rows[name] for name, _ in new]
        elif len(new) == len(batch):
            places = list(range(len(batch)))
        else:
            raise InputError(
                f"There are new values for {len(new):,} series, and the model has {len(batch):,}. "
                "Give one row per series, or a mapping from their names."
            )
        for row, (_, samples) in zip(places, new, strict=True):
            if batch[row].failure is None:
                batch[row] = continued(batch[row], samples)
        for group in self._groups:
            if not group.adjustments:  # a file of version 1 holds its seasons here alone
                for row in group.rows:
                    batch[row] = replace(batch[row], seasons=group.seasons)
        fitted = Fitted(list(self._groups), list(self._status))
        groups, status = updated(
            fitted, batch, self.method, self._options, self._backend(), self._is_single
        )
        return replace(self, _series=tuple(batch), _groups=tuple(groups), _status=tuple(status))

    @cached_property
    @single_threaded_blas()
    def fitted(self) -> Floats | list[Floats]:
        """For each step of the series, the model's forecast from the step before.

        The parameters come from the whole series, so these errors are smaller than a backtest's.
        The first season is NaN, as is all but the last 32 steps for methods that must be refitted.
        """
        rows = [np.full(len(series.values), np.nan) for series in self._series]
        for group in self._groups:
            members = [self._series[row] for row in group.rows]
            for row, own in zip(group.rows, group.in_sample(members, self._backend()), strict=True):
                rows[row] = own
        return rows[0] if self._is_single else rows

    @single_threaded_blas()
    def refit(self, y: ArrayLike) -> Model:
        """Fits the columns of a `Harmonic.paper` model to new values, by one matrix-vector product.

        Args:
            y: New values at the same times as the old ones.

        Returns:
            A new model with the same frequencies.
        """
        group = self._groups[0] if self._is_single else None
        if group is None or not hasattr(
            expansion := getattr(group.predictor, "rows", [None])[0], "refitted"
        ):
            raise InputError(
                "Only a Harmonic.paper model of one series can be refitted; call fit instead."
            )
        values = np.array(to_host(as_vector(y, "y")))
        refuse_where(~np.isfinite(values), values, "y", "a refit needs every value")
        if len(values) != group.values.shape[1] or group.lag:
            raise InputError(
                f"y has {len(values)} values; a refit needs {group.values.shape[1]}, at the same "
                "times."
            )
        predictor = replace(group.predictor, rows=(expansion.refitted(values),))  # type: ignore[type-var]
        group = replace(
            group, predictor=predictor, values=values[None], is_filled=np.isnan(values)[None]
        )
        return replace(self, _series=(replace(self._series[0], values=values),), _groups=(group,))

    @property
    def modes(self) -> pd.DataFrame | list[pd.DataFrame | None] | None:
        """An `Esprit` model's modes, `amplitude * exp(-damping t) * cos(2 pi frequency t + phase)`.

        t counts from the first sample, in days for dates. The columns are these four and `Q`, each
        with its standard error, as in `damping_err`. The strongest mode comes first.
        """
        frames = [
            own and own.to_frame(series.calendar.step)
            for own, series in zip(self._ring_downs, self._series, strict=True)
        ]
        if not any(self._ring_downs):
            raise AttributeError("modes")
        return frames[0] if self._is_single else frames

    def plot(self, path: FilePath | None = None, *, title: str | None = None) -> Figure:
        """Draws an `Esprit` model of one series: its data, modes, residual and spectra.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        if not self._is_single or (found := self._ring_downs[0]) is None:
            raise InputError(
                "Only an Esprit model of one series has a plot; draw predict(h).plot()."
            )
        fit, step = found.fit, self._series[0].calendar.step
        value, frequency = found.centre + found.unit * fit.value, fit.poles.imag / (2 * np.pi)
        return plot_modes(fit.time, value, found.unit * fit.residual, frequency, step, path, title)

    def save(self, path: FilePath) -> None:
        """Writes a file that `schurcast.load` opens.

        Args:
            path: The file to write, by custom with the ending `.zip`.
        """
        write_archive(replace(self, backend="numpy", _threads=None, _stays_on_device=False), path)

    def _backend(self) -> Backend:
        return select_backend(BackendRequest.parse(self.backend, self._threads))

    @cached_property
    @single_threaded_blas()
    def _ring_downs(self) -> list[RingDown | None]:
        found: list[RingDown | None] = [None] * len(self._series)
        if (most := getattr(self.method, "_max_modes", None)) is None:
            return found
        for group in self._groups:
            poles = getattr(group.predictor, "poles", ())
            for k, row in enumerate(group.rows):
                # With gaps the poles are searched again, since the forecast saw them filled.
                known = poles[k] if poles and not group.is_filled[k].any() else None
                found[row] = RingDown.of(group.values[k], group.is_filled[k], most, known)
        return found

    @cached_property
    def _facts(self) -> dict[str, list[Any]]:
        facts: dict[str, list[Any]] = {"status": list(self._status)}
        for group in self._groups:
            weights = group.weights()
            details: Details = group.predictor.details() | {
                "season_length": group.reported_seasons(),
                "notes": group.notes(),
            }
            if weights:
                details["weights"] = [
                    dict(zip(weights, row, strict=True))
                    for row in np.transpose(list(weights.values())).tolist()
                ]
            for name, values in details.items():
                for row, value in zip(
                    group.rows, to_host(values) if on_device(values) else values, strict=True
                ):
                    value = to_host(value) if on_device(value) else value
                    if name in _PER_UNIT_OF_TIME:
                        value = value / self._series[row].calendar.step
                    column = facts.setdefault(name, [None] * len(self._series))
                    column[row] = value.item() if isinstance(value, np.generic) else value
        return facts


@single_threaded_blas()
def fit_model(
    method: MethodHooks,
    y: SeriesCollection,
    t: Times | None,
    given: Covariates | None,
    options: SeriesOptions,
    backend: str,
    threads: int | None,
    strict: bool,
) -> Model:
    request = BackendRequest.parse(backend, threads)
    source = SeriesSource(y, t, given)
    engine, batch = select_backend(request, 0, source.on_device), tuple(source)
    groups, status = fit_groups(
        batch,
        method,
        options,
        engine,
        strict=strict,
        raises=source.is_single,
    )
    failed = np.ones(len(batch), dtype=bool)
    failed[[row for group in groups for row in group.rows]] = False
    warn_of_failures([series.name for series in batch], status, failed, "fitted")
    fitted = batch, tuple(groups), tuple(status), source.is_single, source.given_names
    stays_on_device = source.on_device and engine.name == "cupy"
    return Model(method, engine.name, *fitted, threads, stays_on_device, options, source.coding)
