"""Turn a sensor's sample into a reading, and say whether it can be used."""

from dataclasses import replace
from datetime import datetime, timedelta

from connectors.payloads import Sample, to_number
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.ingest.records import Described
from scheduler_service.daemon.ingest.sent_units import plausible_settings, require_unit
from scheduler_service.hydraulics.analysis.supply import reservoir_heads_m
from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import Sensor, valve_value

_CLOCK_SKEW = timedelta(minutes=2)
_LARGEST_VALUE = 1e6  # in SI; beyond it lie the codes that gateways send for "no value"
_FASTEST = 2.0  # no drive doubles the speed of its pump's curve, so more is a percentage or Hz
_FARTHEST_HEAD_M = 30.0  # from the model's: more than a season moves a well, but not a wrong datum
_VALVE_WORDS = {"open": OPEN, "closed": CLOSED}
_SWITCH_WORDS = ("true", "false", "on", "off")


def judge_record(
    site: Site, sensor: Sensor, described: Described, now: datetime, retained: bool
) -> Reading:
    """As `judge`, for a record of a payload."""
    if described.unit is not None:
        require_unit(site, sensor, described.unit)
    word = str(described.record.value).strip('" ').lower() if sensor.kind == "valve" else ""
    if word not in (*_VALVE_WORDS, *_SWITCH_WORDS):
        return judge(site, sensor, described.sample(sensor.time_unit), now, retained)
    if (state := _VALVE_WORDS.get(word)) is None:  # a scale and offset can turn a switch round
        state = OPEN if to_number(word) * sensor.gain + sensor.shift else CLOSED
    coded = replace(described, record=replace(described.record, value=state))
    return judge(site, sensor, coded.sample(sensor.time_unit), now, retained, is_converted=True)


def judge(
    site: Site,
    sensor: Sensor,
    sample: Sample,
    now: datetime,
    retained: bool,
    is_converted: bool = False,
) -> Reading:
    """`is_converted` says that the value is a reading's already. Raises ValueError for no reading."""
    kind, element, fault = sensor.kind, sensor.element, None
    value = sample.value
    if value is not None and not is_converted:
        value = value * sensor.gain + sensor.shift
        if kind == "valve" and sample.good:
            states = site.valves[element].states if element in site.valves else ()
            value = valve_value(site.network, element, states, value)
    if sample.time is not None and sample.time > now + _CLOCK_SKEW:
        raise ValueError("the reading is dated in the future; check the sender's clock")
    trusts_retained = (
        site.service.trust_retained if sensor.trust_retained is None else sensor.trust_retained
    )
    is_undated = retained and sample.time is None
    if not sample.good or value is None:
        fault = "has bad quality"
    elif kind == "pump" and value not in (0, 1):
        raise ValueError(f"a pump's state is 0 or 1, not {value:g}")
    elif not _is_possible(site, sensor, value):
        fault = "is impossible for this element"
        if settings := plausible_settings(site, sensor, sample.value or 0):
            fault += f" (it would fit if its [[sensors]] entry had {' or '.join(settings)})"
    elif is_undated and not trusts_retained:
        fault = "is retained without a time, so its age is unknown"
    return Reading(
        kind, element, value, min(sample.time or now, now), fault, is_kept=not is_undated
    )


def _is_possible(site: Site, sensor: Sensor, value: float) -> bool:
    match sensor.kind:
        case "level":
            return site.network.tanks[sensor.element].is_plausible(value)
        case "speed":
            return 0 <= value <= max(_FASTEST, site.pumps[sensor.element].speed)
        case "source_level":
            heads_m = usual_heads_m(site, sensor.element)
            return min(heads_m) - _FARTHEST_HEAD_M <= value <= max(heads_m) + _FARTHEST_HEAD_M
    return abs(value) <= _LARGEST_VALUE


def usual_heads_m(site: Site, reservoir: str) -> list[float]:
    """What plans assume while the reservoir has no gauge."""
    given_m = site.sources[reservoir].head_m if reservoir in site.sources else None
    return reservoir_heads_m(site.network, reservoir) if given_m is None else [given_m]
