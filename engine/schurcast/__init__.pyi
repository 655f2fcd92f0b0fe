from .data.reading import Reading, read
from .errors import BackendError, InputError, SchurcastWarning, TooLargeError
from .forecasting import metrics
from .forecasting.auto import Auto
from .forecasting.backtests import Backtest, backtest
from .forecasting.forecasts import forecast
from .methods.baselines import (
    Average,
    DampedTrend,
    ExponentialSmoothing,
    MovingAverage,
    Naive,
    SeasonalNaive,
)
from .methods.esprit import Esprit
from .methods.harmonic import Harmonic
from .methods.nullspace import NullSpace
from .methods.periodic import Periodic
from .methods.periodic_matrices import (
    inverse_periodic_transform,
    periodic_matrix,
    periodic_matrix_inverse,
    periodic_matrix_slogdet,
    periodic_transform,
)
from .methods.progressions import AlgebraicProgression, hankel_rank
from .methods.skeleton import Skeleton
from .models.model import Model
from .models.result import Forecast
from .spectral.extraction import extract
from .spectral.fit import Fit
from .spectral.peaks import Peaks
from .spectral.scanning import Scan, scan
from .spectral.searching import Search, search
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
    "Model",
    "MovingAverage",
    "Naive",
    "NullSpace",
    "Peaks",
    "Periodic",
    "Reading",
    "Scan",
    "SchurcastWarning",
    "Search",
    "SeasonalNaive",
    "Skeleton",
    "TooLargeError",
    "backtest",
    "extract",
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
]
