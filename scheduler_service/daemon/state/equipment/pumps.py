"""When each pump started and stopped: as measured, or else as advised."""

import math
from datetime import UTC, datetime, timedelta

from connectors.times import DAY_S
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.hydraulics.editing.controls import Run
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import PumpHistory, Site

_ON_TIME = timedelta(minutes=5)
_LONG_AGO = datetime(2000, 1, 1, tzinfo=UTC)

Switch = tuple[datetime, bool]


class PumpLog:
    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[dict[str, list[Switch]]] = Fact(
            writer, "switches", dict[str, list[Switch]], {}
        )
        self._switches = self._stored.value
        self._readings: dict[str, Reading] = {}
        self._confirmed_at: dict[str, datetime] = {}

    def reconcile(self, site: Site) -> None:
        """Forget pumps that the model no longer has."""
        for pump in self._switches.keys() - site.pumps.keys():
            del self._switches[pump]
            self._readings.pop(pump, None)
            self._stored.save()

    def note(self, reading: Reading, plan: Plan | None) -> None:
        pump, latest = reading.element, self._readings.get(reading.element)
        if latest is not None and reading.time < latest.time:
            return
        self._readings[pump] = reading
        if reading.fault is None:
            # How long a pump has been as it is first seen is unknown, and no start is counted.
            time = reading.time if pump in self._switches else _LONG_AGO
            self._switch(pump, _on_schedule(plan, pump, time), bool(reading.value))

    def confirm(self, pump: str, time: datetime) -> None:
        self._confirmed_at[pump] = time

    def assume(self, pump: str, running: bool, plan: Plan | None, now: datetime) -> None:
        """Take it that a pump without telemetry does as it is advised now."""
        self._switch(pump, _on_schedule(plan, pump, now), running)

    def assume_plan(self, pump: str, plan: Plan, since: datetime, now: datetime) -> None:
        """Take it that such a pump made the plan's switches that fell between two ticks."""
        last = self._switches[pump][-1][0] if self._switches.get(pump) else since
        for run in plan.pumps[pump].runs:
            for time, running in ((run.start, True), (run.end, False)):
                if max(since, last) < time < min(now - _ON_TIME, plan.expires_at):
                    self._switch(pump, time, running)

    def ran_since(self, moment: datetime) -> set[str]:
        return {
            pump
            for pump, switches in self._switches.items()
            if switches and (switches[-1][1] or switches[-1][0] > moment)
        }

    def measured(self, pump: str, now: datetime, stale_after_s: float) -> bool | None:
        reading = self._readings.get(pump)
        if reading is None or reading.fault:
            return None
        heard_at = max(reading.time, self._confirmed_at.get(pump, reading.time))
        return bool(reading.value) if (now - heard_at).total_seconds() <= stale_after_s else None

    def histories(self, moment: datetime) -> dict[str, PumpHistory]:
        """Each pump as it was just before `moment`."""
        histories = {}
        for pump, switches in self._switches.items():
            past = [((moment - time).total_seconds(), on) for time, on in switches if time < moment]
            ago_s, running = past[-1] if past else (math.inf, False)
            starts_s = tuple(ago_s for ago_s, on in past if on and ago_s < DAY_S)
            histories[pump] = PumpHistory(running, ago_s, starts_s)
        return histories

    def switches(self) -> dict[str, tuple[Switch, ...]]:
        return {pump: tuple(each) for pump, each in self._switches.items()}

    def runs(self, pump: str, start: datetime, length_s: int) -> list[Run]:
        """In seconds from `start`."""
        switches = self._switches.get(pump, [])
        times_s = [min(max(round((t - start).total_seconds()), 0), length_s) for t, _ in switches]
        spans = zip(switches, times_s, [*times_s[1:], length_s], strict=False)
        return [
            (since_s, until_s) for (_, on), since_s, until_s in spans if on and since_s < until_s
        ]

    def forget_after(self, now: datetime) -> None:
        """After the clock is set back. The switches still count, as if they had just happened."""
        self._readings = {pump: r for pump, r in self._readings.items() if r.time <= now}
        self._confirmed_at.clear()
        for switches in self._switches.values():
            switches[:] = [(min(time, now), running) for time, running in switches]

    def _switch(self, pump: str, time: datetime, running: bool) -> None:
        switches = self._switches.setdefault(pump, [])
        if switches and switches[-1][1] == running:
            return
        if switches:
            time = max(time, switches[-1][0])
        switches.append((time if switches or running else _LONG_AGO, running))
        while len(switches) > 1 and switches[1][0] < time - timedelta(days=2):
            del switches[0]
        self._stored.save()


def _on_schedule(plan: Plan | None, pump: str, time: datetime) -> datetime:
    """A switch just after its planned time counts as on time, or every run would owe a step."""
    runs = plan.pumps[pump].runs if plan and pump in plan.pumps else []
    edges = (edge for run in runs for edge in (run.start, run.end))
    return next((edge for edge in edges if edge <= time <= edge + _ON_TIME), time)
