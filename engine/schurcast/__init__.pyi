from .data.reading import Reading
from .errors import BackendError, InputError, SchurcastWarning, TooLargeError
from .forecasting import metrics
from .forecasting.backtest import Backtest, backtest
from .forecasting.forecast import forecast
from .forecasting.methods.auto import Auto
from .forecasting.methods.base import DampedTrend, Method, Naive, SeasonalNaive
from .forecasting.methods.baselines import Average, ExponentialSmoothing, MovingAverage
from .forecasting.methods.esprit import Esprit
from .forecasting.methods.harmonic.method import Harmonic
from .forecasting.methods.nullspace import NullSpace
from .forecasting.methods.periodic.matrices import (
    inverse_periodic_transform,
    periodic_matrix,
    periodic_matrix_inverse,
    periodic_matrix_slogdet,
    periodic_transform,
)
from .forecasting.methods.periodic.method import Periodic
from .forecasting.methods.skeleton.method import Skeleton
from .forecasting.methods.skeleton.progressions import AlgebraicProgression, hankel_rank
from .forecasting.pipeline.model import Model
from .forecasting.pipeline.result import Forecast
from .reading.reader import read
from .spectral.core.peaks import Peaks
from .spectral.correlated.noise import Noise
from .spectral.cube_scans import Scans
from .spectral.extraction.extract import extract
from .spectral.extraction.fit import Fit
from .spectral.extraction.tides import Tides
from .spectral.known.fit import fit_periods
from .spectral.known.result import PeriodFits
from .spectral.periodogram import Scan
from .spectral.periods import Periods, find_periods
from .spectral.sampling import Window, window
from .spectral.scan import scan
from .spectral.search import Search, search
from .spectral.spectrogram import Spectrogram, spectrogram
from .storage import load, save

__version__: str

__all__ = [
    "AlgebraicProgression",
    "Auto",
    "Average",
    "BackendError",
    "Backtest",
    "DampedTrend",
    "Esprit",
    "ExponentialSmoothing",
    "Fit",
    "Forecast",
    "Harmonic",
    "InputError",
    "Method",
    "Model",
    "MovingAverage",
    "Naive",
    "Noise",
    "NullSpace",
    "Peaks",
    "PeriodFits",
    "Periodic",
    "Periods",
    "Reading",
    "Scan",
    "Scans",
    "SchurcastWarning",
    "Search",
    "SeasonalNaive",
    "Skeleton",
    "Spectrogram",
    "Tides",
    "TooLargeError",
    "Window",
    "backtest",
    "extract",
    "find_periods",
    "fit_periods",
    "forecast",
    "hankel_rank",
    "inverse_periodic_transform",
    "load",
    "metrics",
    "periodic_matrix",
    "periodic_matrix_inverse",
    "periodic_matrix_slogdet",
    "periodic_transform",
    "read",
    "save",
    "scan",
    "search",
    "spectrogram",
    "window",
]
