"""The commands' bodies. These shapes check MQTT and HTTP alike, and describe the HTTP API."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StrictInt,
    ValidationError,
)

from connectors.errors import suggest
from connectors.formats import Record
from connectors.payloads import brief, decode_object
from scheduler_service.calibration.readings.measurements import Point
from scheduler_service.daemon.ingest.fields import (
    MAX_TEXT_LENGTH,
    Body,
    State,
    Time,
    Values,
    command_id_of,
)
from scheduler_service.daemon.ingest.inputs import (
    MAX_SERIES_LENGTH,
    BadCommand,
    CalibrateCommand,
    Command,
    CommandId,
    PlanCommand,
    RollbackCommand,
)
from scheduler_service.daemon.ingest.names import own_sensor
from scheduler_service.daemon.ingest.operator_commands import (
    AcknowledgeBody,
    ApproveBody,
    OutageBody,
    OverrideBody,
    WhatIfBody,
)
from scheduler_service.daemon.ingest.quality import judge_record
from scheduler_service.daemon.ingest.records import Described
from scheduler_service.site.model import Site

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


class PlanBody(Body):
    model_config = ConfigDict(extra="ignore")

    def command(self, site: Site, now: datetime) -> Command:
        return PlanCommand(self.id)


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


class CalibrateBody(Body, _Readings):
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


class RollbackBody(Body):
    version: StrictInt | None = Field(
        None, description="Default: the one that the present one replaced"
    )

    def command(self, site: Site, now: datetime) -> Command:
        return RollbackCommand(self.id, self.version)


_BODIES: dict[str, type[Body]] = {
    "plan": PlanBody,
    "outage": OutageBody,
    "override": OverrideBody,
    "approve": ApproveBody,
    "acknowledge": AcknowledgeBody,
    "what-if": WhatIfBody,
    "calibrate": CalibrateBody,
    "rollback": RollbackBody,
}
_NESTED: dict[object, type[BaseModel]] = {
    "readings": TimedReadings,
    "outages": OutageBody,
    "overrides": OverrideBody,
}


def decode_command(
    site: Site, name: str, payload: bytes, now: datetime, sender: str = "MQTT"
) -> Command:
    """`sender` is the holder of its token. A name in the body is only a claim. Raises BadCommand."""
    command_id: CommandId = None
    try:
        document = decode_object(payload) if payload.strip() else {}
        command_id = command_id_of(document.get("id"))
        if name not in _BODIES:
            raise ValueError(f"there is no command {brief(name)}; use {', '.join(_BODIES)}")
        given = {key: value for key, value in document.items() if value is not None}
        body = _BODIES[name].model_validate(given)
        who = f"{body.by} ({sender})" if body.by else sender
        return replace(body.command(site, now), who=who, why=body.reason or None)
    except ValidationError as error:
        raise BadCommand(name, command_id, _explain(error, _BODIES[name])) from None
    except ValueError as error:
        raise BadCommand(name[:MAX_TEXT_LENGTH], command_id, str(error)) from None


def _explain(error: ValidationError, body: type[Body]) -> str:
    """The first fault, in a sender's words. A misspelt key goes first, as it causes others."""
    first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    key = str(next(part for part in reversed(first["loc"]) if isinstance(part, str)))
    if first["type"] == "extra_forbidden":
        keys = _NESTED.get(first["loc"][0] if len(first["loc"]) > 1 else "", body).model_fields
        return f"{brief(key)} is not a key of this command. {suggest(key[:50], keys)}"
    if first["type"] == "value_error":
        return f"{brief(key)}: {first['ctx']['error']}"
    if body is WhatIfBody and first["type"] in ("list_type", "too_long", "model_type"):
        return f'"{key}" should be a short list of objects'
    return f'"{key}" {_PROBLEMS.get(first["type"], first["msg"])}'
