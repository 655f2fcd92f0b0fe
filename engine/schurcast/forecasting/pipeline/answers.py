"""The forecasts of many groups, gathered in the caller's order."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from schurcast import notes
from schurcast.backend import Backend, available_memory
from schurcast.data.checks import as_list, real_number, whole_number
from schurcast.data.series import Block, BlockIndex, repeated
from schurcast.errors import FailedSeriesWarning, InputError, TooLargeError
from schurcast.forecasting.pipeline.fitting import OK, Fitted
from schurcast.forecasting.pipeline.group import (
    GroupForecast,
    Question,
    future_message,
    lacks_future,
)
from schurcast.notes import Note
from schurcast.types import Booleans, Floats, Integers, Levels, Objects

MAX_HORIZON = 1_000_000
_BYTES_PER_VALUE = 24  # with the copies that are made on the way


def parse_question(
    h: int, level: Levels | None = None, quantiles: ArrayLike | None = None
) -> Question:
    if (horizon := whole_number(h, "The horizon h")) > MAX_HORIZON:
        raise TooLargeError(
            f"The horizon is {horizon:,} steps, and the limit is {MAX_HORIZON:,}. Shorten it, or "
            "resample the series to longer steps."
        )
    levels = sorted({real_number(value, "level") for value in as_list(level)})
    if bad := [value for value in levels if not 1 <= value < 100]:
        message = "{--level} is {bad:g}; give a percentage from 1 to below 100, such as 95."
        raise InputError(Note(message, bad=bad[0]))
    shares = sorted({real_number(value, "A quantile") for value in as_list(quantiles)})
    if bad := [value for value in shares if not 0 < value < 1]:
        message = "{--quantiles} holds {bad:g}; give shares above 0 and below 1, such as 0.9."
        raise InputError(Note(message, bad=bad[0]))
    # Rounding lets 0.3 find the key that np.arange(0.1, 1, 0.1) has made.
    rounded = dict.fromkeys(float(f"{share:.12g}") for share in shares)
    return Question(horizon, tuple(int(v) if v % 1 == 0 else v for v in levels), tuple(rounded))


def check_result_fits(series: int, question: Question) -> None:
    size = (
        _BYTES_PER_VALUE
        * series
        * question.horizon
        * question.versions
        * (4 if question.paths else 1)
    )
    if size > available_memory():
        raise TooLargeError(
            f"{series:,} forecasts of {question.horizon:,} steps need {size / 1e9:,.1f} GB, more "
            "than this machine has. Ask for less, or forecast the series in parts."
        )


class _GroupAnswer(NamedTuple):
    rows: Integers
    forecast: GroupForecast
    seasons: Objects
    weights: dict[str, Floats]


class TaskAnswer(NamedTuple):
    groups: list[_GroupAnswer]
    status: dict[int, str]
    backend: str


def answer(
    blocks: Sequence[Block], fitted: Fitted, question: Question, backend: Backend
) -> TaskAnswer:
    index = BlockIndex(blocks)
    outcome = Fitted(fitted.raises, status=dict(fitted.status))
    lacking: list[int] = []
    for block in blocks:
        if rows := block.rows[lacks_future(block, question.horizon)].tolist():
            rows = list(set(rows).intersection(chain.from_iterable(g.rows for g in fitted.groups)))
            outcome.fail(rows, InputError(future_message(block, question.horizon)))
            lacking += rows
    answers = []
    for group in fitted.groups:
        if lacking:
            if (is_lacking := np.isin(group.rows, lacking)).all():
                continue
            group = group.take(np.flatnonzero(~is_lacking))
        try:
            forecast = group.predict(index, question, backend)
        except InputError as error:
            outcome.fail(group.rows, error)
            forecast = GroupForecast(np.array(np.nan), group.notes(), {})
        answers.append(
            _GroupAnswer(np.array(group.rows), forecast, group.reported_seasons(), group.weights())
        )
    return TaskAnswer(answers, outcome.status, backend.name)


class Answers:
    """On the host, with an entry for each of `count` series."""

    def __init__(self, count: int, question: Question, tasks: Iterable[TaskAnswer] = ()) -> None:
        self.question = question
        self.values = np.full((question.versions, count, question.horizon), np.nan)
        self.status = repeated(OK, count)
        self.seasons = repeated((), count)
        self.notes = repeated((), count)
        self.weights: dict[str, Floats] = {}
        self.components: dict[str, Floats] = {}
        self.backend = "numpy"
        for task in tasks:
            self.add(task)

    def add(self, task: TaskAnswer) -> None:
        self.backend = task.backend
        self.status[list(task.status)] = np.fromiter(task.status.values(), object)
        for rows, forecast, seasons, weights in task.groups:
            self.values[:, rows] = forecast.values
            self.seasons[rows] = seasons
            self.notes[rows] = forecast.notes
            for gathered, parts in (
                (self.weights, weights),
                (self.components, forecast.components),
            ):
                for name, part in parts.items():
                    if name not in gathered:
                        gathered[name] = np.zeros((len(self.status), *part.shape[1:]))
                    gathered[name][rows] = part


class Limits(NamedTuple):
    lower: dict[float, Floats]
    upper: dict[float, Floats]
    quantile: dict[float, Floats]

    @classmethod
    def of(cls, limits: Sequence[Floats], question: Question) -> Limits:
        bounds = 2 * len(question.levels)
        return cls(
            lower=dict(zip(question.levels, limits[0:bounds:2], strict=True)),
            upper=dict(zip(question.levels, limits[1:bounds:2], strict=True)),
            quantile=dict(zip(question.quantiles, limits[bounds:], strict=True)),
        )

    def columns(self) -> dict[str, Floats]:
        columns: dict[str, Floats] = {}
        for level in self.lower:
            columns |= {f"lower_{level}": self.lower[level], f"upper_{level}": self.upper[level]}
        return columns | {f"quantile_{share}": values for share, values in self.quantile.items()}


def warn_of_failures(
    ids: Sequence[Hashable], status: Sequence[str] | Objects, failed: Booleans, verb: str
) -> None:
    if len(rows := np.flatnonzero(failed)):
        notes.warn(FailedSeriesWarning(len(rows), len(ids), verb, ids[rows[0]], status[rows[0]]))
