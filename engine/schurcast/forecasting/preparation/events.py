"""Days that differ from the rest of their weekday: given holidays, and dates learnt from the data.

Each event moves the day by a constant, and towards the week's rest day by a share of the gap. So a
holiday can look like a Sunday, whichever weekday it falls on.
"""

from calendar import day_name, month_name
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from schurcast.data.calendar import DAY
from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.inputs.options import HolidayCalendar
from schurcast.forecasting.numerics import cycles
from schurcast.forecasting.preparation import effects
from schurcast.forecasting.preparation.effects import Effect, Timeline, gap_at
from schurcast.types import Booleans, Floats, Integers

HOLIDAYS = "holidays"  # the name of the events that the caller gave
WEEKS_TO_LEARN = 12
MIN_WEEKS = 4
_MOST_MONTHS = 0.8  # of those seen, which must show a monthly day's effect; or the next number
_ENOUGH_MONTHS = 6
_MAX_EVENTS = 60
_DAYS_ALIKE = 2  # in a row, which count as one
_NEIGHBOURING_WEEKS = np.array([-3, -2, -1, 1, 2, 3])
_AROUND_EASTER = {
    -3: "Maundy Thursday",
    -2: "Good Friday",
    -1: "Holy Saturday",
    0: "Easter Sunday",
    1: "Easter Monday",
}
_RULES = (
    "date",
    "nth weekday",
    "last weekday",
    "after nth weekday",
    "easter",
    "day of month",
    "month's end",
    "week",
)


def easter_sundays(years: Integers) -> Integers:
    """In days since 1970."""
    from dateutil.easter import easter

    distinct, which = np.unique(np.clip(years, 1583, 4099), return_inverse=True)
    sundays = np.array([easter(year) for year in distinct.tolist()], "M8[D]")
    return sundays.astype(np.int64)[which].reshape(years.shape)


def _codes(rule: str, days: Integers) -> Integers:
    """A number for each day, which is the same where the rule makes two days alike; -1 for none."""
    dates = (days - (rule == "after nth weekday")).astype("M8[D]")
    months = dates.astype("M8[M]")
    month, day = months.astype(np.int64) % 12, (dates - months).astype(np.int64)
    weekday, left = (dates.astype(np.int64) + 3) % 7, (months + 1 - dates).astype(np.int64) - 1
    if rule == "week":  # of the year; in its second half, counted back from 31 December
        years = dates.astype("M8[Y]")
        since, until = ((a - b).astype(np.int64) for a, b in ((dates, years), (years + 1, dates)))
        return np.where(month < 6, np.minimum(since // 7, 25), 52 - (until - 1) // 7)
    if rule == "easter":
        after = dates.astype(np.int64) - easter_sundays(months.astype(np.int64) // 12 + 1970)
        return np.where((after >= -3) & (after <= 1), after + 3, -1)
    return {
        "date": 31 * month + day,
        "last weekday": np.where(left < 7, 7 * month + weekday, -1),
        "day of month": day,
        "month's end": np.where(left == 0, 0, -1),
    }.get(rule, 5 * (7 * month + weekday) + day // 7)


def _in_words(rule: str, code: int) -> str:
    if rule == "date":
        return f"{code % 31 + 1} {month_name[code // 31 + 1]}"
    if rule == "week":
        return "the year's last week" if code == 52 else f"week {code + 1} of the year"
    if rule == "easter":
        return _AROUND_EASTER[code - 3]
    if rule in ("day of month", "month's end"):
        return (
            f"day {code + 1} of each month" if rule == "day of month" else "each month's last day"
        )
    code, nth = (code, 5) if rule == "last weekday" else divmod(code, 5)
    ordinal = ("first", "second", "third", "fourth", "fifth", "last")[nth]
    after = "the day after " * (rule == "after nth weekday")
    return f"{after}the {ordinal} {day_name[code % 7]} of {month_name[code // 7 + 1]}"


@saved("Event")
@dataclass(frozen=True)
class Event:
    """The days with a rule's code, or else those listed."""

    name: str
    shift: float
    share_of_gap: float
    rule: str | None = None
    code: int = 0
    days: Integers | None = None


@saved("EventEffect")
@dataclass(frozen=True)
class EventEffect(Effect):
    events: tuple[Event, ...]
    gaps: Floats
    lift: float | None

    def at(self, timeline: Timeline) -> Floats:
        return sum(self.parts(timeline).values(), np.zeros(len(timeline.steps)))

    def parts(self, timeline: Timeline) -> dict[str | int, Floats]:
        assert timeline.wall is not None
        days, which = np.unique(timeline.wall // DAY, return_inverse=True)
        codes = {rule: _codes(rule, days) for rule in {e.rule for e in self.events} if rule}
        sizes: dict[str, Floats] = {}
        for event in self.events:
            falls = codes[event.rule] == event.code if event.rule else np.isin(days, event.days)  # type: ignore[arg-type]
            name = "calendar_days" if event.rule else HOLIDAYS
            sizes.setdefault(name, np.zeros((len(days), 2)))[falls] += (
                event.shift,
                event.share_of_gap,
            )
        gap = gap_at(self.gaps, timeline.wall)
        return {name: size[which, 0] + size[which, 1] * gap for name, size in sizes.items()}


class _Days:
    """Each day's normal equations for the shift and the share of the gap, of its departure."""

    def __init__(self, departure: Floats, gap: Floats, wall: Integers) -> None:
        known = ~np.isnan(departure)
        self.days, which = np.unique(wall[known] // DAY, return_inverse=True)
        self.gap_size = float(np.abs(gap).max()) + 1e-300
        columns = np.stack([gap**0, gap / self.gap_size, departure])[:, known]
        per_day = np.bincount(which).max()
        sums = [[np.bincount(which, a * b) / per_day for b in columns] for a in columns[:2]]
        table = np.moveaxis(np.array(sums), 2, 0)
        self.normal, self.right = table[:, :, :2], table[:, :, 2]
        self._inverse = np.linalg.inv(self.normal + 1e-6 * np.eye(2))
        # The 80th percentile of a chi-square of one degree of freedom is 1.64.
        self.noise = (
            float(np.quantile(self._squares(), 0.8)) / 1.64
            + 1e-8 * float(np.var(columns[2]))
            + 1e-300
        )
        # In logarithms a quiet weekday is noisier than the others, so it needs a larger effect.
        weekday = self.days % 7 == np.arange(7)[:, None]
        by_weekday = cycles.quantile_where(self._squares(), weekday, 0.8)[:, 0] / 1.64
        self._noise_by_day = np.maximum(by_weekday[self.days % 7], self.noise)

    def _squares(self) -> Floats:
        return np.einsum("di,dij,dj->d", self.right, self._inverse, self.right)

    def fits(self, codes: Integers) -> tuple[Floats, Floats, Integers]:
        """For each code: its coefficients, their F statistic, and the days that it was seen."""

        def total(terms: Floats) -> Floats:
            flat = terms.reshape(len(terms), -1).T
            sums = np.stack(
                [np.bincount(codes + 1, row, 2)[1:] for row in flat], axis=1, dtype=float
            )
            return sums.reshape(-1, *terms.shape[1:])

        right, seen = total(self.right), np.bincount(codes + 1, minlength=2)[1:]
        normal = total(self.normal) + np.diag([1e-3, constants.GAP_RIDGE])
        coefficients = np.linalg.solve(normal, right[:, :, None])[:, :, 0]
        gain = (coefficients * right).sum(axis=1)
        # One odd day among ordinary ones leaves as much scatter as it gives gain.
        plain = right[:, 0] ** 2 / normal[:, 0, 0]
        scatter = (
            total(self._squares()) - np.where(seen > 3, gain, (gain + plain) / 2)
        ) / np.maximum(seen - 1, 1)
        noise = total(self._noise_by_day) / np.maximum(seen, 1) + 1e-300
        return coefficients, gain / np.maximum(scatter, noise), seen

    def without_best_year(self, codes: Integers, coefficients: Floats) -> Floats:
        """The evidence for runs of days, which are odd together, and so must come back to count."""
        years = self.days.astype("M8[D]").astype("M8[Y]").astype(np.int64)
        sizes = coefficients[codes]
        gains = np.zeros((len(coefficients), np.ptp(years) + 1))
        explained = 2 * self.right - (self.normal @ sizes[:, :, None])[:, :, 0]
        np.add.at(gains, (codes, years - years[0]), (sizes * explained).sum(axis=1))
        return (gains.sum(axis=1) - gains.max(axis=1)) / (_DAYS_ALIKE * self.noise)

    def support(self, codes: Integers, coefficients: Floats) -> Floats:
        """For each code, how many of its days the effect brings clearly closer."""
        sizes = coefficients[codes]
        gains = (sizes * (2 * self.right - (self.normal @ sizes[:, :, None])[:, :, 0])).sum(axis=1)
        return np.bincount(codes + 1, gains > self.noise, len(coefficients) + 1)[1:].astype(float)

    def take_out(self, falls: Booleans, coefficients: Floats) -> tuple[float, float]:
        self.right[falls] -= self.normal[falls] @ coefficients
        return float(coefficients[0]), float(coefficients[1]) / self.gap_size


def fit_events(
    values: Floats, timeline: Timeline, week: int, holidays: HolidayCalendar | None, learns: bool
) -> list[EventEffect | None]:
    """For each series. A day's departure is from the median of its weekday in the nearby weeks."""
    wall, samples = timeline.wall, values.shape[1]
    assert wall is not None
    lifts = effects.lift_of(values)
    target = effects.transformed(values, lifts)
    table = cycles.in_cycles(cycles.filled(target, (week,)), week).swapaxes(1, 2)
    weeks = np.arange(count := table.shape[2])[:, None] + _NEIGHBOURING_WEEKS
    weeks = np.where((weeks < 0) | (weeks >= count), weeks - 2 * _NEIGHBOURING_WEEKS, weeks)
    usual = cycles.middle(table.take(weeks, axis=2, mode="clip")).swapaxes(1, 2)
    usual = cycles.in_sequence(usual, samples)
    every_day = np.unique(wall // DAY)
    codes = {rule: _codes(rule, every_day) for rule in _RULES if learns}
    found: list[EventEffect | None] = []
    for departure, gaps, lift in zip(
        target - usual, effects.rest_day_gaps(usual, wall), lifts[:, 0].tolist(), strict=True
    ):
        days = _Days(departure, gap_at(gaps, wall), wall)
        seen = np.searchsorted(every_day, days.days)
        events = _given_events(days, holidays) if holidays else []
        events += _learnt_events(days, {rule: code[seen] for rule, code in codes.items()})
        found.append(EventEffect(tuple(events), gaps, lift) if events else None)
    return found


def _have_effects(days: _Days, every: Integers, holidays: Iterable[Integers]) -> bool:
    """Whether the holidays show one effect in common, or enough of them one of their own."""
    fits = [days.fits(np.isin(days.days, each) - 1) for each in (every, *holidays)]
    together = fits[0][1][0]
    alone = np.array([evidence[0] for _, evidence, seen in fits[1:] if seen[0]])
    # Each has an effect at even odds, whose variance is g times that of its estimate. The Bayes
    # factor of one effect is then exp(F g / (2 + 2 g)) / sqrt(1 + g).
    g = constants.HOLIDAY_VARIANCE
    log_factor = (alone * g / (1 + g) - np.log1p(g)) / 2
    log_odds = np.sum(np.logaddexp(0, log_factor) - np.log(2))
    return bool(together >= constants.HOLIDAY_GATE or log_odds >= constants.HOLIDAY_LOG_ODDS)


def _given_events(days: _Days, holidays: HolidayCalendar) -> list[Event]:
    """What all holidays have in common, then how each one and the days beside them differ."""
    named = holidays.named_days(int(days.days[0]), int(days.days[-1]))
    every = np.concatenate([np.empty(0, np.int64), *named.values()])
    if not _have_effects(days, every, named.values()):
        return []
    sets = [(every, constants.HOLIDAY_EVIDENCE[0])]
    sets += [(each, constants.HOLIDAY_EVIDENCE[1]) for each in named.values()]
    sets += [
        (np.setdiff1d(each + by, every), constants.HOLIDAY_EVIDENCE[2])
        for each in named.values()
        for by in (-1, 1)
    ]
    events = []
    for listed, needed in sets:
        falls = np.isin(days.days, listed)
        (coefficients,), (evidence,), _ = days.fits(falls - 1)
        if evidence > needed:
            sizes = days.take_out(falls, coefficients * (1 - 1 / evidence))
            events.append(Event(HOLIDAYS, *sizes, days=listed))
    return events


def _learnt_events(days: _Days, codes: dict[str, Integers]) -> list[Event]:
    """Takes out the rule and code with the most evidence, until none has enough."""
    events: list[Event] = []
    while len(events) < _MAX_EVENTS:
        best, most = None, 0.0
        for rule, coded in codes.items():
            coefficients, evidence, seen = days.fits(coded)
            if rule == "week":
                evidence = np.minimum(evidence, days.without_best_year(coded, coefficients))
            if "month" in rule:  # two days beside one step of the level are no monthly habit
                enough = np.minimum(_MOST_MONTHS * seen, _ENOUGH_MONTHS)
                evidence = evidence * (days.support(coded, coefficients) >= enough)
            # Two odd days can share a date by chance, and a month's day comes often enough to wait.
            fewest = 3 if "month" in rule else 2
            needed = constants.EVENT_EVIDENCE[len(events) >= 3] * (1 + 1 / np.maximum(seen - 1, 1))
            score = np.where((seen >= fewest) & (evidence > needed), evidence, 0.0)
            if score.max() > most:
                code, most = int(score.argmax()), score.max()
                best = rule, code, coefficients[code] * (1 - 2 / most)
        if best is None:
            break
        rule, code, coefficients = best
        sizes = days.take_out(codes[rule] == code, coefficients)
        events.append(Event(_in_words(rule, code), *sizes, rule, code))
    return events
