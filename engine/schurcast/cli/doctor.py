import platform
from importlib import metadata

import typer

from schurcast import __version__
from schurcast.backend.diagnosis import examine_backends
from schurcast.backend.machine import available_cores, available_memory

_EXTRAS = {
    "plot": ("matplotlib",),
    "io": ("pyarrow", "openpyxl", "astropy"),
    "dask": ("distributed",),
}


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def run() -> None:
    """List the back ends, test each, and say why one is missing.

    The exit status is 1 only if a back end runs and gives a wrong answer.

    \b
    Example:
      schurcast doctor
    """
    print(
        f"schurcast {__version__}, Python {platform.python_version()}, NumPy "
        f"{_version('numpy')}, SciPy {_version('scipy')}"
    )
    print(
        f"{platform.system()} on {platform.machine()}, {available_cores()} core(s), "
        f"{available_memory() / 2**30:.1f} GiB\n"
    )
    reports = list(examine_backends())
    for name, verdict, detail in reports:
        print(f"{name:<18} {verdict:<8} {detail}")
    print()
    for extra, packages in _EXTRAS.items():
        lacking = [package for package in packages if _version(package) is None]
        detail = (
            f"Install schurcast[{extra}] for {', '.join(lacking)}."
            if lacking
            else ", ".join(packages)
        )
        print(f"{'extra ' + extra:<18} {'missing' if lacking else 'ok':<8} {detail}")
    if any(report.verdict == "WRONG" for report in reports):
        raise typer.Exit(1)
