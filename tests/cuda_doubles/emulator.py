"""Compiles a kernel's source with emulator.hpp, and launches it with checked arguments."""

import ctypes
import hashlib
import os
import shutil
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

from schurcast.backend.sources import file_of, kernels

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "emulator"
SANITIZERS = {"address": "address,undefined", "thread": "thread"}

_one_launch_at_a_time = threading.Lock()


class LaunchError(RuntimeError):
    """A launch that a GPU would have run wrongly, or not at all."""


def compiled(code, kernel, sanitizer=None):
    """The path of the library that holds `kernel` and the others of its file."""
    names = kernels()[file_of(kernel)]
    text = (HERE / "emulator.hpp").read_text() + code + "".join(f"EXPORT({n})\n" for n in names)
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-pthread", "-w", "-fno-gnu-unique"]
    if sanitizer:
        flags += [f"-fsanitize={SANITIZERS[sanitizer]}", "-fno-sanitize-recover=all"]
        flags += ["-DEMULATE_WITH_THREADS", "-O0"]
    path = CACHE / f"{hashlib.sha256((text + str(flags)).encode()).hexdigest()[:20]}.so"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        command = ["g++", *flags, "-x", "c++", "-", "-o", partial]
        subprocess.run(
            command, input=text, text=True, check=True, env=os.environ | {"LD_PRELOAD": ""}
        )
        partial.replace(path)
    return path


@cache
def _entry(source, kernel):
    """The launcher, its signature, and under the thread sanitizer the twin's launcher."""
    sanitizer, twin = os.environ.get("EMULATOR_SANITIZER"), None
    path = compiled(source, kernel, sanitizer)
    library = ctypes.CDLL(str(path))
    if sanitizer == "thread":
        if not (copy := path.with_suffix(".twin")).exists():
            shutil.copy(path, partial := path.with_suffix(f".twin{os.getpid()}"))
            partial.replace(copy)
        twin = ctypes.CDLL(str(copy))[f"launch_{kernel}"]
    signature = library[f"signature_of_{kernel}"]
    signature.restype = ctypes.c_char_p
    return library[f"launch_{kernel}"], signature().decode().split(), twin


def _packed(value, expected, where):
    """An argument's bytes as CuPy would pass them, if they are what the kernel expects."""
    if isinstance(value, np.ndarray):
        found, packed = f"{value.dtype}*", np.array([value.ctypes.data], dtype=np.uintp)
        if not value.flags.c_contiguous:
            raise LaunchError(f"{where} has strides, which a kernel ignores")
    else:
        packed = np.array([value])
        found = str(packed.dtype)
    if found != expected:
        raise LaunchError(f"{where} is {found}, but the kernel takes {expected}")
    return packed


def launch(source, kernel, grid, block, arguments, reverse):
    if len(grid) != 1 or len(block) != 1 or not 0 < grid[0] < 2**31:
        raise LaunchError(f"{kernel} has the grid {grid} and the block {block}")
    if block[0] % 32 or not 0 < block[0] <= 1024:
        raise LaunchError(f"{kernel} has a block of {block[0]} threads")
    with _one_launch_at_a_time:
        function, signature, twin = _entry(source, kernel)
        if len(arguments) != len(signature):
            raise LaunchError(f"{kernel} takes {len(signature)} arguments, not {len(arguments)}")
        packed = [
            _packed(value, expected, f"argument {position} of {kernel}")
            for position, (value, expected) in enumerate(zip(arguments, signature, strict=True))
        ]
        pointers = (ctypes.c_void_p * len(packed))(*(value.ctypes.data for value in packed))
        if not function(
            int(grid[0]), int(block[0]), pointers, int(reverse), twin if grid[0] > 1 else None, 0
        ):
            raise LaunchError(f"the threads of {kernel} wait at different barriers")
