"""Sources of series, and the batches that they are cut into so that every worker is kept busy."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice
from typing import Protocol

import numpy as np

from schurcast.backend.executors import Runner
from schurcast.data.cubes import CubeLayout
from schurcast.data.raw_curves import RawCurves, joined_curves
from schurcast.notes import Note
from schurcast.surveys.jobs import Job, Result

# Work is counted in bins of one harmonic, which take a core about 5 ns each. A sample costs about
# as much as this many, by profiles of `search` on curves of 60 to 1,500 samples.
_BINS_PER_SAMPLE = 50
# A batch lasts from 5 ms to a third of a second, so that progress shows and Ctrl-C answers. Towards
# the end of a large job, batches shrink to 20 ms.
_LEAST_BINS = 1 << 20
_LAST_BINS = 1 << 22
_MOST_BINS = 1 << 26
_LOCK_BOUND = 4  # times a worker's share: turns at the lock beyond which fewer batches are faster
_GPU_BINS = 1 << 30  # enough to fill a large GPU
# These bound a batch's memory.
_MOST_SERIES = 2048
_MOST_SAMPLES = 1 << 17
_GPU_FACTOR = 8
_SHARED_FACTOR = 2  # series that share their times take so little that Python's share would show
_MOST_READERS = 16
_MOST_GATHERED = 256


class CurveSource(Protocol):
    """Series themselves, or the place in some files or tables where they are."""

    @property
    def series(self) -> int:
        """How many, or a guess."""

    @property
    def is_portable(self) -> bool:
        """Whether a worker in another process should read it by itself."""

    def batches(self) -> Iterator[RawCurves]: ...


class Survey:
    """An iterable of sources.

    Attributes:
        expected: The number of series, as far as it is known; it may grow as the input is read.
        notes: On the input as a whole. It grows too.
        cube: The dimensions of an input that is one cube.
    """

    cube: CubeLayout | None = None

    def __init__(
        self, notes: list[Note], sources: Iterable[CurveSource] = (), expected: int = 0
    ) -> None:
        self.notes = notes
        self.expected = expected
        self._sources = sources

    def __iter__(self) -> Iterator[CurveSource]:
        return iter(self._sources)


def growing_size(taken: int) -> int:
    """How many single series to gather next: few at first, so that the work starts at once."""
    return min(1 + taken // 8, _MOST_GATHERED)


class Batcher:
    """Schedules by factoring: each round of batches shares out half of the work that remains.

    No result depends on the batches, so they may depend on the workers.
    """

    def __init__(
        self,
        job: Job[Result],
        runner: Runner,
        expected: Callable[[], int] = lambda: 0,
    ) -> None:
        self._bins_per_series = job.bins_per_series
        self._bins_under_lock = job.bins_under_lock
        self._runner = runner
        self._expected = expected
        self.taken = 0  # series
        self._waiting = 0

    @property
    def work(self) -> float:
        """Of the whole job, as far as it is known."""
        return self._bins_per_series * max(self.taken + self._waiting, self._expected())

    def room(self, samples_per_series: float, is_shared: bool = False) -> float:
        """The work that the next batch should hold."""
        cost = self._bins_per_series + _BINS_PER_SAMPLE * samples_per_series
        most = cost * min(_MOST_SERIES, _MOST_SAMPLES / max(samples_per_series, 1))
        most *= _SHARED_FACTOR if is_shared else 1
        if self._runner.uses_gpu(self.work):
            return min(_GPU_BINS, _GPU_FACTOR * most)
        total = self._expected()
        remaining = total - self.taken
        if remaining < max(self._waiting, 1):  # of a stream, which likely goes on
            total = remaining = max(1, self._waiting + self.taken // 4)
        workers = self._runner.workers
        share = cost * total / workers
        # So that the workers do not queue for the lock, a batch should outlast all their turns.
        unhindered = workers * self._bins_under_lock
        if unhindered > _LOCK_BOUND * share:
            # n batches take max(work / n, n * turn), which is least at n = sqrt(work / turn).
            share = math.sqrt(cost * total * self._bins_under_lock)
        # Two rounds even out the workers, if the lock allows. Later rounds take half as much.
        bins = share if share < 2 * unhindered else share / 2
        bins /= 2 ** int(
            math.log2(max(1, min(total / remaining, bins / max(_LAST_BINS, unhindered))))
        )
        return min(max(bins, _LEAST_BINS), _MOST_BINS, most)

    def batches(self, chunks: Iterable[RawCurves]) -> Iterator[RawCurves]:
        """Joins small chunks, and cuts large ones."""
        waiting: list[RawCurves] = []
        samples = 0
        kind = None
        for chunk in chunks:
            if chunk.shared_samples:  # is batched with no other chunk
                yield from self._cut(waiting, is_last=True)
                self._waiting += len(chunk)
                yield from self._cut([chunk], is_last=True)
                continue
            # Series that could not be read have no samples, and go with any others.
            if len(chunk.value) and kind not in (None, chunk.kind):
                yield from self._cut(waiting, is_last=True)
            kind = chunk.kind if len(chunk.value) else kind
            samples = len(chunk.value) + (samples if waiting else 0)
            waiting.append(chunk)
            self._waiting += len(chunk)
            work = self._bins_per_series * self._waiting + _BINS_PER_SAMPLE * samples
            if self._waiting and work >= self.room(samples / self._waiting):
                yield from self._cut(waiting, is_last=False)
                samples = sum(len(rest.value) for rest in waiting)
        yield from self._cut(waiting, is_last=True)

    def _cut(self, waiting: list[RawCurves], is_last: bool) -> Iterator[RawCurves]:
        """Unless `is_last`, what is too little for a batch is left waiting."""
        if not waiting:
            return
        raw = joined_curves(waiting)
        waiting.clear()
        before = self._bins_per_series * np.arange(len(raw) + 1) + _BINS_PER_SAMPLE * raw.offsets
        first = 0
        while first < len(raw):
            room = self.room(len(raw.value) / len(raw), raw.shared_samples > 0)
            wanted = before[first] + room * (1 - 1e-9)
            stop = max(first + 1, int(before.searchsorted(wanted)))
            if stop > len(raw) and not is_last:
                waiting.append(raw.part(first, len(raw)))
                return
            stop = min(stop, len(raw))
            self.taken += stop - first
            self._waiting -= stop - first
            yield raw.part(first, stop)
            first = stop


def read_ahead(sources: Iterable[CurveSource], runner: Runner) -> Iterator[RawCurves]:
    """The sources' chunks in order, while threads read the next ones.

    Reading takes up to a quarter of a job's time, so there is a reader for every four workers.
    """
    if runner.workers == 1:
        yield from (chunk for source in sources for chunk in source.batches())
        return
    readers = min(1 + runner.workers // 4, _MOST_READERS)
    depth = 1 + readers // 2  # chunks that one source may be ahead

    def loaded(chunks: Iterator[RawCurves]) -> list[RawCurves]:
        return list(islice(chunks, depth))

    with ExitStack() as stack:
        pool = runner.executor
        if not isinstance(pool, ThreadPoolExecutor):
            pool = ThreadPoolExecutor(readers, thread_name_prefix="schurcast-reader")
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        active: deque[tuple[Iterator[RawCurves], Future[list[RawCurves]] | None]] = deque()
        sources = iter(sources)
        while True:
            for source in islice(sources, readers + 1 - len(active)):
                chunks = source.batches()
                is_in_memory = isinstance(source, RawCurves)
                active.append((chunks, None if is_in_memory else pool.submit(loaded, chunks)))
            if not active:
                return
            chunks, future = active.popleft()
            ready = list(chunks) if future is None else future.result()
            if future is not None and len(ready) == depth:
                active.appendleft((chunks, pool.submit(loaded, chunks)))
            yield from ready
