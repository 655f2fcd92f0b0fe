"""What a published method's model shows of its paper: the skeleton, the period sums, and so on.

An exhibit is worked out on request from the values that a model holds. It is not saved, so a model
of any file format has one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

from schurcast.backend import Backend, BackendRequest, select_backend, single_threaded_blas
from schurcast.errors import InputError
from schurcast.forecasting.numerics.panel import Panel
from schurcast.forecasting.numerics.predictors import Predictor
from schurcast.types import FilePath, Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Method = TypeVar("_Method")


@dataclass(frozen=True, eq=False)
class Exhibit(ABC, Generic[_Method]):
    """The paper's objects for one series. The model hands on the members that `NAMES` lists."""

    NAMES: ClassVar[tuple[str, ...]]

    method: _Method
    values: Floats  # from the first value to the last, with gaps filled
    seasons: tuple[float, ...]
    added: int  # how many of the values came after the fit
    lag: int  # the steps from the last value to the last stamp
    predictor: Predictor  # of the series' whole group; a constant series has a stand-in's
    position: int  # of the series in that group
    request: BackendRequest

    @property
    def backend(self) -> Backend:
        return select_backend(self.request)

    @property
    def panel(self) -> Panel:
        """The values that were fitted."""
        fitted = self.values[None, : len(self.values) - self.added]
        return Panel(self.backend.to_device(fitted), self.seasons, self.backend)

    @abstractmethod
    def plot(self, path: FilePath | None, title: str | None) -> Figure: ...


def member(exhibits: Sequence[Exhibit[_Method] | None], name: str, is_single: bool) -> object:
    """An attribute or a method of one series, or the like for a list with one entry a series."""

    @single_threaded_blas()
    def gathered(read: Callable[[object], object]) -> object:
        entries = []
        for exhibit in exhibits:
            try:
                entries.append(exhibit and read(getattr(exhibit, name)))
            except UndefinedError:
                if is_single:
                    raise
                entries.append(None)
        return entries[0] if is_single else entries

    if any(callable(getattr(type(exhibit), name, None)) for exhibit in exhibits):
        return lambda *given, **named: gathered(lambda method: method(*given, **named))  # type: ignore[operator]
    return gathered(lambda value: value)


class UndefinedError(InputError):
    """A series has no such object. Among several series, it gets None."""
