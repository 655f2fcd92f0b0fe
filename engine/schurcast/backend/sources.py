"""The CUDA source text that CuPy compiles."""

import re
from functools import cache
from pathlib import Path

COMPILE_OPTIONS = ("--std=c++17",)

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
# A kernel's whole definition, or one use of a macro that defines a kernel for a size.
_DEFINITION = re.compile(
    r"^SC_KERNEL (\w+)\(.*?^\}\n|^SC_(\w+)_KERNEL\((\d+)\)\n", re.MULTILINE | re.DOTALL
)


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


def _name(definition: re.Match[str]) -> str:
    return definition[1] or f"{definition[2].lower()}_{definition[3]}"


@cache
def kernels() -> dict[str, tuple[str, ...]]:
    """The names of the kernels in each .cu file."""
    return {
        path.name: tuple(map(_name, _DEFINITION.finditer(path.read_text(encoding="utf-8"))))
        for path in sorted(kernel_folder().glob("*.cu"))
    }


def file_of(kernel: str) -> str:
    return next(file for file, names in kernels().items() if kernel in names)


def source_of(kernel: str) -> str:
    """The kernel's file without its other kernels, so that only what runs is compiled."""
    text = source(file_of(kernel))
    return _DEFINITION.sub(lambda match: match[0] if _name(match) == kernel else "", text)


@cache
def team_of(kernel: str) -> str:
    """Thread, Warp or Block: the team over whose items a family's kernel loops."""
    definitions = _DEFINITION.finditer(source(file_of(kernel)))
    text = next(match[0] for match in definitions if _name(match) == kernel)
    return re.findall(r"(Thread|Warp|Block)::items", text)[0]
