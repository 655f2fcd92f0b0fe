"""Compiles the shipped kernels for real GPUs, which needs no GPU. Run it to list registers."""

import io
import re
from functools import cache
from typing import NamedTuple

from schurcast.backend.sources import COMPILE_OPTIONS, kernels, source

ARCHITECTURES = (75, 80, 90, 100, 120)

_REPORT = re.compile(
    r"Function properties for (\w+)\n.*? (\d+) bytes stack frame, (\d+) bytes spill stores, "
    r"(\d+) bytes spill loads\n.*?Used (\d+) registers(?:.*? (\d+) bytes smem)?"
)


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int


@cache
def resources(file, architecture):
    """Of each kernel in the file, under our options and those that CuPy adds."""
    from cuda.core import Program, ProgramOptions

    (standard,) = COMPILE_OPTIONS
    options = ProgramOptions(
        arch=f"sm_{architecture}",
        std=standard.removeprefix("--std="),
        ftz=True,
        device_as_default_execution_space=True,
        ptxas_options=["-v"],
        no_cache=True,
    )
    log = io.StringIO()
    Program(source(file), "c++", options).compile("cubin", logs=log)
    return {
        name: Resources(int(registers), int(shared or 0), int(stack), int(stores) + int(loads))
        for name, stack, stores, loads, registers, shared in _REPORT.findall(log.getvalue())
    }


if __name__ == "__main__":
    for file, names in kernels().items():
        reports = [resources(file, architecture) for architecture in ARCHITECTURES]
        for name in names:
            print(
                name, [report[name].registers for report in reports], max(r[name] for r in reports)
            )
