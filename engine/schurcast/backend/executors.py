"""Streams tasks through our own threads, a `concurrent.futures` executor or a Dask client."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

from schurcast.backend.arrays import is_instance
from schurcast.backend.devices import current_device
from schurcast.backend.machine import available_cores, single_threaded_blas
from schurcast.backend.selection import BackendRequest, select_backend
from schurcast.errors import InputError
from schurcast.types import Executor

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_IN_FLIGHT_PER_WORKER = 3
_GPU_FEEDERS = 3  # one prepares, one computes and one fetches
_SECONDS_BETWEEN_COUNTS = 0.25  # of a Dask cluster's workers


def _run(
    function: Callable[[Task, BackendRequest], Result], task: Task, request: BackendRequest
) -> Result:
    with single_threaded_blas():
        return function(task, request)


class Runner:
    """Runs function(task, request) for a stream of tasks, and yields the results in order.

    Only a few tasks a worker are taken from the stream ahead of the results. Each task gets one
    thread, unless it is the only one or the caller named `threads` together with an executor.
    """

    def __init__(self, executor: Executor | None, backend: str, threads: int | None) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(
                f"executor is a {type(executor).__name__}; pass a concurrent.futures executor or "
                "a Dask Client, or use threads= for a number of threads."
            )
        self.executor = executor
        self.request = BackendRequest.parse(backend, threads)
        self._threads_per_task = 1 if executor is None or threads is None else threads
        self._cluster_threads = 1
        self._counted_at = -math.inf
        # Our own threads keep to the caller's GPU.
        if executor is None and self.request.name != "numpy":
            self.request = replace(self.request, device=current_device())

    @property
    def workers(self) -> int:
        """How many tasks can run at once. A Dask cluster is asked again, since it may grow."""
        executor: Any = self.executor
        if executor is None:
            is_gpu = self.request.name == "cupy"
            return min(self.request.threads, _GPU_FEEDERS) if is_gpu else self.request.threads
        if not is_instance(executor, "distributed", "Client"):
            return getattr(executor, "_max_workers", None) or available_cores()
        if time.monotonic() - self._counted_at > _SECONDS_BETWEEN_COUNTS:
            self._cluster_threads = max(1, sum(executor.nthreads().values()))
            self._counted_at = time.monotonic()
        return self._cluster_threads

    @property
    def is_remote(self) -> bool:
        """Whether tasks are copied to other processes."""
        return self.executor is not None and not isinstance(self.executor, ThreadPoolExecutor)

    def uses_gpu(self, work: float) -> bool:
        if self.request.name != "auto" or self.is_remote:
            return self.request.name == "cupy"
        return select_backend(self.request, work).name == "cupy"

    def map(
        self, function: Callable[[Task, BackendRequest], Result], tasks: Iterable[Task]
    ) -> Iterator[Result]:
        if self.executor is not None:
            yield from self._submit_all(self.executor, function, tasks)
            return
        tasks = iter(tasks)
        head = list(islice(tasks, 2))
        if len(head) < 2 or self.request.threads == 1:
            for task in chain(head, tasks):
                yield _run(function, task, self.request)
            return
        pool = ThreadPoolExecutor(self.workers, thread_name_prefix="schurcast")
        try:
            yield from self._submit_all(pool, function, chain(head, tasks))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _submit_all(
        self,
        executor: Any,
        function: Callable[[Task, BackendRequest], Result],
        tasks: Iterable[Task],
    ) -> Iterator[Result]:
        request = replace(self.request, threads=self._threads_per_task, on_worker=True)
        is_dask = is_instance(executor, "distributed", "Client")
        submit = partial(executor.submit, pure=False) if is_dask else executor.submit
        pending: deque[Any] = deque()

        def is_full() -> bool:
            return len(pending) >= _TASKS_IN_FLIGHT_PER_WORKER * self.workers

        held = ExitStack()
        try:
            if not self.is_remote:  # so that it is not set and lifted for each task
                held.enter_context(single_threaded_blas())
            for task in tasks:
                pending.append(submit(_run, function, task, request))
                while is_full():
                    # Workers that join meanwhile get tasks, however long the oldest one takes.
                    if not is_dask or _finishes_soon(pending[0]):
                        yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            held.close()
            for future in pending:
                future.cancel()


def _finishes_soon(future: object) -> bool:
    from distributed import wait

    try:
        wait(future, timeout=_SECONDS_BETWEEN_COUNTS)
    except TimeoutError:
        return False
    return True
