"""The constants of kernels/constants.cuh, which gives their meanings."""

import re

from schurcast.backend.sources import source

_TEXT = dict(re.findall(r"constexpr \w+ (\w+) = (\S+);", source("constants.cuh")))

MAX_TERMS = int(_TEXT["MAX_TERMS"])
ILL_CONDITIONED = float(_TEXT["ILL_CONDITIONED"])
SMALLEST_PIVOT = float(_TEXT["SMALLEST_PIVOT"])
LARGEST_SQUARED_COEFFICIENTS = float(_TEXT["LARGEST_SQUARED_COEFFICIENTS"])
LARGEST_POWER = float(_TEXT["LARGEST_POWER"])
SHARE_MARGIN = float(_TEXT["SHARE_MARGIN"])
LEAST_SHARE = float(_TEXT["LEAST_SHARE"])
COARSE_STEP = float(_TEXT["COARSE_STEP"])
SPREAD_WIDTH = int(_TEXT["SPREAD_WIDTH"])
SPREAD_BEFORE = int(_TEXT["SPREAD_BEFORE"])
SPREAD_COEFFICIENTS = int(_TEXT["SPREAD_COEFFICIENTS"])
BLOCK = int(_TEXT["BLOCK"])
WARP = int(_TEXT["WARP"])
ROWS = int(_TEXT["ROWS"])
MAX_MINOR = int(_TEXT["MAX_MINOR"])
MAX_POPULATION = int(_TEXT["MAX_POPULATION"])
USUAL_MINOR = int(_TEXT["USUAL_MINOR"])
