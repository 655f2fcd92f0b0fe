"""Prints pip constraints that hold each dependency at the oldest version that we declare."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
tested = (
    own for name in ("plot", "dask", "io", "cubes", "tides", "holidays") for own in extras[name]
)
for requirement in [*project["dependencies"], *tested]:
    name, version = re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
