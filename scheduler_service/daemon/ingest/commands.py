"""The commands' bodies. These shapes check MQTT and HTTP alike, and describe the HTTP API."""

import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Annotated, Any, cast

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    StrictInt,
    ValidationError,
)

from connectors.errors import suggest
from connectors.formats import Record
from connectors.payloads import brief, decode_object, to_number, to_time
from connectors.times import parse_duration_s
from scheduler_service.calibration.readings.measurements import Point
from scheduler_service.daemon.ingest.inputs import (
    MAX_SERIES_LENGTH,
    BadCommand,
    CalibrateCommand,
    Command,
    CommandId,
    Outage,
    OutageCommand,
    PlanCommand,
    RollbackCommand,
    ValveOutageCommand,
)
from scheduler_service.daemon.ingest.names import known_name, own_sensor
from scheduler_service.daemon.ingest.quality import judge_record
from scheduler_service.daemon.ingest.records import Described
from scheduler_service.planning.plan import ValveState
from scheduler_service.site.model import Site

_OPEN_ENDED = timedelta(days=3650)
_MAX_TEXT_LENGTH = 200
_LIST_SIZE = f"should be a list of 1 to {MAX_SERIES_LENGTH} entries"
_PROBLEMS = {  # by pydantic's type of error
    "missing": "is missing",
    "bool_type": "should be true or false",
    "int_type": "should be a whole number",
    "dict_type": 'should give a value for each id, like {"J4": 31.5}',
    "model_type": 'should list objects, each with its "time"',
    "list_type": _LIST_SIZE,
    "too_short": _LIST_SIZE,
    "too_long": _LIST_SIZE,
}


def _command_id(given: Any) -> CommandId:
    is_plain = isinstance(given, str | int) or (isinstance(given, float) and math.isfinite(given))
    if given is None or (is_plain and len(str(given)) <= _MAX_TEXT_LENGTH):
        return cast(CommandId, given)
    raise ValueError(f"an id is a number or text of up to {_MAX_TEXT_LENGTH} characters")


def _one_line(given: Any) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(given)[:_MAX_TEXT_LENGTH])
    return text.strip()


def _valve_state(given: Any) -> ValveState:
    if (word := str(given).strip().lower()) in ("open", "closed"):
        return "open" if word == "open" else "closed"
    if not re.fullmatch(r"\d{1,9}(\.\d+)?", word):
        raise ValueError('should be "open", "closed", or a setting in the model\'s unit, like 40')
    return float(word)


Name = Annotated[str, PlainValidator(lambda given: str(given), str | int)]
State = Annotated[ValveState, PlainValidator(_valve_state, ValveState)]
Id = Annotated[CommandId, PlainValidator(_command_id, CommandId)]
Time = Annotated[datetime, PlainValidator(lambda given: to_time(given), datetime | float)]
Seconds = Annotated[float, PlainValidator(parse_duration_s, str | float)]
Values = dict[str, Annotated[float, PlainValidator(to_number, float)]]


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid")

    id: Id = Field(None, description="Comes back in the reply on MQTT")

    def command(self, site: Site, now: datetime) -> Command:
        """Raises ValueError where the body does not fit the site."""
        raise NotImplementedError


class PlanBody(_Body):
    model_config = ConfigDict(extra="ignore")

    def command(self, site: Site, now: datetime) -> Command:
        return PlanCommand(self.id)


class OutageBody(_Body):
    pump: Name | None = Field(None, description="Give this or valve")
    valve: Name | None = None
    state: State | None = Field(
        None, description="In which the valve stays. Default: as last known, or else closed"
    )
    start: Time | None = Field(None, description="Default: now")
    end: Time | None = Field(None, description="Default: until cleared")
    duration: Seconds | None = Field(None, examples=["4h"])
    reason: Annotated[str, PlainValidator(_one_line, str)] | None = Field(
        None, description=f"Shown with the outage, up to {_MAX_TEXT_LENGTH} characters of it"
    )
    clear: StrictBool = False

    def command(self, site: Site, now: datetime) -> Command:
        if self.valve is not None:
            if self.pump is not None:
                raise ValueError('an outage names a "pump" or a "valve", not both')
            valve = known_name("scheduled valve", self.valve, site.scheduled_valves)
            if isinstance(self.state, float) and not site.network.takes_settings(valve):
                raise ValueError(f'{valve} has no setting. Give "state" as "open" or "closed"')
            return ValveOutageCommand(self.id, valve, self._outage(now), self.state)
        if self.pump is None:
            raise ValueError('"pump" is missing' + ', or else "valve"' * bool(site.valves))
        if self.state is not None:
            raise ValueError('"state" applies only to a valve; a pump in an outage is off')
        pump = known_name("scheduled pump", self.pump, site.scheduled_pumps)
        return OutageCommand(self.id, pump, self._outage(now))

    def _outage(self, now: datetime) -> Outage | None:
        if self.clear:
            return None
        start = self.start or now
        end = self.end or start + _OPEN_ENDED
        if self.duration is not None:
            lasts_s = min(self.duration, _OPEN_ENDED.total_seconds())
            end = min(end, start + timedelta(seconds=lasts_s))
        if end <= max(start, now):
            raise ValueError("the outage should end after its start, and in the future")
        return Outage(start, end, self.reason or None)


class _Readings(BaseModel):
    model_config = ConfigDict(extra="forbid")

    pressures: Values = {}
    flows: Values = {}
    levels: Values = {}
    pumps: Values = {}
    speeds: Values = {}
    valves: dict[str, State] = {}

    def points(self, site: Site, time: datetime | None, now: datetime) -> Iterator[Point]:
        for kind in ("level", "pressure", "flow", "pump", "speed", "valve"):
            for element, value in getattr(self, f"{kind}s").items():
                sent = Described(Record(None, value, time and time.isoformat()))
                read = judge_record(site, own_sensor(site, kind, element), sent, now, False)
                if read.fault is not None or read.value is None:
                    raise ValueError(f"{read.kind}:{read.element} {read.fault}")
                yield read.kind, read.element, read.time, read.value


class TimedReadings(_Readings):
    time: Time


class CalibrateBody(_Body, _Readings):
    """Empty, to calibrate from the history."""

    time: Time | None = Field(None, description="Default: now")
    readings: list[TimedReadings] = Field(
        default_factory=list,
        min_length=1,
        max_length=MAX_SERIES_LENGTH,
        description="More such sets, each with its time",
    )

    def command(self, site: Site, now: datetime) -> Command:
        listed = (point for each in self.readings for point in each.points(site, each.time, now))
        return CalibrateCommand(self.id, (*self.points(site, self.time, now), *listed))


class RollbackBody(_Body):
    version: StrictInt | None = Field(
        None, description="Default: the one that the present one replaced"
    )

    def command(self, site: Site, now: datetime) -> Command:
        return RollbackCommand(self.id, self.version)


_BODIES: dict[str, type[_Body]] = {
    "plan": PlanBody,
    "outage": OutageBody,
    "calibrate": CalibrateBody,
    "rollback": RollbackBody,
}


def decode_command(site: Site, name: str, payload: bytes, now: datetime) -> Command:
    """Raises BadCommand."""
    command_id: CommandId = None
    try:
        document = decode_object(payload) if payload.strip() else {}
        command_id = _command_id(document.get("id"))
        if name not in _BODIES:
            raise ValueError(f"there is no command {brief(name)}; use {', '.join(_BODIES)}")
        given = {key: value for key, value in document.items() if value is not None}
        return _BODIES[name].model_validate(given).command(site, now)
    except ValidationError as error:
        raise BadCommand(name, command_id, _explain(error, _BODIES[name])) from None
    except ValueError as error:
        raise BadCommand(name[:_MAX_TEXT_LENGTH], command_id, str(error)) from None


def _explain(error: ValidationError, body: type[_Body]) -> str:
    """The first fault, in a sender's words. A misspelt key goes first, as it causes others."""
    first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    key = str(next(part for part in reversed(first["loc"]) if isinstance(part, str)))
    if first["type"] == "extra_forbidden":
        keys = (body if len(first["loc"]) == 1 else TimedReadings).model_fields
        return f"{brief(key)} is not a key of this command. {suggest(key[:50], keys)}"
    if first["type"] == "value_error":
        return f"{brief(key)}: {first['ctx']['error']}"
    return f'"{key}" {_PROBLEMS.get(first["type"], first["msg"])}'
