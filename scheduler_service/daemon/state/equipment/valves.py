"""How the valves stand that tank levels switch, and the recent levels which show that."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from scheduler_service.daemon.state.equipment.drives import Drives
from scheduler_service.daemon.state.equipment.pumps import PumpLog
from scheduler_service.daemon.state.equipment.scheduled_valves import ScheduledValves
from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.hydraulics.editing.controls import (
    Run,
    level_switched,
    pump_setting,
    valve_setting,
)
from scheduler_service.site.model import Site

_SAMPLE_EVERY, _RECENT = timedelta(minutes=5), timedelta(minutes=45)


@dataclass(frozen=True)
class RecentOperation:
    """What the tanks and pumps did in the last hour or so."""

    start: datetime
    length_s: int
    levels_then_m: Mapping[str, float]
    levels_now_m: Mapping[str, float]
    runs: Mapping[str, Sequence[Run]]  # of the scheduled pumps
    # Of drives and valves, where it is known: as [STATUS] spells it, by the second from which it held.
    settings: Mapping[str, Mapping[int, str]] = field(default_factory=dict)


class Valves:
    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[dict[str, str]] = Fact(writer, "link_states", dict[str, str], {})
        self._samples: deque[tuple[datetime, dict[str, float]]] = deque(maxlen=12)

    @property
    def states(self) -> dict[str, str]:
        """The latest estimate, as [STATUS] spells it."""
        return self._stored.value

    def reconcile(self, site: Site) -> None:
        switched = level_switched(site.network)
        self._stored.set(
            {
                link: state
                for link, state in self.states.items()
                if link in switched
                and (state in ("OPEN", "CLOSED") or link not in site.network.pipes)
            }
        )

    def note_estimate(self, states: dict[str, str]) -> None:
        self._stored.set(states)

    def note_levels(self, estimates: Mapping[str, Estimate], now: datetime) -> None:
        is_due = not self._samples or abs(now - self._samples[-1][0]) >= _SAMPLE_EVERY
        if is_due and not any(estimate.doubt for estimate in estimates.values()):
            self._samples.append((now, {name: e.level_m or 0.0 for name, e in estimates.items()}))

    def recent(
        self, site: Site, pumps: PumpLog, drives: Drives, valves: ScheduledValves, now: datetime
    ) -> RecentOperation | None:
        samples = [
            (time, levels_m)
            for time, levels_m in self._samples
            if timedelta() <= now - time <= _RECENT and levels_m.keys() == site.tanks.keys()
        ]
        if len(samples) < 3:
            return None
        (start, then_m), (end, now_m) = samples[0], samples[-1]
        length_s = round((end - start).total_seconds())
        runs = {pump: pumps.runs(pump, start, length_s) for pump in site.scheduled_pumps}
        settings = {
            pump: {at_s: pump_setting(float(speed)) for at_s, speed in speeds.items()}
            for pump in runs
            # Without its speed while it ran, a pump is replayed at the top of its range.
            if any((speeds := drives.log.since(pump, start, length_s)).values())
        }
        settings |= {
            valve: {at_s: valve_setting(state) for at_s, state in states.items()}
            for valve in valves.known
            if (states := valves.log.since(valve, start, length_s))
        }
        runs = {pump: spans for pump, spans in runs.items() if pump not in settings}
        return RecentOperation(
            start.replace(microsecond=0), length_s, then_m, now_m, runs, settings
        )
