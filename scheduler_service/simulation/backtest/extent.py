"""Which days a backtest covers, and how long it may take."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

from connectors.times import format_utc

if TYPE_CHECKING:  # the command line imports this module at start-up
    from scheduler_service.planning.formulation.conditions import Forecast

FEWEST_DAYS, MOST_DAYS = 0.25, 366
SECONDS_A_DAY = 40
MOST_SHARE = 0.5  # by which the plant may differ from its model


def choose_span(
    start: datetime, is_stated: bool, days: float, recorded: Sequence["Forecast"]
) -> tuple[datetime, datetime]:
    """A start that was not stated moves to that of the record. Raises ValueError outside it."""
    if recorded and not is_stated:
        start = max(each.start for each in recorded)
    end = start + timedelta(minutes=5 * round(288 * days))
    for each in recorded:
        if each.start > start or each.end < end:
            raise ValueError(f"runs from {format_utc(each.start)} to {format_utc(each.end)}")
    return start, end


def usual_time_limit_s(days: float, max_evaluations: int | None, with_foresight: bool) -> float:
    unhurried = 10 if max_evaluations else 1  # so that the evaluations are what ends a search
    return unhurried * SECONDS_A_DAY * max(1, days) * (1 + with_foresight)
