"""Which tariff bills each pump, through which meter."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

from connectors.errors import suggest
from connectors.settings import KeyPath, SettingsFile
from scheduler_service.hydraulics.editing.scenario import ModelClock
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.site import schema
from scheduler_service.site.model_prices import ModelPrices
from tariffs.calendar import TimeOfUse
from tariffs.prices import FlatPrice, PriceSource
from tariffs.readers.dated_table import read_carbon_table
from tariffs.readers.files import read_tariff
from tariffs.readers.terms import Terms
from tariffs.tariff import DemandCharge, Tariff

SITE_METER = "site"
_MODEL_TARIFF = "the model's [ENERGY] section"
_MODEL_WINDOW_S = 900


@dataclass(frozen=True)
class Meter:
    pumps: tuple[str, ...]
    tariff: Tariff
    other_load_kw: TimeOfUse
    peaks_so_far_kw: Mapping[str, float]  # by demand charge
    energy_so_far_kwh: float | tuple[float, ...] | None = None  # in all, or by energy period
    earlier_peaks_kw: Mapping[date, float] = field(default_factory=dict)  # by each month's 1st


@dataclass(frozen=True)
class Carbon:
    kg_per_kwh: PriceSource
    price_per_kg: float


class Metering:
    """Reads each tariff once. A pump outside [meters] shares a meter with those on its tariff."""

    def __init__(
        self,
        file: SettingsFile,
        given: schema.SiteFile,
        network: Network,
        clock: ModelClock,
        tariff: Path | None,
    ) -> None:
        self._file, self._given, self._network, self._clock = file, given, network, clock
        self._terms = Terms(given.timezone, given.date_order, area=given.area)
        if tariff is None and given.tariff is not None:
            tariff = file.existing(("tariff",), given.tariff)
        self._site_path = tariff
        self._tariffs: dict[Path | tuple[float, str | None], Tariff] = {}
        self._carbon_files: list[Path] = []
        self._meter_of: dict[str, str] = {}
        self._paths: dict[str, Path | None] = {}
        if tariff is not None:
            self._tariffs[tariff] = replace(read_tariff(tariff, self._terms), is_live=True)
        for name, meter in given.meters.items():
            for pump in meter.pumps:
                if (other := self._meter_of.setdefault(pump, name)) != name:
                    problem = f"pump {pump} is already on meter {other}. Keep it on one"
                    raise file.error(("meters", name, "pumps"), problem)

    @property
    def files(self) -> tuple[Path, ...]:
        paths = (path for tariff in self._tariffs.values() for path in tariff.files)
        return (*dict.fromkeys(paths), *self._carbon_files)

    def tariff_of(self, pump: str, keys: KeyPath, own: str | None) -> Tariff:
        """`own` is the pump's own tariff, given at `keys`."""
        meter = self._meter_of.get(pump)
        if meter is not None and (of_meter := self._given.meters[meter].tariff) is not None:
            if own is not None:
                raise self._file.error(keys, f"meter {meter} already gives {pump} one. Keep one")
            keys, own = ("meters", meter, "tariff"), of_meter
        path = self._site_path if own is None else self._file.existing(keys, own)
        if meter is None:
            meter = SITE_METER if path == self._site_path or path is None else path.stem
            self._meter_of[pump] = meter
        if self._paths.setdefault(meter, path) != path:
            raise self._file.error(
                keys, f"meter {meter} would have two tariffs. Add a [meters] entry"
            )
        if path is None:
            return self._model_tariff(pump)
        if path not in self._tariffs:
            self._tariffs[path] = read_tariff(path, self._terms)
        return self._tariffs[path]

    def meters(self, tariffs: Mapping[str, Tariff]) -> dict[str, Meter]:
        """`tariffs` holds what `tariff_of` gave for each pump."""
        currencies = {t.currency.upper() for t in tariffs.values() if t.currency}
        if len(currencies) > 1:
            problem = f"the tariffs are in {' and '.join(sorted(currencies))}. Use one currency"
            raise self._file.error(("tariff",), problem)
        meters = {}
        for name in dict.fromkeys([*self._given.meters, *self._meter_of.values()]):
            given = self._given.meters.get(name) or schema.Meter.model_validate({})
            if not (pumps := tuple(p for p in tariffs if self._meter_of[p] == name)):
                raise self._file.error(("meters", name), "has no pumps. List them under pumps")
            if given.tariff is not None and set(pumps) != set(given.pumps):
                raise self._file.error(("meters", name, "pumps"), "should list all of its pumps")
            tariff = tariffs[pumps[0]]
            other_load = TimeOfUse.daily("other load", self._clock.zone, given.other_load_kw)
            self._check_energy_so_far(name, given, tariff)
            history = (self._peaks(name, given, tariff), given.energy_so_far_kwh)
            meters[name] = Meter(pumps, tariff, other_load, *history, given.earlier_peaks_kw)
        return meters

    def carbon(self) -> Carbon | None:
        if (given := self._given.carbon) is None:
            return None
        source: PriceSource
        if isinstance(given.g_per_kwh, str):
            self._carbon_files = [self._file.existing(("carbon", "g_per_kwh"), given.g_per_kwh)]
            source = read_carbon_table(self._carbon_files[0], self._terms)
        else:
            source = FlatPrice("carbon intensity", given.g_per_kwh / 1000)
        return Carbon(source, given.price_per_tonne / 1000)

    def _peaks(self, meter: str, given: schema.Meter, tariff: Tariff) -> dict[str, float]:
        names = [charge.name for charge in tariff.demand_charges]
        if not isinstance(peaks := given.peak_so_far_kw, dict):
            return dict.fromkeys(names, peaks)
        if unknown := [name for name in peaks if name not in names]:
            problem = (
                f"the tariff has no demand charge {unknown[0]!r}. {suggest(unknown[0], names)}"
            )
            raise self._file.error(("meters", meter, "peak_so_far_kw"), problem)
        return peaks

    def _check_energy_so_far(self, meter: str, given: schema.Meter, tariff: Tariff) -> None:
        kwh = given.energy_so_far_kwh
        for count in (len(tiers.by_period) for tiers in tariff.energy_tiers):
            if isinstance(kwh, tuple) and len(kwh) != count:
                problem = (
                    f"lists {len(kwh)} figures for the rate's {count} energy periods. Give one "
                    "for each, or a single total"
                )
                raise self._file.error(("meters", meter, "energy_so_far_kwh"), problem)

    def _model_tariff(self, pump: str) -> Tariff:
        network, modelled = self._network, self._network.pumps[pump]
        if (terms := (modelled.price_per_kwh, modelled.price_pattern)) not in self._tariffs:
            always = TimeOfUse.daily("always", self._clock.zone, [1.0])
            charge = DemandCharge(
                "demand charge", network.demand_charge_per_kw, _MODEL_WINDOW_S, always
            )
            self._tariffs[terms] = Tariff(
                _MODEL_TARIFF,
                ModelPrices(_MODEL_TARIFF, network, self._clock, *terms),
                demand_charges=(charge,) if charge.per_kw > 0 else (),
                is_live=True,
                area=self._given.area,
            )
        return self._tariffs[terms]
