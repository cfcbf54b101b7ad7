"""What each pump and valve should do now."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from connectors.times import format_utc
from scheduler_service.planning.plan import ValveState

# What a PLC's integers are multiplied by.
_SPEED_SCALE, _FLOW_SCALE, _PRESSURE_SCALE, _SETTING_SCALE = 1000, 10, 10, 100
_VALVE_CODES: dict[ValveState | None, int] = {None: -1, "closed": 0, "open": 1}
_AT_A_SETTING = 2


@dataclass(frozen=True)
class Advice:
    running: bool | None  # None: there is no advice, and the pump's own controls decide
    speed: float  # with a range, the speed wanted now, and 0 while it is to be stopped
    next_switch: datetime | None
    sequence: int
    expires_at: datetime
    has_range: bool = False
    flow_lps: float | None = None  # expected of a running pump with a range, where it is known
    discharge_pressure_m: float | None = None

    def to_json(self) -> dict[str, Any]:
        expected = {"flow_lps": self.flow_lps, "discharge_pressure_m": self.discharge_pressure_m}
        return {
            "state": None if self.running is None else int(self.running),
            "speed": self.speed,
            **(expected if self.has_range else {}),
            "next_switch": self.next_switch and format_utc(self.next_switch),
            "sequence": self.sequence,
            "expires_at": format_utc(self.expires_at),
        }

    def to_numbers(self) -> dict[str, int]:
        """For a PLC: `run` is -1 where there is no advice, and times are seconds since 1970."""
        set_points = {
            "speed": -1 if self.running is None else _scaled(self.speed, _SPEED_SCALE),
            "flow": _scaled(self.flow_lps, _FLOW_SCALE),
            "pressure": _scaled(self.discharge_pressure_m, _PRESSURE_SCALE),
        }
        return {
            **(set_points if self.has_range else {}),  # first, so that a start finds its speed
            "run": -1 if self.running is None else int(self.running),
            "next_switch": int(self.next_switch.timestamp()) if self.next_switch else 0,
            "sequence": self.sequence,
            "expires_at": int(self.expires_at.timestamp()),
        }

    def needs_renewing(self, fresh: "Advice", now: datetime) -> bool:
        if replace(self, expires_at=fresh.expires_at) != fresh:
            return True
        return fresh.running is not None and _is_half_gone(self.expires_at, fresh.expires_at, now)


@dataclass(frozen=True)
class ValveAdvice:
    state: ValveState | None  # None: there is no advice, and the valve's own controls decide
    next_switch: datetime | None
    sequence: int
    expires_at: datetime
    next_state: ValveState | None = None  # from `next_switch` on

    @property
    def code(self) -> int:
        """-1 for no advice, 0 for closed, 1 for open, and 2 for a setting."""
        return _VALVE_CODES.get(self.state, _AT_A_SETTING)

    @property
    def setting(self) -> float | None:
        return None if isinstance(self.state, str) else self.state

    def to_json(self) -> dict[str, Any]:
        return {
            "state": self.state,
            "next_switch": self.next_switch and format_utc(self.next_switch),
            "next_state": self.next_state,
            "sequence": self.sequence,
            "expires_at": format_utc(self.expires_at),
        }

    def to_numbers(self) -> dict[str, int]:
        """For a PLC. Times are seconds since 1970."""
        return {
            "setting": _scaled(self.setting, _SETTING_SCALE),
            "state": self.code,
            "next_switch": int(self.next_switch.timestamp()) if self.next_switch else 0,
            "sequence": self.sequence,
            "expires_at": int(self.expires_at.timestamp()),
        }

    def needs_renewing(self, fresh: "ValveAdvice", now: datetime) -> bool:
        if replace(self, expires_at=fresh.expires_at) != fresh:
            return True
        return fresh.state is not None and _is_half_gone(self.expires_at, fresh.expires_at, now)


def no_advice(sequence: int, now: datetime, has_range: bool = False) -> Advice:
    return Advice(None, 0.0, None, sequence, now, has_range)


def no_valve_advice(sequence: int, now: datetime) -> ValveAdvice:
    return ValveAdvice(None, None, sequence, now)


def _is_half_gone(expires_at: datetime, could_expire_at: datetime, now: datetime) -> bool:
    return could_expire_at - now > 2 * (expires_at - now)


def _scaled(value: float | None, scale: int) -> int:
    """-1 stands for no value, so no value is given as less than 0."""
    return -1 if value is None else max(0, round(value * scale))
