"""The CUDA source text that CuPy compiles."""

import re
from functools import cache
from pathlib import Path

COMPILE_OPTIONS = ("--std=c++17",)
KERNELS = {
    "sums.cu": ("place_samples", "spread", "direct_sums", "synthesize"),
    "scores.cu": (*(f"score_{n}" for n in range(5)), "refit", "select_peaks", "update_and_score"),
    "survey.cu": ("place_for_screen", *(f"screen_{n}" for n in range(5)), "confirm_survivors"),
    "periods.cu": ("add_harmonics", "shape_fits"),
    "evolve.cu": ("fitness_0", "fitness_8", "evolve_0", "evolve_8"),
}

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)


def kernel_folder() -> Path:
    """Inside an installed package, or at the top of a checkout."""
    installed = Path(__file__).parent / "kernels"
    return installed if installed.is_dir() else Path(__file__).parents[3] / "kernels"


@cache
def source(file: str) -> str:
    """A file with its headers inlined: CuPy's disk cache would not notice a changed header."""
    included: set[str] = set()

    def expand(name: str) -> str:
        if name in included:
            return ""
        included.add(name)
        text = (kernel_folder() / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: expand(match[1]), text)

    return expand(file)


def source_of(kernel: str) -> str:
    return source(next(file for file, kernels in KERNELS.items() if kernel in kernels))
