"""Tunes the constants of `Auto` on windows that end before any scored window starts.

python -m bench.tune weights           # the members' priors, and each set tuned on the others
python -m bench.tune try BREAK_COST=8  # any other constant, against its present value
python -m bench.tune try REGRESSOR_RIDGE=10 --sets juice+ prices+ vic_elec+ m5+
python -m bench.tune intervals         # coverage and MSIS for several widths

The objective is the geometric mean, over the sets, of the MASE relative to the present constants'.
"""

import argparse
import ast
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import schurcast as sc
from schurcast.data.series import BlockIndex
from schurcast.forecasting import constants
from schurcast.forecasting.methods import auto
from schurcast.forecasting.numerics.predictors import Validated, blend
from schurcast.forecasting.pipeline.group import Question
from schurcast.forecasting.pipeline.intervals import Calibration

from . import forecast_sets

# A prior may leave its starting value only where that gains this much per factor of e, squared.
_INERTIA = 1e-4


class Members(NamedTuple):
    """Of windows that were fitted as one group: all that their combined forecast depends on."""

    names: list[str]
    forecasts: np.ndarray  # (members, windows, steps), in units of the MASE's scale
    actual: np.ndarray
    errors: np.ndarray | None  # (windows, members), in the held-out stretch
    held_out: int
    samples: int
    seasons: tuple[float, ...]


@contextmanager
def changed(**values):
    before = {name: getattr(constants, name) for name in values}
    vars(constants).update(values)
    try:
        yield
    finally:
        vars(constants).update(before)


def members_of(task):
    model = sc.Auto().fit(task.pasts, season_length=task.seasons)
    backend, actual, found = model._backend(), task.actual / task.scale[:, None], []
    index = BlockIndex(model._blocks)
    for group in model._groups:
        rows, predictor = list(group.rows), group.predictor
        names, question = list(group.weights()), Question(actual.shape[1])
        parts = getattr(getattr(predictor, "inner", None), "members", [predictor])
        alone = (replace(group, predictor=part) for part in parts)
        forecasts = [member.predict(index, question, backend).values[0] for member in alone]
        errors, held_out = None, 0
        if isinstance(predictor, Validated):
            earlier = dict(zip(names, predictor.earlier.members, strict=True))
            held_out = predictor.held_out
            errors = auto.held_out_errors(group.panel(backend), earlier, held_out)
        scaled = np.array(forecasts) / task.scale[rows, None]
        size = group.values.shape[1]
        found.append(Members(names, scaled, actual[rows], errors, held_out, size, group.seasons))
    return found


class Stack:
    """A set's windows in one table, so that trying a combination takes a millisecond."""

    def __init__(self, groups):
        self.names = list(constants.PRIORS)
        count, steps = sum(len(group.actual) for group in groups), groups[0].actual.shape[1]
        self.actual = np.concatenate([group.actual for group in groups])
        self.forecasts = np.zeros((len(self.names), count, 1, steps))
        self.errors = np.full((count, len(self.names)), np.nan)
        self.held_out, self.samples, self.is_seasonal = np.zeros((3, count, 1))
        first = 0
        for group in groups:
            rows = slice(first, first := first + len(group.actual))
            self.held_out[rows], self.samples[rows] = group.held_out, group.samples
            self.is_seasonal[rows] = bool(group.seasons)
            if len(group.forecasts) == 1:
                self.forecasts[:, rows, 0], self.errors[rows] = group.forecasts, 1.0
                continue
            columns = [self.names.index(name) for name in group.names]
            self.forecasts[columns, rows, 0] = group.forecasts
            self.errors[rows, columns] = 1.0 if group.errors is None else group.errors

    def mase(self):
        priors = [auto.priors(self.names, self.samples, seasons) for seasons in ((), (1,))]
        weights = np.where(self.is_seasonal, priors[1], priors[0]) * ~np.isnan(self.errors)
        errors = np.where(weights > 0, self.errors, 1e9)
        weights = weights * auto.evidence(errors, self.held_out) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        mean = blend(list(self.forecasts), weights, constants.MEDIAN_SHARE)[:, 0]
        return float(np.nanmean(np.abs(mean - self.actual), axis=1).mean())


_SHAPE = "SHARPNESS", "SHARPNESS_SAMPLES", "MEDIAN_SHARE"


def _as_constants(vector):
    table = vector[len(_SHAPE) :].reshape(-1, 3).tolist()
    priors = dict(zip(constants.PRIORS, map(tuple, table), strict=True))
    return dict(zip(_SHAPE, vector.tolist(), strict=False)) | {"PRIORS": priors}


def tuned(stacks):
    """A coordinate search in factors, from equal priors, so that no set has had a say before."""
    used = np.ravel(list(constants.PRIORS.values())) > 0
    start = np.append([6.0, 200.0, 0.3], used * np.tile([1.0, 1.0, 50.0], len(constants.PRIORS)))
    free = np.flatnonzero(start)

    def loss(vector):
        with changed(**_as_constants(vector)):
            fit = np.mean([np.log(stack.mase()) for stack in stacks])
        return fit + _INERTIA * np.sum(np.log(vector[free] / start[free]) ** 2)

    best, least = start, loss(start)
    for factor in (3, 2, 2, 1.4):
        for index in free:
            for change in (factor, 1 / factor):
                trial = best * np.where(np.arange(len(best)) == index, change, 1)
                if trial[2] <= 1 and (value := loss(trial)) < least:
                    best, least = trial, value
                    break
    return _as_constants(best)


def tune_weights(names):
    stacks = {name: Stack(members_of(forecast_sets.tuning(name))) for name in names}
    found = tuned(stacks.values())
    print(*(f"{name} = {value}" for name, value in found.items()), sep="\n")
    print("\n| Without the member | Tuning MASE, relative |\n|---|---|")
    present = [stack.mase() for stack in stacks.values()]
    for member in constants.PRIORS:
        with changed(PRIORS=constants.PRIORS | {member: (0.0, 0.0, 0.0)}):
            ratios = np.divide([stack.mase() for stack in stacks.values()], present)
        print(f"| {member} | {np.exp(np.log(ratios).mean()):.4f}, at worst {ratios.max():.3f} |")
    print("\n| Set | Scored MASE | With weights tuned on the other sets |\n|---|---|---|")
    for name in names:
        scored = Stack(members_of(forecast_sets.scored(name)))
        with changed(**tuned([stack for other, stack in stacks.items() if other != name])):
            blind = scored.mase()
        print(f"| {name} | {scored.mase():.3f} | {blind:.3f} |", flush=True)


def _forecast(name, task):
    """A set's name with a plus at its end stands for that set with its regressors."""
    if name.endswith("+"):
        return sc.forecast(**forecast_sets.with_regressors(name[:-1], task))
    return sc.forecast(task.pasts, task.actual.shape[1], season_length=task.seasons)


def try_constants(names, settings):
    tasks = {name: forecast_sets.tuning(name.removesuffix("+")) for name in names}
    present = {name: task.mase(_forecast(name, task).mean) for name, task in tasks.items()}
    for setting in settings:
        constant, _, value = setting.partition("=")
        with changed(**{constant: ast.literal_eval(value)}):
            ratios = {
                n: task.mase(_forecast(n, task).mean) / present[n] for n, task in tasks.items()
            }
        moved = ", ".join(
            f"{n} {ratio:.3f}" for n, ratio in ratios.items() if abs(ratio - 1) > 2e-3
        )
        print(
            f"{setting}: {np.exp(np.log(list(ratios.values())).mean()):.4f} ({moved})", flush=True
        )


def tune_intervals(names, settings):
    print("| Set | " + " | ".join(["Coverage, MSIS", *settings]) + " |")
    for name in names:
        task, cells = forecast_sets.tuning(name), []
        model = sc.Auto().fit(task.pasts, season_length=task.seasons)
        for setting in ["", *settings]:
            pairs = (pair.partition("=") for pair in setting.split(",") if pair)
            with changed(**{constant: float(value) for constant, _, value in pairs}):
                groups = (replace(g, calibration=Calibration.tuned()) for g in model._groups)
                ahead = replace(model, _groups=tuple(groups)).predict(task.actual.shape[1], 95)
            band = task.actual, ahead.lower[95], ahead.upper[95]
            coverage, msis = sc.metrics.coverage(*band), sc.metrics.msis(*band, 95, task.scale)
            cells.append(f"{coverage.mean():.1f}, {msis.mean():.2f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("task", nargs="?", default="try", choices=["weights", "try", "intervals"])
    parser.add_argument("--tiny", action="store_true", help="only show that it runs")
    parser.add_argument("settings", nargs="*", metavar="NAME=VALUE")
    parser.add_argument("--sets", nargs="+", default=None)
    arguments = parser.parse_args()
    sets = ["stocks"] if arguments.tiny else arguments.sets or forecast_sets.available()
    if arguments.task == "weights":
        tune_weights(sets)
    elif arguments.task == "try":
        try_constants(sets, arguments.settings)
    else:
        tune_intervals(sets, arguments.settings or [f"INTERVAL_SCALE={s}" for s in (0.7, 0.9)])
