"""The constants of kernels/series_constants.cuh, which gives their meanings."""

import re
from types import SimpleNamespace

from schurcast.backend.sources import source

_DEFINITIONS = re.findall(r"constexpr (int|double) (\w+) = (\S+);", source("series_constants.cuh"))

RULES = SimpleNamespace(
    **{name: int(text) if kind == "int" else float(text) for kind, name, text in _DEFINITIONS}
)
