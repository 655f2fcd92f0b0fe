"""`run`: the one driver of every job on many series."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import Generic, NamedTuple

import numpy as np

from schurcast.backend.executors import Runner
from schurcast.backend.selection import BackendRequest
from schurcast.data.raw_curves import RawCurves, joined_ids
from schurcast.errors import FailedSeriesWarning
from schurcast.notes import Note, Voice, spoken_as, warn, warn_of, worded
from schurcast.reading.options import Options, ReadOptions
from schurcast.surveys.batches import Batcher, CurveSource, Survey, read_ahead
from schurcast.surveys.jobs import Job, Outcome, Result
from schurcast.surveys.sources import SurveyInput, sources
from schurcast.types import Array, Progress


class ColumnNames(NamedTuple):
    """A Python caller's `id_col`, `time_col` and so on."""

    id: str | None = None
    time: str | None = None
    value: str | None = None
    error: str | None = None
    band: str | None = None


_PYTHON = Voice(names={role: f"{role}_col" for role in ColumnNames._fields})
_MOST_NOTES = 12  # of the reader's that are kept, besides its warnings
_MOST_WARNINGS = 12
_SERIES_MERGED = 8192  # at a time into a result, since each merge has a fixed cost
_SECONDS_MERGED = 0.2


def run(
    job: Job[Result], survey: Survey, runner: Runner, progress: Progress | None = None
) -> Iterator[Outcome]:
    """The outcome of each batch, in the order of the series, as it finishes."""
    advance = progress or (lambda _: None)
    batcher = Batcher(job, runner, lambda: survey.expected)

    def tasks() -> Iterator[tuple[Job[Result], CurveSource, float]]:
        if not job.is_per_series:
            yield from ((job, part, batcher.work) for part in _scheduled(survey, batcher, runner))
            return
        for raw in batcher.batches(read_ahead(survey, runner)):
            yield job.narrowed(raw, batcher.taken - len(raw), survey.cube), raw, batcher.work

    for outcomes in runner.map(_work_on, tasks()):
        for outcome in outcomes:
            outcome.cube = survey.cube
            advance(len(outcome) - len(outcome.postponed))
            job.finish(outcome, runner, advance)
            yield outcome


def _scheduled(survey: Survey, batcher: Batcher, runner: Runner) -> Iterator[CurveSource]:
    """A worker in another process reads its own files, unless that would leave others idle."""

    def is_sent(source: CurveSource) -> bool:
        is_fair = source.series * runner.workers <= max(survey.expected, batcher.taken)
        return runner.is_remote and source.is_portable and is_fair

    for sent, consecutive in groupby(survey, is_sent):
        if not sent:
            yield from batcher.batches(read_ahead(consecutive, runner))
            continue
        for source in consecutive:
            batcher.taken += source.series
            yield source


def _work_on(
    task: tuple[Job[Result], CurveSource, float], request: BackendRequest
) -> list[Outcome]:
    job, source, work = task
    batches = source.batches()
    if not isinstance(source, RawCurves):
        alone = Runner(None, request.name, 1)
        batches = Batcher(job, alone, lambda: source.series).batches(batches)
    outcomes = []
    for raw in batches:
        outcome = job.blank(raw)
        outcome.backend = "cupy" if request.name == "cupy" else "numpy"
        job.fill(outcome, raw, request, work)
        outcomes.append(outcome)
    return outcomes


class Account:
    """All that there is to say of a run, in memory that does not grow with it.

    Notes of one kind are one note, whose `count` is their sum, and which names the first file.
    """

    def __init__(self, survey: Survey, verb: str, voice: Voice) -> None:
        self.series = 0
        self.failed = 0
        self.first_failure: tuple[object, str] = None, ""
        self._survey = survey
        self._verb = verb
        self._voice = replace(voice, counts_samples=True)
        self._notes: dict[object, Note] = {}
        self._doubts: Counter[Note] = Counter()
        self._units: dict[str, None] = {}

    def add(self, outcome: Outcome) -> list[Note]:
        """Words the outcome's statuses. Returns the new notes that no later batch will change."""
        failures = sorted(outcome.failures.items())
        # Many series, such as the empty pixels of a cube, may share one note.
        distinct = {id(why): why for _, why in failures}
        words = {key: worded(why, self._voice) for key, why in distinct.items()}
        outcome.failures = {row: words[id(why)] for row, why in failures}
        if failures and not self.failed:
            row = failures[0][0]
            self.first_failure = outcome.ids[row : row + 1].tolist()[0], outcome.failures[row]
        self.series += len(outcome)
        self.failed += len(failures)
        self._doubts.update(outcome.doubts)
        self._units |= {outcome.unit: None} if outcome.unit else {}
        return self._take(outcome.notes)

    def _take(self, notes: Iterable[str] = ()) -> list[Note]:
        pending = [*self._survey.notes, *notes]
        self._survey.notes.clear()
        new = []
        for note in (note for note in pending if isinstance(note, Note)):
            inner = note.fields.get("note", note)
            assert isinstance(inner, Note)
            fields = (str(v) for k, v in inner.fields.items() if k not in ("count", "row", "first"))
            key = inner.kind, *fields
            if key in self._notes:
                if "count" in note.fields:
                    count = self._notes[key].fields["count"] + note.fields["count"]  # type: ignore[operator]
                    self._notes[key] = self._notes[key].with_fields(count=count)
                continue
            kept = sum(known.warns == note.warns for known in self._notes.values())
            if kept < (_MOST_WARNINGS if note.warns else _MOST_NOTES):
                self._notes[key] = note
                new += [] if "count" in note.fields else [note.worded(self._voice)]
        return new

    def close(self) -> tuple[list[Note], list[Note]]:
        """All the notes, and those of them that `add` has not returned."""
        late = self._take()
        template = "In {count:,} of {total:,} series, {doubt}"
        totals = [
            Note(template, warns=True, count=count, total=self.series, doubt=doubt)
            for doubt, count in (+self._doubts).items()
        ]
        if len(self._units) > 1:
            template = "The series tell time in different units ({units}), and so do the results."
            totals.append(Note(template, warns=True, units=", ".join(self._units)))
        counted = [note for note in self._notes.values() if "count" in note.fields]
        everything = [note.worded(self._voice) for note in (*self._notes.values(), *totals)]
        return everything, [*late, *(note.worded(self._voice) for note in (*counted, *totals))]

    def warn_of_failures(self) -> None:
        if self.failed:
            warn(FailedSeriesWarning(self.failed, self.series, self._verb, *self.first_failure))


class Stack(Generic[Result]):
    """Outcomes end to end. The arrays grow in place, so that no result is ever held twice.

    A column that is the same for all series, such as a given grid, is held as one row.
    """

    def __init__(self, job: Job[Result], expected: Callable[[], int] = lambda: 0) -> None:
        self._expected = expected
        self.series = 0
        self._whole = job.blank(RawCurves.failed([], []))
        self._whole.ids = np.empty(0, np.int64)
        self._waiting: list[Outcome] = []

    def append(self, outcome: Outcome) -> None:
        whole = self._whole
        whole.failures |= {self.series + row: why for row, why in outcome.failures.items()}
        whole.unit = outcome.unit or whole.unit
        whole.axis = outcome.axis if len(outcome.failures) < len(outcome) else whole.axis
        whole.cube = outcome.cube
        whole.backend = outcome.backend if whole.backend == "numpy" else whole.backend
        self.series += len(outcome)
        self._waiting.append(outcome)
        if self.series - len(whole) > _SERIES_MERGED:
            self.whole()

    def whole(self) -> Outcome:
        whole = self._whole
        if self._waiting:
            ids = joined_ids([outcome.ids for outcome in self._waiting])
            is_alike = len(whole) == 0 or whole.ids.dtype == ids.dtype
            expected = self._expected()
            whole.ids = (
                _extended(whole.ids, ids, expected) if is_alike else joined_ids([whole.ids, ids])
            )
            for name, column in whole.columns.items():
                more = np.concatenate([outcome.columns[name] for outcome in self._waiting])
                whole.columns[name] = _extended(column, more, expected)
            self._waiting.clear()
        return whole


def merged(job: Job[Result], outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
    """Joins those that finish in quick succession, so that writing them has few fixed costs."""
    stack = Stack(job)
    files: list[Array] = []
    notes: list[str] = []
    doubts: Counter[Note] = Counter()
    unit = None
    due = 0.0

    def taken() -> Outcome:
        nonlocal stack, due
        whole = replace(
            stack.whole(), file=np.concatenate(files), notes=tuple(notes), doubts=+doubts
        )
        stack = Stack(job)
        for held in (files, notes, doubts):
            held.clear()
        due = time.monotonic() + _SECONDS_MERGED
        return whole

    for outcome in outcomes:
        if files and outcome.unit != unit:
            yield taken()
        unit = outcome.unit
        stack.append(outcome)
        files.append(np.zeros(len(outcome), np.int64) if outcome.file is None else outcome.file)
        notes += outcome.notes
        doubts.update(outcome.doubts)
        if time.monotonic() > due or stack.series > _SERIES_MERGED:
            yield taken()
    if files:
        yield taken()


def _extended(array: Array, more: Array, expected: int) -> Array:
    """The start of a buffer with room for more. Its unused pages take no memory."""
    size = len(array)
    stop = size + len(more)
    is_one_row = size == 0 or not array.flags.writeable
    row = (array if size else more)[:1]
    if is_one_row and more.dtype != object and more.tobytes() == row.tobytes() * len(more):
        return np.broadcast_to(row, (stop, *more.shape[1:]))
    buffer = array.base
    if is_one_row or buffer is None or len(buffer) < stop:
        room = expected if stop <= expected else stop + size
        buffer = np.empty((room, *more.shape[1:]), more.dtype)
        buffer[:size] = array
    buffer[size:stop] = more
    return buffer[:stop]


def _sort_by_id(whole: Outcome) -> None:
    """A cube's series come chunk by chunk. Their ids are their places in C order."""
    if (whole.ids[1:] > whole.ids[:-1]).all():
        return
    order = whole.ids.argsort()
    whole.failures = {int(whole.ids[row]): why for row, why in whole.failures.items()}
    whole.ids = whole.ids[order]
    for name, column in whole.columns.items():
        if column.flags.writeable:
            whole.columns[name] = column[order]


def collect(
    job: Job[Result],
    curves: SurveyInput,
    runner: Runner,
    progress: Progress | None,
    columns: ColumnNames,
    read_options: ReadOptions,
) -> Result:
    """A job's whole result, for a Python caller."""
    if unknown := sorted(read_options.keys() - ReadOptions.__optional_keys__):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    stack = Stack(job, lambda: survey.expected)
    # A frame's labels may be numbers, which the reader would take for positions.
    named = {role: name if name is None else str(name) for role, name in columns._asdict().items()}
    with spoken_as(_PYTHON):
        survey = sources(curves, Options(**named, **read_options))  # type: ignore[arg-type]
        account = Account(survey, job.verb, _PYTHON)
        for outcome in run(job, survey, runner, progress):
            account.add(outcome)
            stack.append(outcome)
    notes = account.close()[0]
    whole = stack.whole()
    whole.notes = tuple(notes)
    if whole.cube is not None:
        _sort_by_id(whole)
    warn_of(notes, _PYTHON)
    account.warn_of_failures()
    return job.result(whole)
