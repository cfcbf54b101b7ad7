"""`calibrate`, and the calibration that it returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from connectors.errors import InputError
from scheduler_service.api.arguments import check_known, check_search
from scheduler_service.api.input_tables import TableOrPath, table_source
from scheduler_service.api.results import Result, attached, chosen_table, write_model
from scheduler_service.api.sites import SiteOrModel, site_of
from scheduler_service.api.wntr_edits import with_calibration
from scheduler_service.api.wntr_models import FilePath
from scheduler_service.calibration import calibrator
from scheduler_service.calibration import result as document
from scheduler_service.calibration.fitting.fitter import FitOptions
from scheduler_service.calibration.readings.measurements import TooLittleData, read_measurements
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.site.model import Site

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from wntr.network import WaterNetworkModel

_MOST_PLOTTED = 6


class Calibration(Result, document.Calibration):
    """A fitted model, and how far to trust it: read `improved` and `doubts` first."""

    _site: Site | None = None
    _fit: calibrator.Calibrated | None = None
    _notes: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        """On how the measurements were read."""
        return list(self._notes)

    def table(
        self,
        name: Literal["sensors", "readings", "roughness", "demand", "pumps"] = "sensors",
        *,
        local: bool = False,
    ) -> "pd.DataFrame":
        """In SI and UTC, or with `local` in the model's units and on the site's clock."""
        from scheduler_service.api.tables import calibration_tables

        site = attached(self._site) if local else None
        return chosen_table(name, calibration_tables(attached(self._fit), site))

    def plot(self, sensors: Sequence[str] | None = None, *, local: bool = False) -> "Figure":
        """Readings against the model before and after, by default at the first six sensors."""
        from scheduler_service.api.plots import plot_calibration

        for name in (shown := list(sensors or list(self.sensors)[:_MOST_PLOTTED])):
            check_known("sensors", "sensor", name, self.sensors)
        return plot_calibration(attached(self._fit), shown, attached(self._site) if local else None)

    def apply_to(self, model: "WaterNetworkModel") -> "WaterNetworkModel":
        """A copy of the model with the fitted roughness, demand, pumps, tanks and valves."""
        fitted = parse_network(attached(self._fit).model.inp)
        return with_calibration(model, attached(self._site).network, fitted)

    def to_inp(self, path: FilePath) -> None:
        """Write the calibrated model. It does not need wntr."""
        write_model(path, attached(self._fit).model.inp)


def calibrate(
    site: SiteOrModel,
    measurements: TableOrPath,
    *,
    algorithm: str = "auto",
    time_limit_s: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
) -> Calibration:
    """Fit the model to a table with times, and columns like "pressure:J4 [m]".

    A column without a unit is in the model's, and a time without a zone is on the site's clock.
    Raises InputError.
    """
    check_search(time_limit_s, max_evaluations, seed)
    options = FitOptions(
        algorithm=calibrator.check_algorithm(algorithm),
        time_limit_s=time_limit_s,
        max_evaluations=max_evaluations,
        seed=seed,
    )
    site, source = site_of(site), table_source("measurements", measurements, "time")
    measured = read_measurements(site, source)
    try:
        fit = calibrator.calibrate(site, measured, options)
    except TooLittleData as error:
        raise InputError(f"{source}: {error}") from None
    return Calibration._of(fit.result, _site=site, _fit=fit, _notes=measured.notes)
