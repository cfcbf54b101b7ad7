"""The units and the clock in which a result is shown."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from typing import Literal

import pandas as pd

from scheduler_service.hydraulics.model.export_units import export_units
from scheduler_service.hydraulics.model.units import Units
from scheduler_service.site.model import Site

Quantity = Literal["length", "pressure", "flow", "diameter"]


@dataclass(frozen=True)
class View:
    units: Units | None = None  # None: metres, millimetres and L/s
    zone: tzinfo = UTC

    @classmethod
    def of(cls, site: Site | None) -> "View":
        return cls(site.network.units, site.zone) if site else cls()

    def unit(self, quantity: Quantity) -> tuple[str, float]:
        """Its name, and its size in metres or m³/s."""
        if quantity == "diameter":
            return (self.units.diameter, self.units.m_per_diameter) if self.units else ("mm", 1e-3)
        return export_units(self.units)["level" if quantity == "length" else quantity]

    def sensor_unit(self, sensor: str) -> tuple[str, float]:
        return self.unit("pressure" if sensor.startswith("pressure:") else "flow")

    def times(self, moments: Iterable[datetime]) -> pd.DatetimeIndex:
        return pd.to_datetime(list(moments), utc=True).tz_convert(self.zone).rename("time")

    def times_after(self, start: datetime, offsets_s: Iterable[float]) -> pd.DatetimeIndex:
        return self.times(start + pd.to_timedelta(list(offsets_s), unit="s"))

    def restated(self, table: pd.DataFrame, **quantities: Quantity) -> pd.DataFrame:
        """Columns like length_m, diameter_mm and flow_lps become "length [ft]" and so on."""
        names = {}
        for column, quantity in quantities.items():
            unit, size = self.unit(quantity)
            table[column] = table[column].astype(float) * (View().unit(quantity)[1] / size)
            names[column] = f"{column.rpartition('_')[0]} [{unit}]"
        return table.rename(columns=names)
