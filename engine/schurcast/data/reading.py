"""What `read` returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from schurcast.notes import warn
from schurcast.types import Array, Floats, Integers

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Reading:
    """The result of `read`, with one entry per row of the file. It unpacks as `t, y, dy`.

    Attributes:
        t: Numbers, a pandas DatetimeIndex, or None if the file has no times.
        y: The values, with NaN for missing ones.
        dy: Their standard errors, if the file has any.
        ids: Each row's series, if there are several.
        given: Further columns, by name.
        offsets: Each row's instrument or band, if the file names them.
        unit: The unit of `t`, where the file tells it. For dates, the unit that frequencies count
            in.
        name: The name of the values' column.
        notes: Which column was taken as what, and what was left out.
    """

    t: Array | pd.DatetimeIndex | None
    y: Floats
    dy: Floats | None = None
    ids: Array | None = None
    given: dict[str, Array] = field(default_factory=dict)
    offsets: Array | None = None
    unit: str | None = None
    name: str = ""
    notes: tuple[str, ...] = ()
    _rows: Integers | None = None  # each entry's among the table's rows, if some were left out

    def __iter__(self) -> Iterator[Array | pd.DatetimeIndex | None]:
        if self.offsets is not None:
            message = (
                "Unpacking a Reading loses its bands, and so their offsets. Pass the Reading "
                "itself, or its offsets as band=."
            )
            warn(message)
        return iter((self.t, self.y, self.dy))

    def __repr__(self) -> str:
        return "\n  ".join([f"Reading({len(self.y):,} rows)", *self.notes])

    def to_frame(self) -> pd.DataFrame:
        """Returns a long frame of `ds` and `y`, with any ids, errors, bands and regressors."""
        import pandas as pd

        columns = {
            "unique_id": self.ids,
            "ds": self.t,
            "y": self.y,
            "dy": self.dy,
            "band": self.offsets,
        }
        frame = pd.DataFrame(
            self.given | {name: c for name, c in columns.items() if c is not None}, copy=False
        )
        if self.t is None:
            frame["ds"] = (
                np.arange(len(frame)) if self.ids is None else frame.groupby("unique_id").cumcount()
            )
        return frame[
            [
                *(name for name in columns if name in frame),
                *(name for name in self.given if name not in columns),
            ]
        ]
