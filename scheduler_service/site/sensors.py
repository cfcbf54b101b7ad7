"""Sensors: which of the SCADA's values belongs to which element, and how to bring it to SI."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from connectors.errors import suggest
from connectors.formats import Format, JsonPaths, Record
from connectors.opcua.terms import NodeName
from connectors.settings import SettingsFile
from connectors.sparkplug.topics import Source, parse_source
from scheduler_service.hydraulics.editing.controls import ValveState
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.units import M3S_PER_FLOW_UNIT, M_PER_LENGTH_UNIT
from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN
from scheduler_service.site import link_schema

# Users give a source_level, which is the head of a reservoir, as a level.
Kind = Literal["level", "pressure", "flow", "pump", "power", "speed", "valve", "source_level"]
KINDS: tuple[Kind, ...] = get_args(Kind)

SPEED_PER_UNIT = {"": 1.0, "%": 0.01}

_KW_PER_UNIT = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_NEEDS_TAG = ("kepware", "telegraf", "sparkplug")
_NODE_FIELDS = {*KINDS, "node", "unit", "scale", "offset", "is_elevation", "history"}


@dataclass(frozen=True)
class Sensor:
    kind: Kind
    element: str
    gain: float = 1.0  # the SI value is gain * raw + shift
    shift: float = 0.0
    topic: str | None = None  # None: the daemon's own topic for the element
    source: Source | None = None  # for Sparkplug
    format: Format = "plain"
    paths: JsonPaths = field(default_factory=JsonPaths)
    tag: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    time_unit: str | None = None
    max_silence_s: int | None = None  # for one that reports only changes
    trust_retained: bool | None = None  # None: as the service does
    history: link_schema.Historian | None = None
    node: NodeName | None = None  # for OPC UA, in place of a topic

    def wants(self, record: Record) -> bool:
        return self.tag in (None, record.tag) and self.labels.items() <= record.labels.items()


def elements(
    network: Network, kind: Kind, meters: Collection[str] = ()
) -> tuple[str, Collection[str]]:
    """What a reading of this kind is taken at, and the model's ids for those."""
    match kind:
        case "level":
            return "tank", network.tanks
        case "pressure":
            return "junction", network.junctions
        case "flow":
            return "link", network.links
        case "pump" | "speed":
            return "pump", network.pumps
        case "valve":
            return "valve or pipe", network.links.keys() - network.pumps.keys()
        case "source_level":
            return "reservoir", network.reservoirs
        case "power":
            return "meter", meters


def kind_at(network: Network, kind: Kind, element: str) -> Kind:
    """The kind of a reading that a user calls `kind`."""
    return "source_level" if kind == "level" and element in network.reservoirs else kind


def public_kind(kind: Kind) -> Kind:
    """What users call it, in topics and files."""
    return "level" if kind == "source_level" else kind


def valve_value(network: Network, link: str, states: Collection[ValveState], sent: float) -> float:
    """CLOSED, OPEN or a setting, for a number that was sent. Raises ValueError.

    `states` are those that the site gives the valve, if any.
    """
    has_settings = not {*states} <= {"open", "closed"} if states else network.takes_settings(link)
    if has_settings and sent < 0:
        raise ValueError(f"a valve's setting is 0 or more, not {sent:g}")
    if not has_settings and sent not in (0, 1):
        raise ValueError(f"this valve is open (1) or closed (0), not {sent:g}")
    return sent if has_settings else OPEN if sent else CLOSED


def plain_sensor(
    network: Network, kind: Kind, element: str, unit: str | None, meters: Collection[str] = ()
) -> Sensor:
    """For a value in `unit`, or else in the model's. Raises ValueError."""
    try:
        return _resolve(
            link_schema.Sensor.model_validate(
                {public_kind(kind): element, "unit": unit, "topic": "file"}
            ),
            network,
            meters,
        )
    except _Mistake as mistake:
        raise ValueError(mistake.args[1]) from None


def resolve_sensors(
    file: SettingsFile,
    given: Sequence[link_schema.Sensor],
    network: Network,
    meters: Collection[str],
) -> tuple[Sensor, ...]:
    sensors: dict[tuple[Kind, str], Sensor] = {}
    for number, entry in enumerate(given):
        try:
            sensor = _resolve(entry, network, meters)
            if sensors.setdefault((sensor.kind, sensor.element), sensor) is not sensor:
                raise _Mistake(
                    public_kind(sensor.kind),
                    f"{sensor.element} already has such a sensor. Keep one",
                )
        except _Mistake as mistake:
            key, problem = mistake.args
            raise file.error(("sensors", number, key), problem) from None
    return tuple(sensors.values())


class _Mistake(Exception):
    """The key, and what is wrong with it."""


def _resolve(entry: link_schema.Sensor, network: Network, meters: Collection[str] = ()) -> Sensor:
    kinds = [kind for kind in KINDS if getattr(entry, kind, None) is not None]
    if len(kinds) != 1:
        raise _Mistake(
            "level",
            "a sensor names exactly one of level, pressure, flow, pump, power, speed and valve",
        )
    element = getattr(entry, kinds[0])
    kind = kind_at(network, kinds[0], element)
    noun, known = elements(network, kind, meters)
    if element not in known:
        raise _Mistake(kind, f"there is no {noun} {element!r}. {suggest(element, known)}")
    if entry.node is not None and (others := sorted(entry.model_fields_set - _NODE_FIELDS)):
        key = link_schema.Sensor.model_fields[others[0]].alias or others[0]
        raise _Mistake(key, "applies to MQTT, and this sensor names a node. Remove one of them")
    paths = {
        key: getattr(entry, f"{key}_path") for key in ("value", "time", "quality", "tag", "records")
    }
    paths = {key: path for key, path in paths.items() if path is not None}
    if paths and entry.format != "json":
        raise _Mistake(f"{next(iter(paths))}_path", 'applies only with format = "json". Add that')
    has_tags = entry.format != "plain" and (entry.format != "json" or "tag" in paths)
    if entry.tag is None and (entry.format in _NEEDS_TAG or "tag" in paths):
        raise _Mistake("tag", "is required for this format. `listen` shows the tags that arrive")
    if entry.tag is not None and not has_tags:
        raise _Mistake("tag", "nothing in such a payload names a tag. Set format or tag_path")
    try:
        source = parse_source(entry.topic or "") if entry.format == "sparkplug" else None
    except ValueError as error:
        raise _Mistake("topic", str(error)) from None
    si_per_unit, datum = _conversion(entry, kind, element, network)
    return Sensor(
        kind=kind,
        element=element,
        gain=entry.scale * si_per_unit,
        shift=entry.offset * si_per_unit + datum,
        topic=entry.topic,
        source=source,
        format=entry.format,
        paths=JsonPaths(**paths),
        tag=entry.tag,
        labels=entry.labels,
        time_unit=entry.time_unit,
        max_silence_s=entry.max_silence_s if entry.on_change or entry.node else None,
        trust_retained=entry.trust_retained,
        history=entry.history,
        node=entry.node,
    )


def _conversion(
    entry: link_schema.Sensor, kind: Kind, element: str, network: Network
) -> tuple[float, float]:
    """SI per unit, and what to add. Without a unit: the model's, or on the daemon's topics theirs."""
    units, is_native = network.units, entry.topic is None and entry.node is None
    scales, default, base_m = {"": 1.0}, "", 0.0
    if kind == "level":
        tank = network.tanks[element]
        scales, default = (
            M_PER_LENGTH_UNIT | {"%": tank.range_m / 100},
            "m" if is_native else units.length,
        )
        base_m = tank.elevation_m
    elif kind == "source_level":
        scales, default = M_PER_LENGTH_UNIT, "m" if is_native else units.length
    elif kind == "speed":
        scales = SPEED_PER_UNIT
    elif kind == "pressure":
        scales, default = units.m_per_pressure_unit, "m" if is_native else units.pressure
        base_m = network.junctions[element].elevation_m
    elif kind == "flow":
        scales, default = M3S_PER_FLOW_UNIT, "L/s" if is_native else units.flow
    elif kind == "power":
        scales, default = _KW_PER_UNIT, "kW"
    unit = (entry.unit or default).lower().replace("³", "3")
    if unit not in scales:
        hint = f"A {kind}'s state has none" if kind in ("pump", "valve") else suggest(unit, scales)
        if kind == "speed":
            hint = 'Use "%", or a scale such as 0.02 for a 50 Hz drive'
        raise _Mistake("unit", f"{entry.unit!r} is not a unit of {public_kind(kind)}. {hint}")
    if entry.is_elevation and unit not in M_PER_LENGTH_UNIT:
        raise _Mistake(
            "elevation", 'needs a level or a head in a unit of length, such as unit = "m"'
        )
    if unit == "%" and kind == "level":
        return scales[unit], network.tanks[element].floor_m
    return scales[unit], -base_m if entry.is_elevation else 0.0
