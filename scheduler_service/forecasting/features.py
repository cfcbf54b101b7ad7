"""What a learner is told about one slot of one series, as seen from some earlier origin."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scheduler_service.forecasting.grid import Floats, Grid, held, shifted, trailing_mean
from scheduler_service.forecasting.usual_week import WEEK_DAYS, usual

Slots = NDArray[np.int64]

_SATURDAY, _SUNDAY = 5, 6
_FEW_WEEKS, _USUAL_WEEKS, _MANY_WEEKS = 2, 5, 12
_PRIOR_FADE = 0.4  # for each week of history
_WEATHER_SCALE, _CALENDAR_SCALE = 0.05, 0.1  # like the errors', so that one penalty suits all
# What is believed before any fit, for the first columns of `Rows.linear`: the latest error fades
# within hours, and most of a lasting error stays.
FIRST_BELIEFS = (0.6, 0.2, 0.3, 0.3)


@dataclass(frozen=True)
class Surroundings:
    grid: Grid
    is_holiday: NDArray[np.bool_]  # by day
    weather: list[Floats]

    @property
    def kinds(self) -> Slots:
        """A holiday counts as a Sunday."""
        return np.where(self.is_holiday, _SUNDAY, [day.weekday() for day in self.grid.days])


@dataclass(frozen=True)
class Rows:
    """Demand is `usual + scale * departure`, and the departure is what is learnt."""

    linear: Floats
    context: Floats  # of use only to trees
    usual: Floats
    scale: Floats
    departure: Floats  # NaN where it is unknown, or would teach nothing


def describe(
    demand: Floats, prior: Floats | None, around: Surroundings, origins: Slots, leads: Slots
) -> Rows:
    """A row for each origin and lead. Nothing at or after its origin is used, but for the weather."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # means of nothing
        return _Describer(demand, prior, around, origins, leads).rows()


class _Describer:
    def __init__(
        self,
        demand: Floats,
        prior: Floats | None,
        around: Surroundings,
        origins: Slots,
        leads: Slots,
    ) -> None:
        self.demand, self.around, self.kinds = demand, around, around.kinds
        self.per_day = per_day = around.grid.per_day
        self.last, self.target = origins - 1, origins + leads
        self.day, self.lead_h = self.target // per_day, leads * 24 / per_day
        self.days_ahead = leads // per_day
        self.usual, weeks = usual(demand, self.kinds, _USUAL_WEEKS)
        self.is_honest = (weeks > 0) | (prior is not None)
        if prior is None:  # with under a week behind it, only the mean day is known
            mean_day = held(np.nanmean(demand.reshape(-1, per_day), axis=0))
            self.usual = np.where(weeks > 0, self.usual, np.tile(mean_day, len(self.kinds)))
        else:
            self.usual = prior + np.nan_to_num(self.usual - prior) * (1 - _PRIOR_FADE**weeks)
        self.error = demand - self.usual
        size = np.fmax(abs(self.usual), abs(demand))
        self.scale = np.maximum(
            trailing_mean(size, 28 * per_day)[self.last], 0.05 * size.mean() + 1e-12
        )

    def rows(self) -> Rows:
        target, scale = self.target, self.scale
        shape = self.usual[target] / scale - 1
        errors = np.clip(np.column_stack(self._errors(shape)) / scale[:, None], -1, 1)
        changes, conditions = self._weather()
        season = 2 * np.pi * self.day / 365.25
        unrest = trailing_mean(abs(self.error), WEEK_DAYS * self.per_day)[self.last] / scale
        context = [self.lead_h, target % self.per_day, self.kinds[self.day], shape, unrest]
        return Rows(
            linear=np.nan_to_num(np.column_stack([errors, *changes, *self._calendar()])),
            context=np.column_stack([*context, *conditions, np.sin(season), np.cos(season)]),
            usual=self.usual[target],
            scale=scale,
            departure=np.where(self.is_honest[target], self.error[target] / scale, np.nan),
        )

    def _slots(self, hours: float) -> int:
        return max(1, round(hours * self.per_day / 24))

    def _known(self, values: Floats, days_back: int, slots_on: int = 0) -> Floats:
        """At the target's clock time, that many days before the first that is still unknown."""
        at = self.target - (self.days_ahead + days_back) * self.per_day + slots_on
        return np.where((at >= 0) & (at <= self.last), values[at.clip(0, len(values) - 1)], np.nan)

    def _errors(self, shape: Floats) -> list[Floats]:
        error, target, week = self.error, self.target, range(1, WEEK_DAYS + 1)
        latest, hours_3, hours_8, day, days_3, days_7 = (
            trailing_mean(error, self._slots(hours))[self.last] for hours in (1, 3, 8, 24, 72, 168)
        )
        at_clock = [self._known(error, back) for back in week]
        around_clock = [
            np.nanmean([self._known(error, back, on) for on in (-1, 0, 1)], axis=0)
            for back in (1, 2)
        ]
        is_working = self.kinds < _SATURDAY
        alike = [
            is_working[(self.day - self.days_ahead - n).clip(0)] == is_working[self.day]
            for n in week
        ]
        demands = [self._known(self.demand, back) for back in week]
        fading = np.exp(-self.lead_h / 6)
        neighbours = (shifted(self.usual, 1) + np.roll(self.usual, -1))[target] / 2
        others = [usual(self.demand, self.kinds, n)[0][target] for n in (_FEW_WEEKS, _MANY_WEEKS)]
        others += [np.nanmean(np.where(alike, demands, np.nan), axis=0), demands[0], neighbours]
        return [
            (latest - day) * fading, day, days_7, np.nanmean(at_clock, axis=0),
            latest, hours_3, hours_8, days_3, *at_clock[:3], at_clock[-1], *around_clock,
            np.nanmedian(at_clock, axis=0), np.nanmean(np.where(alike, at_clock, np.nan), axis=0),
            latest * fading**3, hours_3 * fading, day * fading, days_7 * fading, at_clock[0] * fading,
            at_clock[0] * alike[0], day * alike[0], day * shape, days_7 * shape,
            day * self.days_ahead / WEEK_DAYS, *(other - self.usual[target] for other in others),
        ]  # fmt: skip

    def _weather(self) -> tuple[list[Floats], list[Floats]]:
        """How each variable differs from the recent past, and what it is on the day."""
        changes, conditions, target, last = [], [], self.target, self.last
        for raw in self.around.weather:
            values = np.clip((raw - np.nanmean(raw)) / (np.nanstd(raw) or 1), -4, 4)
            hours, day, week, month = (
                trailing_mean(values, self._slots(h)) for h in (6, 24, 168, 840)
            )
            that_day = day[np.minimum(last + (self.days_ahead + 1) * self.per_day, len(day) - 1)]
            changes += [
                values[target] - self._known(values, 1), hours[target] - week[last],
                day[target] - day[last], that_day - day[last],
                day[last] - week[last], week[last] - month[last],
            ]  # fmt: skip
            conditions.append(that_day)
        return [_WEATHER_SCALE * change for change in changes], conditions

    def _calendar(self) -> list[Floats]:
        holiday = self.around.is_holiday
        is_off = self.kinds >= _SATURDAY
        bridge = ~is_off & np.roll(is_off, 1) & np.roll(is_off, -1)
        marks = (holiday, np.roll(holiday, 1), np.roll(holiday, -1), bridge)
        return [_CALENDAR_SCALE * mark[self.day].astype(float) for mark in marks]
