"""Strong scaling: one job of one size, on more and more threads, GPUs or Dask workers."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from schurcast.backend.devices import gpu_backend
from schurcast.backend.machine import available_cores
from schurcast.benchmark.jobs import Job
from schurcast.errors import BackendError
from schurcast.files.extras import optional

ROUNDS = 5
_LEAST_SERIES = 16
_MOST_SAMPLES = 1 << 25  # of all series, which take about 2 GB
_NOUNS = {"threads": "CPU thread", "gpus": "GPU", "workers": "Dask worker"}


class Setting(NamedTuple):
    kind: str  # "threads", "gpus" or "workers"
    count: int  # type: ignore[assignment]

    @property
    def name(self) -> str:
        return f"{self.count} {_NOUNS[self.kind]}{'s' * (self.count > 1)}"


def doublings(most: int) -> list[int]:
    return sorted({most, *(2**k for k in range(most.bit_length()))}) if most else []


def count_gpus() -> int:
    with suppress(BackendError):
        return gpu_backend().xp.cuda.runtime.getDeviceCount()
    return 0


def settings_for(job: Job, threads: Sequence[int], workers: Sequence[int]) -> list[Setting]:
    """Each kind starts from 1, against which its efficiency is taken.

    One series runs on one GPU, and has nothing to share among Dask workers.
    """
    has_many = "series" in job.sizes
    counts = {
        "threads": threads or doublings(available_cores()),
        "gpus": doublings(count_gpus() if has_many else min(1, count_gpus())),
        "workers": workers if has_many else (),
    }
    return [
        Setting(kind, n) for kind, wanted in counts.items() if wanted for n in sorted({1, *wanted})
    ]


@contextmanager
def _compute(setting: Setting) -> Iterator[dict[str, object]]:
    """The arguments that run a job in this setting."""
    if setting.kind == "threads":
        yield {"backend": "cpu", "threads": setting.count}
    elif setting == Setting("gpus", 1):
        yield {"backend": "cuda"}
    elif setting.kind == "gpus":
        # Each new thread takes the next GPU, so this many threads use this many GPUs.
        with ThreadPoolExecutor(setting.count) as pool:
            yield {"backend": "cuda", "executor": pool}
    else:
        distributed = optional("distributed", "A Dask worker", "dask")
        cluster = distributed.LocalCluster(
            n_workers=setting.count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        )
        with cluster, distributed.Client(cluster, set_as_default=False) as client:
            yield {"backend": "cpu", "executor": client}


def _timed(job: Job, compute: dict[str, object]) -> tuple[float, object]:
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        result = job.run(**compute)
        return time.perf_counter() - start, result


def sized(job: Job, settings: Sequence[Setting], seconds: float) -> Job:
    """With as many series as fill the time, if each setting were perfectly efficient."""
    share = seconds / (ROUNDS + 1) / sum(1 / s.count for s in settings if s.kind != "gpus")
    most = max(_LEAST_SERIES, _MOST_SAMPLES // job.samples)
    alone: dict[str, object] = {"backend": "cpu", "threads": 1}
    job = replace(job, series=_LEAST_SERIES)
    _timed(job, alone)  # the imports
    while (spent := _timed(job, alone)[0]) < share / 10 and job.series < most:
        job = replace(job, series=4 * job.series)
    return replace(job, series=int(np.clip(job.series * share / spent, _LEAST_SERIES, most)))


def measure(
    job: Job, settings: Sequence[Setting], advance: Callable[[float], None]
) -> pd.DataFrame:
    """A row for each setting. The first must be one thread.

    Each round runs every setting, so that a machine whose speed drifts cancels from the ratios.
    """
    times = np.empty((ROUNDS, len(settings)))
    errors = []
    with ExitStack() as stack:
        computes = [stack.enter_context(_compute(setting)) for setting in settings]
        for compute in computes:  # this run also compiles the kernels and starts the workers
            errors.append(job.error(_timed(job, compute)[1]))
            advance(1)
        for number, column in np.ndindex(times.shape):
            times[number, column] = _timed(job, computes[column])[0]
            advance(1)
    return scaling_table(job, settings, times, errors)


def scaling_table(
    job: Job, settings: Sequence[Setting], times: np.ndarray, errors: Sequence[float]
) -> pd.DataFrame:
    """`times`: (rounds, settings), in seconds."""
    count = np.array([setting.count for setting in settings])
    first_of_kind = [settings.index(Setting(setting.kind, 1)) for setting in settings]
    ratios = times[:, :1] / times
    gain = np.median(times[:, first_of_kind] / times, axis=0)
    # Karp and Flatt (1990) solve Amdahl's law, 1 / gain = s + (1 - s) / count, for the share s.
    serial_share = (count / gain - 1) / np.where((count > 1) & (gain > 1), count - 1, np.nan)
    seconds = np.median(times, axis=0)
    return pd.DataFrame(
        {
            "on": [setting.name for setting in settings],
            "series_per_second": [float(f"{rate:.4g}") for rate in job.series / seconds],
            "speed_up": np.median(ratios, axis=0).round(2),
            "speed_up_err": (ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))).round(2),
            "efficiency": (gain / count).round(3),
            "serial_share": serial_share.round(4),
            "error": [float(f"{error:.0e}") for error in errors],
            "check": ["ok" if error < job.tolerance else "WRONG" for error in errors],
            "job": job.name,
            "kind": [setting.kind for setting in settings],
            "count": count,
            "seconds": seconds.round(5),
            **{size: getattr(job, size) for size in job.sizes},
        }
    )
