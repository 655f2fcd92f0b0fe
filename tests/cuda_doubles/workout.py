"""Launches every kernel for a sanitizer to watch. An argument plants a fault.

Each family of kernels has a module in workouts/, with a function `work_out(backend)`.
"""

import sys
from importlib import import_module
from pathlib import Path

import numpy as np

import reference
from schurcast.backend import GeneticSettings, Grid, GridSlice
from schurcast.backend.cuda import CudaBackend
from schurcast.backend.sources import kernels, source
from schurcast.spectral.core.state import SchurState

from . import stand_in

FAULTS = {
    "": ("", ""),
    "overrun": ("thread_in_grid(); i < samples;", "thread_in_grid(); i <= samples;"),
    "barrier": ("__syncthreads();\n      for (int i = lane;", "for (int i = lane;"),
    "last barrier": ("amplitude);\n    }\n    __syncthreads();", "amplitude);\n    }"),
    "one workspace": ("work + blockIdx.x * work_stride", "work"),
}


def work_out(backend):
    rng, to_device = np.random.default_rng(0), backend.to_device
    time, values = np.sort(rng.uniform(-5, 5, 140)), rng.normal(size=140)
    t, weight, tones = map(to_device, (time, np.full(140, 140**-0.5), np.array([0.3, 0.9])))
    backend.synthesize(t, tones, backend.direct_sums(t, weight, to_device(values[None]), tones)[0])
    SchurState(backend, t, weight, Grid(0.1, 0.01, 131)).add_columns(weight[None], tones[:1], 1.0)

    both = reference.projection([(time, values), (time[:20], values[:20])]).batch(backend)
    backend.grid_peaks(both, [GridSlice(Grid(0.0, 0.05, 30), 0, 30)] * 2, 1, 2)
    short = reference.projection([(time[:20], values[:20])]).batch(backend)
    for nterms in range(2, 6):
        backend.listed_scores(short, tones[1:] * 4, nterms, True)
    # Two blocks, so that each meets an ill-conditioned bin amid a span and goes on to the next.
    backend.most_blocks = 2
    backend.exact_scores(
        short, to_device(np.where(np.arange(400) % 128 == 60, 0.3, np.nan)[None]), 1, False
    )
    backend.screened_maxima(both, np.array([[0.1, 0.02, 40, 0, 40, 10]] * 2), 1, 1)
    for nterms in range(2, 6):
        backend.screened_maxima(short, np.array([[2.0, 0.02, 4, 0, 4, 2]]), nterms, 1)
    for genes in (5, 15):
        sequences, weights = to_device(rng.random((1, genes))), to_device(rng.random(genes))
        best = backend.evolve(
            sequences, weights, GeneticSettings(2, 6, 2, 0, 1.0, 0.2, 0.7, 0.15, 2.0)
        )
        backend.skeleton_fitness(sequences, weights, 1.0, best)


if __name__ == "__main__":
    fault = FAULTS[sys.argv[1]]
    assert any(fault[0] in source(file) for file in kernels())
    cupy = sys.modules["cupy"] = stand_in.make(edit_source=lambda text: text.replace(*fault))
    work_out(CudaBackend(cupy))
    for path in sorted(Path(__file__).with_name("workouts").glob("*.py")):
        import_module(f"{__package__}.workouts.{path.stem}").work_out(CudaBackend(cupy))
    print(*set(cupy.launches))
