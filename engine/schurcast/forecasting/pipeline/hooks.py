"""What the pipeline asks of a forecasting method. `methods/base.py` builds on it."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from schurcast.forecasting.numerics.panel import Panel
from schurcast.forecasting.numerics.predictors import Predictor
from schurcast.forecasting.pipeline.exhibit import Exhibit
from schurcast.forecasting.preparation.prepare import Scope


class MethodHooks(ABC):
    _always_falls_back: ClassVar[bool] = False  # by a simpler method, where a series is too short
    _exhibit: ClassVar[type[Exhibit[Any]] | None] = None  # what the published form's model shows

    @property
    def name(self) -> str:
        """What results and messages call this method."""
        return type(self).__name__ + (".paper" if self._is_published else "")

    @property
    def _takes_regressors(self) -> bool:
        return False

    @property
    def _takes_uneven_times(self) -> bool:
        return self._takes_regressors

    @property
    def _is_published(self) -> bool:
        """A published form is reproduced as it is, and never replaced by a simpler method."""
        return False

    @property
    def _uses_seasons(self) -> bool:
        return True

    @property
    def _own_seasons(self) -> tuple[float, ...]:
        """Seasons among the settings, which take the place of a search for them."""
        return ()

    @property
    def _scope(self) -> Scope:
        return "gaps"

    @property
    def _is_sparse(self) -> bool:
        """Whether it forecasts a rate, whose intervals come from the series' values."""
        return False

    @property
    def _max_modes(self) -> int | None:
        """The most damped modes that its model reports; None if it has none."""
        return None

    def _for_sparse(self) -> "MethodHooks":
        """What stands in for this method where its preparation finds a series to be sparse."""
        return self

    @abstractmethod
    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        """The fewest samples that can be fitted, and the reason in a few words."""

    @abstractmethod
    def _simpler(self, samples: int, seasons: tuple[float, ...]) -> "MethodHooks":
        """What stands in for this method on a series of only so many samples."""

    @abstractmethod
    def _fit(self, panel: Panel) -> Predictor: ...
