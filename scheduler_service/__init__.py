"""Safe, least-cost pump schedules. The names in `__all__` are the whole public API."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scheduler_service.api import (
        Backtest,
        Calibration,
        Design,
        Forecast,
        InputError,
        Plan,
        Site,
        backtest,
        calibrate,
        design,
        forecast,
        load_site,
        make_plan,
        make_site,
    )

__all__ = [
    "Backtest", "Calibration", "Design", "Forecast", "InputError", "Plan", "Site",
    "backtest", "calibrate", "design", "forecast", "load_site", "make_plan", "make_site",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts quickly."""
    if name in __all__:
        return getattr(importlib.import_module("scheduler_service.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """What a notebook offers as completions."""
    return [*globals(), *__all__]
