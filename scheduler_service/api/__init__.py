"""The public Python API. Each name is imported on first use, so planning loads no other engine."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from connectors.errors import InputError
    from scheduler_service.api.backtesting import Backtest, backtest
    from scheduler_service.api.calibrating import Calibration, calibrate
    from scheduler_service.api.forecasting import Forecast, forecast
    from scheduler_service.api.planning import Plan, make_plan
    from scheduler_service.api.sites import load_site, make_site
    from scheduler_service.api.sizing import Design, design
    from scheduler_service.site.model import Site

__all__ = [
    "Backtest", "Calibration", "Design", "Forecast", "InputError", "Plan", "Site",
    "backtest", "calibrate", "design", "forecast", "load_site", "make_plan", "make_site",
]  # fmt: skip

_HOMES = {
    "connectors.errors": ("InputError",),
    "scheduler_service.site.model": ("Site",),
    f"{__name__}.sites": ("load_site", "make_site"),
    f"{__name__}.planning": ("Plan", "make_plan"),
    f"{__name__}.calibrating": ("Calibration", "calibrate"),
    f"{__name__}.forecasting": ("Forecast", "forecast"),
    f"{__name__}.backtesting": ("Backtest", "backtest"),
    f"{__name__}.sizing": ("Design", "design"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
