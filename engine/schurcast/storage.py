"""Saves and opens fits and fitted models."""

from dataclasses import replace
from typing import Any

from .data.calendar import Calendar, Every, Monthly, Weekly
from .data.observations import Observations
from .data.series import Series
from .data.times import TimeAxis
from .errors import InputError
from .forecasting.auto import Auto
from .methods import (
    baselines,
    esprit,
    harmonic,
    nullspace,
    periodic,
    pseudoinverse,
    skeleton,
    skeleton_search,
    subspace,
)
from .models import predictors, scaling
from .models.groups import Group
from .models.model import Model
from .spectral.fit import Fit
from .spectral.regressors import Regressors

# Each name, with its class's fields, is part of the format: see docs/files.md before changing one.
CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Fit, Observations, TimeAxis, Regressors),
        *(Model, Group, Series, Calendar, Every, Monthly, Weekly, Auto),
        *(predictors.Cycle, predictors.Trend, predictors.Waves, predictors.Regression),
        *(predictors.Recurrence, predictors.Integrated, predictors.Sum, predictors.Mixture),
        *(predictors.Stacked, predictors.Described, scaling.Scale, scaling.Rescaled),
        *(baselines.Naive, baselines.SeasonalNaive, baselines.MovingAverage, baselines.Average),
        *(baselines.ExponentialSmoothing, baselines.DampedTrend),
        *(
            harmonic.Harmonic,
            pseudoinverse.Expansion,
            esprit.Esprit,
            esprit.Modes,
            subspace.StateSpace,
        ),
        *(periodic.Periodic, periodic.ScaledShape, periodic.Stretched),
        *(nullspace.NullSpace, nullspace.SoftNullSpace, nullspace.HardNullSpace),
        *(skeleton.Skeleton, skeleton.Exact, skeleton_search.SearchedSkeleton),
    )
}


def save(result: Fit | Model, path: Any) -> None:
    """Writes a `Fit` or a fitted `Model`, with its data, in a versioned format without pickle."""
    from .data.archive import write_archive

    if not isinstance(result, Fit | Model):
        raise InputError(
            f"A {type(result).__name__} cannot be saved; write its to_frame(), or save a Fit or "
            "a Model."
        )
    if isinstance(result, Model):
        result = replace(result, backend="numpy", _threads=None, _stays_on_device=False)
    write_archive(result, path, CLASSES)


def load(path: Any) -> Any:
    """The `Fit` or `Model` that `save` wrote. It predicts on the CPU, wherever it was fitted."""
    from .data.archive import read_archive

    if not isinstance(result := read_archive(path, CLASSES), Fit | Model):
        raise InputError(f"{path} is damaged: it holds no fit and no model. Fit and save again.")
    return result
