"""Times one seeded survey on each back end, and holds each one's peaks to plain least squares."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from schurcast.backend.devices import gpu_backend
from schurcast.backend.machine import available_cores
from schurcast.errors import BackendError
from schurcast.spectral.search import Search, search
from schurcast.types import BackendName, Floats

TOLERANCE = 1e-8
SAMPLES, BINS = 100, 100_000
_SPAN, _DF, _FMIN = 1000.0, 2e-4, 0.05
_CHECKED = 3  # series
_ROUNDS = 3


class Timing(NamedTuple):
    device: str
    workers: int  # threads, or GPUs
    series_per_second: float
    error: float  # the largest in power


def _survey(count: int) -> tuple[Floats, Floats, Floats]:
    rng = np.random.default_rng(0)
    t, dy = np.sort(rng.uniform(0, _SPAN, (count, SAMPLES))), rng.uniform(0.5, 1, (count, SAMPLES))
    return (
        t,
        np.sin(2 * np.pi * rng.uniform(0.5, 15, (count, 1)) * t) + dy * rng.normal(size=t.shape),
        dy,
    )


def _least_squares_power(t: Floats, y: Floats, dy: Floats, frequency: Floats) -> Floats:
    angle = 2 * np.pi * np.outer(frequency, t)
    design = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=2) / dy[:, None]
    rest = (y - np.average(y, weights=dy**-2)) / dy
    return ((rest @ np.linalg.qr(design).Q) ** 2).sum(axis=1) / (rest @ rest)


def time_backends(seconds: float) -> Iterator[Timing]:
    """Each setting gets an equal share of `seconds`, and its best of a few rounds counts."""
    cores = available_cores()
    settings = [
        ("cpu", threads) for threads in sorted({cores, *(2**k for k in range(cores.bit_length()))})
    ]
    with suppress(BackendError):
        gpus = gpu_backend().xp.cuda.runtime.getDeviceCount()
        settings += [("cuda", count) for count in sorted({1, gpus})]
    checked = _survey(_CHECKED)
    parts = np.array_split(_FMIN + _DF * np.arange(BINS), 50)
    highest = [
        max(_least_squares_power(*curve, part).max() for part in parts)
        for curve in zip(*checked, strict=True)
    ]
    for backend, workers in settings:
        found = _search(checked, backend, workers)[1]
        plain = [
            _least_squares_power(checked[0][k], checked[1][k], checked[2][k], found.frequency[k])
            for k in range(_CHECKED)
        ]
        # The peaks must be right, and no bin of the whole spectrum may beat the first.
        error = max(np.abs(found.power - plain).max(), (highest - found.power[:, 0]).max())
        count, allowed = 16 * workers, seconds / (len(settings) * (_ROUNDS + 1))
        while (
            spent := _search(_survey(count), backend, workers)[0]
        ) < allowed / 8 and count < 1 << 16:
            count *= 4
        survey = _survey(count := int(np.clip(count * allowed / spent, 2, 1 << 18)))
        best = min(_search(survey, backend, workers)[0] for _ in range(_ROUNDS))
        yield Timing(backend, workers, count / best, float(error))


def _search(
    survey: tuple[Floats, Floats, Floats], backend: str, workers: int
) -> tuple[float, Search]:
    import pandas as pd

    columns = {name: values.ravel() for name, values in zip(("t", "y", "dy"), survey, strict=True)}
    frame = pd.DataFrame(
        columns | {"id": np.repeat(np.arange(len(survey[0])), SAMPLES)}, copy=False
    )
    run = partial(
        search,
        frame,
        fmin=_FMIN,
        fmax=_FMIN + _DF * (BINS - 1),
        df=_DF,
        backend=cast(BackendName, backend),
    )
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(2 * workers) as pool:
        start = time.perf_counter()
        found = (
            run(threads=workers)
            if backend == "cpu"
            else run(executor=pool if workers > 1 else None)
        )
        return time.perf_counter() - start, found
