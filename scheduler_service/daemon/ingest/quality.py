"""Turn a sensor's sample into a reading, and say whether it can be used."""

from datetime import datetime, timedelta

from connectors.payloads import Sample
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.ingest.records import Described
from scheduler_service.daemon.ingest.sent_units import plausible_settings, require_unit
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import Sensor

_CLOCK_SKEW = timedelta(minutes=2)
_LARGEST_VALUE = 1e6  # in SI; beyond it lie the codes that gateways send for "no value"


def judge_record(
    site: Site, sensor: Sensor, described: Described, now: datetime, retained: bool
) -> Reading:
    """As `judge`, for a record of a payload."""
    if described.unit is not None:
        require_unit(site, sensor, described.unit)
    return judge(site, sensor, described.sample(sensor.time_unit), now, retained)


def judge(site: Site, sensor: Sensor, sample: Sample, now: datetime, retained: bool) -> Reading:
    """Raises ValueError for what is no reading at all."""
    kind, element, fault = sensor.kind, sensor.element, None
    value = None if sample.value is None else sample.value * sensor.gain + sensor.shift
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
    elif abs(value) > _LARGEST_VALUE or (
        kind == "level" and not site.network.tanks[element].is_plausible(value)
    ):
        fault = "is impossible for this element"
        if settings := plausible_settings(site, sensor, sample.value or 0):
            fault += f" (it would fit if its [[sensors]] entry had {' or '.join(settings)})"
    elif is_undated and not trusts_retained:
        fault = "is retained without a time, so its age is unknown"
    return Reading(
        kind, element, value, min(sample.time or now, now), fault, is_kept=not is_undated
    )
