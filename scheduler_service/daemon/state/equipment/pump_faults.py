"""Pumps that do not follow their advice."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.site.model import Site, Window

_TRY_EVERY, _LONGEST_TRY = timedelta(hours=2), timedelta(minutes=30)


@dataclass(frozen=True)
class PumpFault:
    running: bool  # it runs against its advice; otherwise it is dead
    since: datetime  # for one that runs: when that was last found


class PumpFaults:
    """A dead pump stays so until it is seen to run, or an operator returns it to service."""

    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[dict[str, PumpFault]] = Fact(
            writer, "pump_faults", dict[str, PumpFault], {}
        )
        self._differing_since: dict[str, tuple[bool, datetime]] = {}

    @property
    def by_pump(self) -> dict[str, PumpFault]:
        return self._stored.value

    def reconcile(self, site: Site) -> None:
        scheduled = [] if site.service.shadow else site.scheduled_pumps
        self._stored.set({pump: f for pump, f in self.by_pump.items() if pump in scheduled})

    def is_dead(self, pump: str) -> bool:
        return pump in self.by_pump and not self.by_pump[pump].running

    def is_due_a_try(self, site: Site, pump: str, now: datetime) -> bool:
        """A pump that has been reset starts only if it is asked to."""
        lasts = min(timedelta(seconds=site.service.follow_within_s), _LONGEST_TRY)
        return (
            self.is_dead(pump)
            and (now - self.by_pump[pump].since) % _TRY_EVERY >= _TRY_EVERY - lasts
        )

    def running_window(self, site: Site, pump: str) -> Window:
        """Such a pump is most often held by the level backstop, which soon lets go."""
        since = self.by_pump[pump].since
        return Window(since, since + timedelta(seconds=site.planning.step_s / 2))

    def clear(self, pump: str) -> None:
        self._stored.set({name: fault for name, fault in self.by_pump.items() if name != pump})

    def watch(
        self, site: Site, pump: str, advised: bool | None, measured: bool | None, now: datetime
    ) -> bool:
        """True when the plan must change: the pump has just failed, or a dead one runs again."""
        fault = self.by_pump.get(pump)
        if fault is not None and not fault.running:
            if measured:
                self.clear(pump)
            return bool(measured)
        if fault is not None:
            held_until = self.running_window(site, pump).end
            is_wanted = advised and now > held_until + timedelta(seconds=site.planning.step_s)
            if measured is False or advised is None or is_wanted:
                self.clear(pump)
            elif now < held_until:
                return False
        if measured is None or advised is None or measured == advised:
            self._differing_since.pop(pump, None)
            return False
        if self._differing_since.get(pump, (None,))[0] != measured:
            self._differing_since[pump] = measured, now
        if (now - self._differing_since[pump][1]).total_seconds() < site.service.follow_within_s:
            return False
        del self._differing_since[pump]
        self._stored.set(self.by_pump | {pump: PumpFault(measured, now)})
        return True

    def forget_after(self, now: datetime) -> None:
        self._differing_since.clear()
        self._stored.set({p: replace(f, since=min(f.since, now)) for p, f in self.by_pump.items()})
