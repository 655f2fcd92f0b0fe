"""What the caller says about the series, apart from its values."""

from dataclasses import dataclass

from schurcast.data.checks import as_list, real_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.preparation.holidays import HolidayCalendar, parse_holidays
from schurcast.forecasting.preparation.seasons import parse_seasons
from schurcast.types import Bounds, Holidays, Seasons


@saved("SeriesOptions")
@dataclass(frozen=True)
class SeriesOptions:
    seasons: tuple[float, ...] | None = None  # None: they are to be found
    holidays: HolidayCalendar | None = None
    bounds: Bounds = (None, None)

    @classmethod
    def parse(
        cls, season_length: Seasons | None, holidays: Holidays | None, bounds: Bounds | None
    ) -> "SeriesOptions":
        return cls(parse_seasons(season_length), parse_holidays(holidays), _parse_bounds(bounds))


def _parse_bounds(bounds: Bounds | None) -> Bounds:
    listed = [None, None] if bounds is None else as_list(bounds)
    if len(listed) == 2:
        low, high = (
            None if limit is None or limit == side * float("inf") else real_number(limit, "A bound")
            for limit, side in zip(listed, (-1, 1), strict=True)
        )
        if low is None or high is None or low < high:
            return low, high
    raise InputError(
        f"bounds is {bounds!r}; give the least and then the greatest value, such as (0, 100), with "
        "None for no limit."
    )
