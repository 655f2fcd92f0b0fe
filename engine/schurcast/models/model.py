"""A method fitted to one series or several."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import (
    Backend,
    BackendRequest,
    on_device,
    select_backend,
    single_threaded_blas,
    to_host,
)
from ..data.checks import as_vector, refuse_where
from ..data.series import Columns, Futures, Series, SeriesSource
from ..errors import InputError
from .groups import Fitted, Group, fit_groups
from .method import Method
from .result import (
    Forecast,
    Roster,
    answer,
    check_result_fits,
    make_forecast,
    parse_horizon,
    parse_levels,
    warn_of_failures,
)
from .seasons import parse_seasons

_PER_UNIT_OF_TIME = ("frequency", "damping")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Has `status`, `season_length`, and the attributes that its method's docstring lists.

    For several series, each is a list with one entry a series.
    """

    method: Method
    backend: str
    _series: tuple[Series, ...]
    _groups: tuple[Group, ...]
    _status: tuple[str, ...]
    _is_single: bool
    _given_names: tuple[str, ...] | None
    _threads: int | None = None
    _stays_on_device: bool = False

    def __repr__(self) -> str:
        return f"Model({self.method!r}, {len(self._series):,} series, backend={self.backend!r})"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._facts:
            raise AttributeError(f"This model has no {name!r}.")
        return self._facts[name][0] if self._is_single else self._facts[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._facts]

    @single_threaded_blas()
    def predict(self, h: int, level: Any = None, *, future: Any = None) -> Forecast:
        """The next `h` steps, with intervals at each `level`. `future`: the regressors there."""
        horizon, levels, backend = parse_horizon(h), parse_levels(level), self._backend()
        check_result_fits(len(self._series), horizon, levels)
        futures, roster = Futures(future, self._given_names, Columns()), Roster()
        batch = [roster.add(futures.added_to(series)) for series in self._series]
        fitted = Fitted(list(self._groups), list(self._status))
        answers = answer(batch, fitted, horizon, levels, backend, self._is_single)
        xp = backend.xp if self._stays_on_device else np
        return make_forecast(
            answers, roster, levels, self.method.name, self._is_single, xp, Columns()
        )

    @single_threaded_blas()
    def refit(self, y: Any) -> "Model":
        """A model of `Harmonic.paper` with the same columns, for new values at the same times."""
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

    def save(self, path: Any) -> None:
        """Writes a file that `schurcast.load` opens."""
        from ..storage import save

        save(self, path)

    def _backend(self) -> Backend:
        return select_backend(BackendRequest.parse(self.backend, self._threads))

    @cached_property
    def _facts(self) -> dict[str, list[Any]]:
        facts: dict[str, list[Any]] = {"status": list(self._status)}
        for group in self._groups:
            weights = group.weights()
            details: dict[str, Any] = group.predictor.details() | {
                "season_length": [group.seasons] * len(group.rows)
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
    method: Method,
    y: Any,
    t: Any,
    season_length: Any,
    given: Any,
    backend: str,
    threads: int | None,
) -> Model:
    request, seasons = BackendRequest.parse(backend, threads), parse_seasons(season_length)
    source = SeriesSource(y, t, given)
    engine, batch = select_backend(request, 0, source.on_device), tuple(source)
    groups, status = fit_groups(
        batch, method, seasons, engine, strict=not method._always_answers, raises=source.is_single
    )
    failed = np.ones(len(batch), dtype=bool)
    failed[[row for group in groups for row in group.rows]] = False
    warn_of_failures([series.name for series in batch], status, failed, "fitted")
    fitted = batch, tuple(groups), tuple(status), source.is_single, source.given_names
    return Model(method, engine.name, *fitted, threads, source.on_device and engine.name == "cupy")
