"""A method fitted to one series or several."""

from __future__ import annotations

from collections.abc import Sequence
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
from schurcast.data.checks import as_vector, refuse_where, whole_number
from schurcast.data.frames import is_frame
from schurcast.data.reading import Reading
from schurcast.data.saved import saved
from schurcast.data.series import Block, BlockIndex, Series, merged
from schurcast.errors import InputError
from schurcast.files.archive import write_archive
from schurcast.forecasting.inputs.continuation import continued, with_future
from schurcast.forecasting.inputs.covariates import Coding
from schurcast.forecasting.inputs.options import SeriesOptions
from schurcast.forecasting.inputs.source import RowMeaning, SeriesSource
from schurcast.forecasting.inputs.tables import Columns
from schurcast.forecasting.numerics.predictors import Details
from schurcast.forecasting.numerics.ringdown import RingDown
from schurcast.forecasting.pipeline.answers import (
    Answers,
    answer,
    check_result_fits,
    parse_question,
    warn_of_failures,
)
from schurcast.forecasting.pipeline.exhibit import Exhibit, member
from schurcast.forecasting.pipeline.fitting import OK, Fitted, fit_groups, updated
from schurcast.forecasting.pipeline.group import Group, Question
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.pipeline.result import Forecast, SeriesIndex, make_forecast
from schurcast.plotting.modes import plot_modes
from schurcast.types import (
    Array,
    Covariates,
    FilePath,
    Floats,
    Frame,
    Levels,
    SeriesCollection,
    Times,
)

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
    _columns: Columns = Columns()  # noqa: RUF009
    _meaning: RowMeaning = RowMeaning()  # noqa: RUF009

    def __repr__(self) -> str:
        return f"Model({self.method!r}, {len(self._series):,} series, backend={self.backend!r})"

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in getattr(self.method._exhibit, "NAMES", ()):
            if not self.method._is_published:
                raise AttributeError(f"Only a model of {self.method.name}.paper() has {name!r}.")
            return member(self._exhibits, name, self._is_single)
        if name.startswith("_") or name not in self._facts:
            raise AttributeError(f"This model has no {name!r}.{self._stand_in(name)}")
        return self._facts[name][0] if self._is_single else self._facts[name]

    def _stand_in(self, name: str) -> str:
        """Why a public attribute may be missing, if the method itself was never fitted."""
        if name.startswith("_") or any(group.method == self.method for group in self._groups):
            return ""
        return " A simpler method stands in for a constant, sparse or short series."

    def __dir__(self) -> list[str]:
        exhibited = next(filter(None, self._exhibits), None)
        return [*super().__dir__(), *self._facts, *(exhibited.NAMES if exhibited else ())]

    @single_threaded_blas()
    def predict(
        self,
        h: int,
        level: Levels | None = None,
        *,
        future: ArrayLike | Frame | Reading | None = None,
        quantiles: ArrayLike | None = None,
    ) -> Forecast:
        """Forecasts the steps after the fitted data.

        Args:
            h: The horizon, in steps.
            level: The coverage of each prediction interval in per cent, such as [80, 95].
            future: The regressors' coming values, if the model was given any.
            quantiles: Shares between 0 and 1, such as [0.1, 0.5, 0.9].

        Returns:
            The forecasts, with their intervals.
        """
        answers = self._answers(parse_question(h, level, quantiles), future)
        xp = self._backend().xp if self._stays_on_device else np
        return make_forecast(answers, self._index, self.method.name, self._is_single, xp)

    @single_threaded_blas()
    def simulate(
        self,
        h: int,
        paths: int = 200,
        seed: int = 0,
        *,
        future: ArrayLike | Frame | Reading | None = None,
    ) -> Array:
        """Draws possible futures.

        Each step has the distribution that `predict` describes, and the steps of a path go together
        as the model's past errors did. So sums and maxima over a horizon get right intervals. The
        paths of different series are independent.

        Args:
            h: The horizon, in steps.
            paths: How many are drawn for each series.
            seed: The same seed gives the same paths.
            future: The regressors' coming values, if the model was given any.

        Returns:
            An array of shape (paths, h), or (series, paths, h). A series that failed has NaN.

        Example:
            ```python
            import numpy as np

            import schurcast as sc

            model = sc.Auto().fit(sc.read("examples/airline.csv"))
            print(np.quantile(model.simulate(12, paths=1000).sum(axis=1), [0.05, 0.95]))
            ```
        """
        count, seed = whole_number(paths, "paths"), whole_number(seed, "seed", 0)
        answers = self._answers(parse_question(h)._replace(paths=count, seed=seed), future)
        warn_of_failures(
            self._index.ids, answers.status, np.isnan(answers.values[0, :, 0]), "simulated"
        )
        drawn = np.ascontiguousarray(answers.values[1:].swapaxes(0, 1))
        xp = self._backend().xp if self._stays_on_device else np
        return xp.asarray(drawn[0] if self._is_single else drawn)

    def _answers(self, question: Question, future: ArrayLike | Frame | Reading | None) -> Answers:
        check_result_fits(len(self._series), question)
        known = self._given_names, self._columns, self._coding
        blocks = with_future(self._blocks, self._index.ids, future, question.horizon, *known)
        task = answer(blocks, self._fitted_groups(), question, self._backend())
        return Answers(len(self._series), question, [task])

    def _fitted_groups(self) -> Fitted:
        remarks = {row: status for row, status in enumerate(self._status) if status != OK}
        return Fitted(self._is_single, list(self._groups), remarks)

    @cached_property
    def _blocks(self) -> list[Block]:
        return _blocks_of(self._series)

    @cached_property
    def _index(self) -> SeriesIndex:
        return SeriesIndex([series.name for series in self._series], self._blocks, self._columns)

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
        So is a series whose level has stepped.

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
        data: Any = np.reshape(new_values, 1) if isinstance(new_values, Real) else new_values
        is_table = is_frame(data) or isinstance(data, Reading)
        given = self._given_names if given is None and is_table else given
        columns = self._columns.among(data.columns) if is_frame(data) else Columns()
        source = SeriesSource(data, t, given, columns, self._meaning, self._coding)
        source.refuse_bad_series()
        batch = list(self._series)
        if source.is_named and not source.is_single:
            rows = {series.name: row for row, series in enumerate(batch)}
            if unknown := [name for name in source.ids if name not in rows]:
                raise InputError(f"The model has no series {unknown[0]!r}; drop it, or fit again.")
            places = [rows[name] for name in source.ids]
        elif len(source.ids) == len(batch):
            places = list(range(len(batch)))
        else:
            raise InputError(
                f"There are new values for {len(source.ids):,} series, and the model has "
                f"{len(batch):,}. Give one row per series, or a mapping from their names."
            )
        for run in source.runs:
            for index, row in enumerate(places[position] for position in run.rows):
                if batch[row].failure is None:
                    batch[row] = continued(batch[row], run, index, self._meaning)
        fitted = updated(
            self._fitted_groups(), _blocks_of(batch), self.method, self._options, self._backend()
        )
        status = tuple(fitted.status.get(row, OK) for row in range(len(batch)))
        return replace(self, _series=tuple(batch), _groups=tuple(fitted.groups), _status=status)

    @cached_property
    @single_threaded_blas()
    def fitted(self) -> Floats | list[Floats]:
        """For each step of the series, the model's forecast from the step before.

        The parameters come from the whole series, so these errors are smaller than a backtest's.
        The first season is NaN, as is all but the last 32 steps for methods that must be refitted.
        """
        rows = [np.full(len(series.values), np.nan) for series in self._series]
        index = BlockIndex(self._blocks)
        for group in self._groups:
            for row, values in zip(
                group.rows, group.in_sample(index, self._backend()), strict=True
            ):
                rows[row] = values
        return rows[0] if self._is_single else rows

    @single_threaded_blas()
    def refit(self, y: ArrayLike) -> Model:
        """Fits the columns of a `Harmonic.paper` model to new values, by one matrix-vector product.

        Args:
            y: New values at the same times as the old ones.

        Returns:
            A new model with the same frequencies.
        """
        values = np.array(to_host(as_vector(y, "y")))
        refuse_where(~np.isfinite(values), values, "y", "a refit needs every value")
        group = self._groups[0] if self._is_single else None
        fits = group is not None and len(values) == group.values.shape[1] and not group.lag
        # Values that do not fit are tried as the old ones, to tell which of the two errors it is.
        predictor = None
        if group is not None:
            predictor = group.predictor.refitted(values if fits else group.values[0])
        if group is None or predictor is None:
            raise InputError(
                "Only a Harmonic.paper model of one series can be refitted; call fit instead."
            )
        if not fits:
            raise InputError(
                f"y has {len(values)} values; a refit needs {group.values.shape[1]}, at the same "
                "times."
            )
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
            found and found.to_frame(series.calendar.step)
            for found, series in zip(self._ring_downs, self._series, strict=True)
        ]
        if not any(self._ring_downs):
            raise AttributeError("modes")
        return frames[0] if self._is_single else frames

    def plot(self, path: FilePath | None = None, *, title: str | None = None) -> Figure:
        """Draws a model of one series: the objects of a `.paper()` form, or `Esprit`'s modes.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        if self._is_single and (exhibit := self._exhibits[0]) is not None:
            return exhibit.plot(path, title)
        if not self._is_single or (found := self._ring_downs[0]) is None:
            raise InputError(
                "Only an Esprit model or a .paper() form has a plot, and only if it holds one "
                "series. Fit that series alone, or draw predict(h).plot()."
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
    def _exhibits(self) -> list[Exhibit[Any] | None]:
        found: list[Exhibit[Any] | None] = [None] * len(self._series)
        kind = self.method._exhibit
        if kind is None or not self.method._is_published:
            return found
        request = BackendRequest.parse(self.backend, self._threads)
        for group in self._groups:
            for position, row in enumerate(group.rows):
                found[row] = kind(
                    method=self.method,
                    values=group.values[position],
                    seasons=group.seasons,
                    added=group.added,
                    lag=int(group.lag),
                    predictor=group.predictor,
                    position=position,
                    request=request,
                )
        return found

    @cached_property
    @single_threaded_blas()
    def _ring_downs(self) -> list[RingDown | None]:
        found: list[RingDown | None] = [None] * len(self._series)
        if (most := self.method._max_modes) is None:
            return found
        for group in self._groups:
            poles = group.predictor.record_poles()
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


def _blocks_of(batch: Sequence[Series]) -> list[Block]:
    return merged(series.as_block(row) for row, series in enumerate(batch))


@single_threaded_blas()
def fit_model(
    method: MethodHooks,
    source: SeriesSource,
    options: SeriesOptions,
    backend: str,
    threads: int | None,
    strict: bool,
) -> Model:
    engine = select_backend(BackendRequest.parse(backend, threads), 0, source.on_device)
    blocks, ids = source.blocks(), source.ids
    fitted = fit_groups(blocks, method, options, engine, strict=strict, raises=source.is_single)
    status = tuple(fitted.status.get(row, OK) for row in range(len(ids)))
    failed = np.ones(len(ids), dtype=bool)
    failed[[row for group in fitted.groups for row in group.rows]] = False
    warn_of_failures(ids, status, failed, "fitted")
    series = {
        row: block.series(index, ids[row])
        for block in blocks
        for index, row in enumerate(block.rows.tolist())
    }
    return Model(
        method=method,
        backend=engine.name,
        _series=tuple(series[row] for row in range(len(ids))),
        _groups=tuple(fitted.groups),
        _status=status,
        _is_single=source.is_single,
        _given_names=source.given_names,
        _threads=threads,
        _stays_on_device=source.on_device and engine.name == "cupy",
        _options=options,
        _coding=source.coding,
        _columns=source.columns,
        _meaning=source.meaning,
    )
