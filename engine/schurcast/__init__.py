"""Exact frequency scans and seasonal forecasts."""

from .errors import BackendError, InputError, SchurcastWarning, TooLargeError
from .spectral.extraction import extract
from .spectral.fit import Fit
from .spectral.peaks import Peaks
from .spectral.scanning import Scan, scan
from .spectral.searching import Search, search
