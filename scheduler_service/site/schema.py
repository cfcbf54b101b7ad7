"""The keys of the site file, with their types and defaults. `link_schema` has the rest."""

import math
import re
from datetime import date, datetime, time
from typing import Annotated, Any, Literal, get_args
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from connectors.errors import suggest
from connectors.settings import Region, Seconds, Table, Zone
from connectors.tables.dates import DateOrder
from connectors.text import parse_code_page
from connectors.times import (
    DAY_S,
    HOUR_S,
    WEEK_S,
    format_duration,
    parse_clock_s,
    parse_duration_s,
    parse_weekday,
)
from scheduler_service.hydraulics.editing.controls import ValveState
from scheduler_service.site.link_schema import Address, InfluxDb, Mqtt, Sensor, Sparkplug
from scheduler_service.site.opcua import OpcUa
from tariffs.coverage import PREVIOUS_DAY, Fallback

Algorithm = Literal["auto", "bitabc", "ga"]
ALGORITHMS: tuple[Algorithm, ...] = get_args(Algorithm)


def parse_algorithm(name: object) -> Algorithm:
    for algorithm in ALGORITHMS:
        if str(name).lower() == algorithm:
            return algorithm
    raise ValueError(f"{name!r} is not an algorithm. {suggest(str(name), ALGORITHMS)}")


def _quantity(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError('should be a number in the model\'s units, or text like "12 ft"')
    return float(value)


def _moment(value: Any) -> datetime:
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    try:
        return datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise ValueError("should be a date and time like 2026-06-01T00:00:00Z") from None


def _percentage(value: Any) -> float:
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*%", value.strip()) if isinstance(value, str) else None
    if not found or float(found[1]) >= 100:
        raise ValueError('should be a percentage below 100, in quotes, like "10%"')
    return float(found[1]) / 100


def _share(value: Any) -> float:
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*%", value.strip()) if isinstance(value, str) else None
    if not found:
        raise ValueError('should be a percentage, in quotes, like "20%"')
    return float(found[1]) / 100


def _efficiency(value: Any) -> float:
    if not 0.5 <= (share := _share(value)) <= 1:
        raise ValueError('should lie between "50%" and "100%"')
    return share


def _valve_state(value: Any) -> ValveState:
    if isinstance(value, str) and value.lower() in ("open", "closed"):
        return "open" if value.lower() == "open" else "closed"
    if not _is_amount(value):
        raise ValueError('should be "open", "closed", or a setting in the model\'s unit, like 40')
    return float(value)


def _distinct(states: list[ValveState]) -> list[ValveState]:
    if len(set(states)) < len(states):
        raise ValueError("names a state twice. Keep one")
    return states


def _day_of_year(value: Any) -> tuple[int, int]:
    try:
        day = date.fromisoformat(f"2001-{value}")  # no leap day, which most years lack
    except ValueError:
        raise ValueError('should be a month and a day, like "04-01"') from None
    return day.month, day.day


def _fallback_price(value: Any) -> Fallback:
    if value == PREVIOUS_DAY:
        return PREVIOUS_DAY
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f'should be a price per kWh, or "{PREVIOUS_DAY}"')
    return float(value)


def _time_limit_s(value: Any) -> float:
    if (seconds := parse_duration_s(value)) <= 0:
        raise ValueError("should be longer than 0s")
    return seconds


def _between(shortest_s: int, longest_s: int) -> AfterValidator:
    def check(seconds: int) -> int:
        if not shortest_s <= seconds <= longest_s:
            bounds = f"{format_duration(shortest_s)} and {format_duration(longest_s)}"
            raise ValueError(f"should lie between {bounds}")
        return seconds

    return AfterValidator(check)


def _bounds(pair: list[float]) -> list[float]:
    if len(pair) != 2 or not 0 < pair[0] <= pair[1]:
        raise ValueError("should be a least and a greatest value above 0, like [0.5, 1.5]")
    return pair


def _is_amount(value: Any) -> bool:
    return not isinstance(value, bool) and isinstance(value, int | float) and 0 <= value < 1e9


def _daily_load(value: Any) -> tuple[float, ...]:
    values = value if isinstance(value, list) else [value]
    if len(values) not in (1, 24, 48, 96) or not all(map(_is_amount, values)):
        raise ValueError("should be kW, 0 or more: one number, or 24, 48 or 96 from midnight on")
    return tuple(map(float, values))


def _peaks(value: Any) -> float | dict[str, float]:
    if _is_amount(value):
        return float(value)
    if isinstance(value, dict) and all(map(_is_amount, value.values())):
        return value
    raise ValueError("should be kW, or kW for each demand charge, like {facilities = 120}")


def _energy_so_far(value: Any) -> float | tuple[float, ...]:
    if _is_amount(value):
        return float(value)
    if isinstance(value, list) and value and all(map(_is_amount, value)):
        return tuple(map(float, value))
    raise ValueError("should be kWh, or a list of kWh for each of the rate's energy periods")


def _earlier_peaks(value: Any) -> dict[date, float]:
    if not isinstance(value, dict) or not all(
        re.fullmatch(r"[12][0-9]{3}-(0[1-9]|1[0-2])", month) and _is_amount(kw)
        for month, kw in value.items()
    ):
        raise ValueError("should be kW for each month, like {2026-04 = 380, 2026-05 = 410}")
    return {date.fromisoformat(f"{month}-01"): float(kw) for month, kw in value.items()}


def _intensity(value: Any) -> float | str:
    if not (isinstance(value, str) or _is_amount(value)):
        raise ValueError("should be grams of CO2 per kWh, or the name of a file of them")
    return value if isinstance(value, str) else float(value)


Bounds = Annotated[list[float], AfterValidator(_bounds)]
Quantity = Annotated[float | str, PlainValidator(_quantity)]
Moment = Annotated[datetime, PlainValidator(_moment)]
Percentage = Annotated[float, PlainValidator(_percentage)]
State = Annotated[ValveState, PlainValidator(_valve_state)]
Label = Annotated[str, Field(min_length=1, max_length=80, pattern=r"^[^\x00-\x1f]*$")]
ClockTime = Annotated[int, BeforeValidator(lambda value: parse_clock_s(str(value)))]


class BitAbc(Table):
    """What is left out takes the paper's value."""

    food_sources: int | None = Field(None, ge=2, le=1000)
    r: float | None = Field(None, gt=0, le=1)
    limit: int | None = Field(None, ge=1)


class Planning(Table):
    start: Moment | None = None
    horizon_s: Annotated[Seconds, _between(300, WEEK_S)] = Field(24 * HOUR_S, alias="horizon")
    step_s: Annotated[Seconds, _between(300, 6 * HOUR_S)] = Field(HOUR_S, alias="step")
    verify_step_s: Annotated[Seconds, _between(30, 6 * HOUR_S)] = Field(300, alias="verify_step")
    cyclic: bool = False
    algorithm: Annotated[Algorithm, PlainValidator(parse_algorithm)] = "auto"
    time_limit_s: Annotated[float, PlainValidator(_time_limit_s)] = Field(60.0, alias="time_limit")
    demand_margin: Percentage = 0.0
    bitabc: BitAbc = Field(default_factory=lambda: BitAbc.model_validate({}))


class Window(Table):
    start: Moment
    end: Moment


class Pump(Table):
    label: Label | None = None
    scheduled: bool = True
    speed: float | None = Field(None, gt=0, le=2)
    min_speed: float | None = Field(None, ge=0.05, le=2)
    max_speed: float | None = Field(None, gt=0, le=2)
    max_speed_changes: int | None = Field(None, ge=0, le=1000)
    speed_change_cost: float = Field(0.0, ge=0)
    drive_efficiency: Annotated[float, PlainValidator(_efficiency)] = 1.0
    min_flow: Quantity | None = None
    max_flow: Quantity | None = None
    tariff: str | None = None
    max_starts: int | None = Field(None, ge=0, le=1000)
    min_run_s: Seconds = Field(0, alias="min_run")
    min_rest_s: Seconds = Field(0, alias="min_rest")
    start_cost: float = Field(0.0, ge=0)
    outages: list[Window] = Field(default_factory=list)
    forced_runs: list[Window] = Field(default_factory=list)
    running_for_s: Seconds | None = Field(None, alias="running_for")
    resting_for_s: Seconds | None = Field(None, alias="resting_for")
    started_ago_s: list[Seconds] = Field(default_factory=list, alias="started_ago")


class ValveOutage(Window):
    state: State = "closed"


class Valve(Table):
    label: Label | None = None
    scheduled: bool = True
    states: Annotated[list[State], AfterValidator(_distinct)] = Field(
        ["open", "closed"], min_length=1, max_length=8
    )
    max_switches: int | None = Field(None, ge=0, le=1000)
    bypass_of: Annotated[
        list[str], BeforeValidator(lambda pumps: [pumps] if isinstance(pumps, str) else pumps)
    ] = Field(default_factory=list)
    outages: list[ValveOutage] = Field(default_factory=list)
    state: State | None = None
    switched_ago_s: list[Seconds] = Field(default_factory=list, alias="switched_ago")


class Source(Table):
    label: Label | None = None
    cost_per_m3: float = Field(0.0, ge=0, lt=1e9)
    max_m3_per_day: float | None = Field(None, ge=0, lt=1e15)
    max_m3_per_year: float | None = Field(None, ge=0, lt=1e15)
    licence_year_starts: Annotated[tuple[int, int], PlainValidator(_day_of_year)] = (1, 1)
    drawn_today_m3: float = Field(0.0, ge=0, lt=1e15)
    drawn_this_year_m3: float = Field(0.0, ge=0, lt=1e15)
    min_flow: Quantity | None = None
    max_flow: Quantity | None = None
    max_change: Quantity | None = None
    max_changes: int | None = Field(None, ge=0, le=1000)
    steady_within: Percentage = 0.1
    level: Quantity | None = None


class Tank(Table):
    label: Label | None = None
    initial_level: Quantity | None = None
    min_level: Quantity | None = None
    max_level: Quantity | None = None
    end_level: Quantity | None = None
    may_fill: bool = False
    min_turnover: Annotated[float, PlainValidator(_share)] = 0.0


class Station(Table):
    pumps: list[str] = Field(min_length=1)
    max_running: int | None = Field(None, ge=0)
    max_kw: float | None = Field(None, gt=0)


class Meter(Table):
    pumps: list[str] = Field(default_factory=list)
    tariff: str | None = None
    other_load_kw: Annotated[tuple[float, ...], PlainValidator(_daily_load)] = (0.0,)
    peak_so_far_kw: Annotated[float | dict[str, float], PlainValidator(_peaks)] = 0.0
    energy_so_far_kwh: Annotated[
        float | tuple[float, ...] | None, PlainValidator(_energy_so_far)
    ] = None
    earlier_peaks_kw: Annotated[dict[date, float], PlainValidator(_earlier_peaks)] = Field(
        default_factory=dict
    )


class Carbon(Table):
    g_per_kwh: Annotated[float | str, PlainValidator(_intensity)]
    price_per_tonne: float = Field(0.0, ge=0)


class DemandZone(Table):
    junctions: list[str] = Field(default_factory=list)
    patterns: list[str] = Field(default_factory=list)


PlantKind = Literal["pumps", "tanks", "valves"]


class Calibration(Table):
    group_by: Literal["auto", "diameter", "roughness", "tag", "pipe"] = "auto"
    groups: dict[str, list[str]] = Field(default_factory=dict)
    plant: list[PlantKind] = Field(default_factory=lambda: list(get_args(PlantKind)))
    roughness_bounds: Bounds | None = None
    multiplier_bounds: Bounds = Field(default_factory=lambda: [0.5, 1.5])
    hold_out: Percentage = 0.25
    time_limit_s: Annotated[float, PlainValidator(_time_limit_s)] = Field(300.0, alias="time_limit")
    automatic: bool = True
    every_s: Annotated[Seconds, _between(1, 52 * WEEK_S)] = Field(WEEK_S, alias="every")
    window_s: Annotated[Seconds, _between(60, 5 * WEEK_S)] = Field(3 * DAY_S, alias="window")
    drift: Quantity = "1 m"
    level_drift: Percentage = 0.1  # of a tank's range: the RMS error over a day


class Forecasting(Table):
    automatic: bool = True
    holidays: Region | None = None
    max_margin: Percentage = 0.15


class Token(Table):
    env: str | None = None
    file: str | None = None


class Service(Table):
    state_dir: str = "state"
    http: Address | None = None
    token_env: str | None = None
    token_file: str | None = None
    tokens: dict[str, Token] = Field(default_factory=dict)  # by the name of their holder
    approval: bool = False
    webhook_env: str | None = None
    webhook_file: str | None = None
    webhook_severity: Literal["critical", "warning"] = "critical"
    daily_plan_clock_s: ClockTime = Field(0, alias="daily_plan_at")
    replan_every_s: Annotated[Seconds, _between(300, WEEK_S)] = Field(HOUR_S, alias="replan_every")
    replan_drift: Percentage = 0.1
    reserve: Percentage = 0.08
    commit_ahead_s: Seconds = Field(900, alias="commit_ahead")
    min_saving: Percentage = 0.01
    stale_after_s: Annotated[Seconds, _between(1, WEEK_S)] = Field(900, alias="stale_after")
    bridge_for_s: Seconds = Field(2 * HOUR_S, alias="bridge_for")
    follow_within_s: Annotated[Seconds, _between(1, WEEK_S)] = Field(600, alias="follow_within")
    advice_lasts_s: Annotated[Seconds, _between(3, WEEK_S)] = Field(1800, alias="advice_lasts")
    keep_history_s: Annotated[Seconds, _between(2 * DAY_S, 520 * WEEK_S)] = Field(
        2 * WEEK_S, alias="keep_history"
    )
    trust_retained: bool = False
    shadow: bool = False


class SiteFile(Table):
    name: str | None = Field(None, min_length=1)
    network: str
    encoding: Annotated[str, PlainValidator(parse_code_page)] | None = None
    date_order: DateOrder | None = None
    area: str | None = None
    tariff: str | None = None
    fallback_price: Annotated[Fallback, PlainValidator(_fallback_price)] = None
    timezone: Zone = Field(default_factory=lambda: ZoneInfo("UTC"))
    model_start_day: Annotated[int, BeforeValidator(lambda day: parse_weekday(str(day)))] = 0
    planning: Planning = Field(default_factory=lambda: Planning.model_validate({}))
    pumps: dict[str, Pump] = Field(default_factory=dict)
    tanks: dict[str, Tank] = Field(default_factory=dict)
    valves: dict[str, Valve] = Field(default_factory=dict)
    sources: dict[str, Source] = Field(default_factory=dict)
    stations: dict[str, Station] = Field(default_factory=dict)
    meters: dict[str, Meter] = Field(default_factory=dict)
    carbon: Carbon | None = None
    zones: dict[str, DemandZone] = Field(default_factory=dict)
    min_pressure: dict[str, Quantity] = Field(default_factory=dict)
    max_pressure: dict[str, Quantity] = Field(default_factory=dict)
    calibration: Calibration = Field(default_factory=lambda: Calibration.model_validate({}))
    forecast: Forecasting = Field(default_factory=lambda: Forecasting.model_validate({}))
    sensors: list[Sensor] = Field(default_factory=list, max_length=10_000)
    sparkplug: Sparkplug | None = None
    opcua: OpcUa | None = None
    influxdb: InfluxDb | None = None
    mqtt: Mqtt = Field(default_factory=lambda: Mqtt.model_validate({}))
    service: Service = Field(default_factory=lambda: Service.model_validate({}))
