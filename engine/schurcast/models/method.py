"""The base of every forecasting method."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

from .panel import Panel
from .predictors import Predictor

if TYPE_CHECKING:
    from .model import Model


class Method(ABC):
    """An immutable object of settings. `fit` returns a fitted model."""

    _always_answers: ClassVar[bool] = False  # by a simpler method, where a series is too short

    def fit(
        self,
        y: Any,
        *,
        t: Any = None,
        season_length: Any = None,
        given: Any = None,
        backend: str = "auto",
        threads: int | None = None,
    ) -> "Model":
        """Fits one series, or each of several.

        Args:
            y: Values, with NaN for missing ones, or anything else that `forecast` takes.
            t: The times of one series, as numbers or dates; even or not.
            season_length: One season or several, in steps. By default they are found.
            given: Outside regressors, (N, k), for `Harmonic` and `Auto`.
            backend, threads: As in `scan`.

        Raises:
            InputError: If a series is too short or unsuitable, with what the method needs.
        """
        from .model import fit_model

        return fit_model(self, y, t, season_length, given, backend, threads)

    @property
    def name(self) -> str:
        return type(self).__name__ + (".paper" if self._is_published else "")

    @property
    def _takes_regressors(self) -> bool:
        """And uneven times."""
        return False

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

    def _for_calibration(self, length: int) -> "Method":
        """The method whose past errors stand for this one's, on a series of this length."""
        return self

    @abstractmethod
    def _needs(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        """The fewest samples that can be fitted, and the reason in a few words."""

    @abstractmethod
    def _fit(self, panel: Panel) -> Predictor: ...
