"""What each pump should do now."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from connectors.times import format_utc


@dataclass(frozen=True)
class Advice:
    running: bool | None  # None: there is no advice, and the pump's own controls decide
    speed: float
    next_switch: datetime | None
    sequence: int
    expires_at: datetime

    def to_json(self) -> dict[str, Any]:
        return {
            "state": None if self.running is None else int(self.running),
            "speed": self.speed,
            "next_switch": self.next_switch and format_utc(self.next_switch),
            "sequence": self.sequence,
            "expires_at": format_utc(self.expires_at),
        }

    def to_numbers(self) -> dict[str, int]:
        """For a PLC: `run` is -1 where there is no advice, and times are seconds since 1970."""
        return {
            "run": -1 if self.running is None else int(self.running),
            "next_switch": int(self.next_switch.timestamp()) if self.next_switch else 0,
            "sequence": self.sequence,
            "expires_at": int(self.expires_at.timestamp()),
        }

    def needs_renewing(self, fresh: "Advice", now: datetime) -> bool:
        terms = [(a.running, a.speed, a.next_switch, a.sequence) for a in (self, fresh)]
        half_gone = fresh.running is not None and fresh.expires_at - now > 2 * (
            self.expires_at - now
        )
        return terms[0] != terms[1] or half_gone


def no_advice(sequence: int, now: datetime) -> Advice:
    return Advice(None, 0.0, None, sequence, now)
