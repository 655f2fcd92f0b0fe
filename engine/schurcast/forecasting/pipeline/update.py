"""Takes fitted groups on to series that have grown, with their parameters as they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from schurcast.backend import Backend, to_host
from schurcast.data.series import Series
from schurcast.forecasting.numerics.predictors import Picked, Predictor, Validated, WithDetails
from schurcast.forecasting.pipeline.fitting import Fitted, fit_groups, joined, unfitted_group
from schurcast.forecasting.pipeline.group import Group
from schurcast.forecasting.pipeline.hooks import MethodHooks
from schurcast.forecasting.preparation.options import SeriesOptions
from schurcast.forecasting.preparation.prepare import prepare_again


def updated(
    fitted: Fitted,
    batch: Sequence[Series],
    method: MethodHooks,
    options: SeriesOptions,
    backend: Backend,
    raises: bool,
) -> Fitted:
    """Series whose fit cannot be replayed, or had a simpler method stand in, are fitted again."""
    groups = []
    for group in fitted.groups:
        if group.can_replay and (group.method == method or group.is_sparse):
            groups += _continued(group, batch)
    kept = {row for group in groups for row in group.rows}
    rows = [row for row in range(len(batch)) if row not in kept]
    strict = method._is_published
    again = fit_groups(
        [batch[r] for r in rows], method, options, backend, strict=strict, raises=raises
    )
    groups += [replace(group, rows=tuple(rows[k] for k in group.rows)) for group in again.groups]
    status = dict(enumerate(fitted.status)) | dict(zip(rows, again.status, strict=True))
    return Fitted(groups, list(status.values()))


def _continued(group: Group, batch: Sequence[Series]) -> list[Group]:
    """One group for each length that the series now have, without those that need a new fit."""
    cleans = group.method._scope == "all"
    alike: dict[tuple[int, int], dict[int, Group]] = {}
    for index, (row, adjustment) in enumerate(zip(group.rows, group.adjustments, strict=True)):
        values = batch[row].values
        if np.nanmin(values) < 0 <= np.nanmin(values[: adjustment.samples]):
            continue  # the fit's logarithms and its floor at zero no longer hold
        prepared = prepare_again(batch[row], adjustment, group.seasons, cleans)
        own = unfitted_group(row, group.method, prepared)
        alike.setdefault((len(prepared.values), prepared.lag), {})[index] = own
    return [
        replace(
            joined(list(members.values())),
            predictor=_picked(group.predictor, tuple(members), len(group.rows)),
            added=group.added + length - group.values.shape[1],
        )
        for (length, _), members in alike.items()
    ]


def _picked(predictor: Predictor, rows: tuple[int, ...], series: int) -> Predictor:
    if len(rows) == series:
        return predictor
    if not (isinstance(predictor, WithDetails) and "weights" in predictor.facts):
        return Picked(predictor, rows, series)
    weights = {n: to_host(w)[np.array(rows)] for n, w in predictor.facts["weights"].items()}
    own = replace(
        predictor, inner=Picked(predictor.inner, rows, series), facts={"weights": weights}
    )
    return (
        replace(own, earlier=Picked(own.earlier, rows, series))
        if isinstance(own, Validated)
        else own
    )
