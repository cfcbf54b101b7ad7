"""The parts that the commands' bodies share."""

import math
import re
from datetime import datetime
from typing import Annotated, Any, cast

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
)

from connectors.payloads import to_number, to_time
from connectors.times import parse_duration_s
from scheduler_service.daemon.ingest.inputs import (
    Command,
    CommandId,
)
from scheduler_service.planning.plan import ValveState
from scheduler_service.site.model import Site

MAX_TEXT_LENGTH = 200


def command_id_of(given: Any) -> CommandId:
    is_plain = isinstance(given, str | int) or (isinstance(given, float) and math.isfinite(given))
    if given is None or (is_plain and len(str(given)) <= MAX_TEXT_LENGTH):
        return cast(CommandId, given)
    raise ValueError(f"an id is a number or text of up to {MAX_TEXT_LENGTH} characters")


def _one_line(given: Any) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(given)[:MAX_TEXT_LENGTH])
    return text.strip()


def valve_state(given: Any) -> ValveState:
    if (word := str(given).strip().lower()) in ("open", "closed"):
        return "open" if word == "open" else "closed"
    if not re.fullmatch(r"\d{1,9}(\.\d+)?", word):
        raise ValueError('should be "open", "closed", or a setting in the model\'s unit, like 40')
    return float(word)


Name = Annotated[str, PlainValidator(lambda given: str(given), str | int)]
State = Annotated[ValveState, PlainValidator(valve_state, ValveState)]
Line = Annotated[str, PlainValidator(_one_line, str)]
Id = Annotated[CommandId, PlainValidator(command_id_of, CommandId)]
Time = Annotated[datetime, PlainValidator(lambda given: to_time(given), datetime | float)]
Seconds = Annotated[float, PlainValidator(parse_duration_s, str | float)]
Values = dict[str, Annotated[float, PlainValidator(to_number, float)]]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid")

    id: Id = Field(None, description="Comes back in the reply on MQTT")
    by: Line | None = Field(None, description="A person's name, for the log")
    reason: Line | None = Field(
        None, description=f"For the log, up to {MAX_TEXT_LENGTH} characters of it"
    )

    def command(self, site: Site, now: datetime) -> Command:
        """Raises ValueError where the body does not fit the site."""
        raise NotImplementedError
