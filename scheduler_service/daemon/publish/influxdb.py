"""Record in InfluxDB, through an outbox in the store that waits out an outage."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

from connectors.influx import Influx, InfluxError, line
from scheduler_service.daemon.control.reporting.advice import Advice, ValveAdvice
from scheduler_service.daemon.control.reporting.publisher import Json, Publisher
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.publish.calibration_points import calibration_points
from scheduler_service.daemon.state.tanks.water_balance import predicted_level_m
from scheduler_service.daemon.storage.store import Store, StoreError
from scheduler_service.hydraulics.solving.simulation import valve_number
from scheduler_service.planning.plan import Plan

log = logging.getLogger(__name__)

_GRID_S = 300  # plans are sampled on one grid, so that each overwrites the one before
_RETRY_S = (0.5, 30.0)
_MOST_UNSTORED = 100_000
_MILLISECOND = timedelta(milliseconds=1)


class InfluxPublisher(Publisher):
    def __init__(
        self,
        influx: Influx,
        site: str,
        store: Store,
        most_points: int,
        clock: Callable[[], datetime],
    ) -> None:
        self._influx, self._site, self._store = influx, site, store
        self._most_points, self._clock = most_points, clock
        self._lines: list[str] = []
        self._sender = ThreadPoolExecutor(1, "influx")
        self._sending: tuple[int, Future[None]] | None = None
        self._pause_s, self._next_try = _RETRY_S[0], 0.0
        self._last_stamp = datetime.min.replace(tzinfo=UTC)
        self.problem: str | None = None
        self.dropped_points = 0

    def readings(self, readings: Sequence[Reading], plan: Plan | None) -> None:
        for reading in readings:
            if reading.fault is not None:
                continue
            time_, name = reading.time, reading.element
            self._add(
                "reading", {"kind": reading.kind, "element": name}, {"value": reading.value}, time_
            )
            if reading.kind == "level" and plan and plan.start <= time_ and name in plan.tanks:
                fields = {
                    "measured_m": reading.value,
                    "predicted_m": predicted_level_m(plan, name, time_),
                }
                self._add("tank_level", {"tank": name}, fields, time_)

    def plan(self, plan: Plan | None) -> None:
        if plan is None:
            return
        totals = {"sequence": plan.sequence, "cost": plan.cost.total, "energy_kwh": plan.energy_kwh}
        saving = plan.baseline.saving if plan.baseline else None
        issued_at = _numbered(plan.issued_at, plan.sequence)
        self._add(
            "plan",
            {},
            {**totals, "feasible": plan.feasible, "saving": saving, "reason": plan.reason},
            issued_at,
        )
        for moment in _grid(plan):
            step = int((moment - plan.start).total_seconds() // plan.step_s)
            for name, pump in plan.pumps.items():
                fields = {
                    "running": pump.is_running(moment),
                    "price_per_kwh": pump.price_per_kwh[step],
                }
                if pump.speeds:
                    fields["speed"] = pump.speeds[step]
                    fields["flow_lps"] = pump.flow_lps[step]
                    fields["discharge_pressure_m"] = pump.discharge_pressure_m[step]
                self._add("planned_pump", {"pump": name}, fields, moment)
            for name, valve in plan.valves.items():
                state = {"state": valve_number(valve.states[step])}
                self._add("planned_valve", {"valve": name}, state, moment)
            for name, source in plan.sources.items():
                flow = {"flow_lps": source.flow_lps[step]}
                self._add("planned_source", {"source": name}, flow, moment)
            for name in plan.tanks:
                level = {"level_m": predicted_level_m(plan, name, moment)}
                self._add("planned_level", {"tank": name}, level, moment)
        for name, pump in plan.pumps.items():
            share = {"cost": pump.cost, "energy_kwh": pump.energy_kwh}
            self._add("pump_cost", {"pump": name}, share, issued_at)

    def advice(self, pump: str, advice: Advice) -> None:
        if advice.has_range:
            fields = {
                "advised": advice.running is not None,
                "speed": None if advice.running is None else advice.speed,
                "flow_lps": advice.flow_lps,
                "discharge_pressure_m": advice.discharge_pressure_m,
            }
            self._add("advised_speed", {"pump": pump}, fields, self._new_stamp())

    def valve_advice(self, valve: str, advice: ValveAdvice) -> None:
        state = None if advice.state is None else valve_number(advice.state)
        fields = {"advised": state is not None, "state": state}
        self._add("advised_valve", {"valve": valve}, fields, self._new_stamp())

    def source_use(self, source: str, counts: Json) -> None:
        self._add("source_use", {"source": source}, counts, self._clock())

    def status(self, status: Json) -> None:
        fields = {"state": status["state"], "reasons": "; ".join(status["reasons"])}
        self._add("status", {}, fields, self._new_stamp())

    def calibration(self, document: Json) -> None:
        moment = _numbered(datetime.fromisoformat(document["time"]), document["model_version"])
        for name, tags, fields in calibration_points(document):
            self._add(name, tags, fields, moment)

    def event(self, event: Json) -> None:
        fields = {"message": event["message"]}
        self._add("event", {"event": event["event"]}, fields, self._new_stamp())

    def step(self) -> None:
        try:
            self._save()
            if self._sending is not None and self._sending[1].done():
                self._finish(*self._sending)
            if (
                self._sending is None
                and self._store.outbox_points
                and time.monotonic() >= self._next_try
            ):
                last, lines = self._store.peek_outbox()
                self._sending = last, self._sender.submit(self._influx.write, lines)
        except StoreError:  # the controller reports it; points wait here meanwhile
            self.dropped_points += len(self._lines[:-_MOST_UNSTORED])
            del self._lines[:-_MOST_UNSTORED]

    def close(self) -> None:
        """What is unsent stays in the outbox. Sending a point twice only overwrites it."""
        self._next_try = float("inf")
        self.step()
        self._sender.shutdown(wait=False, cancel_futures=True)
        self._influx.close()

    def _add(
        self,
        name: str,
        tags: Mapping[str, str],
        fields: Mapping[str, float | str | None],
        time_: datetime,
    ) -> None:
        if text := line(name, {"site": self._site, **tags}, fields, time_):
            self._lines.append(text)

    def _new_stamp(self) -> datetime:
        """Now, but never the last stamp again: a point overwrites another of the same time."""
        now, free = self._clock(), self._last_stamp + _MILLISECOND
        self._last_stamp = free if timedelta(0) < free - now < timedelta(seconds=1) else now
        return self._last_stamp

    def _save(self) -> None:
        if self._lines:
            self.dropped_points += self._store.add_to_outbox(self._lines, self._most_points)
            self._lines = []

    def _finish(self, last: int, sent: Future[None]) -> None:
        self._sending, problem = None, None
        try:
            sent.result()
        except InfluxError as error:
            if error.is_final:
                log.error("InfluxDB %s. Those points are not sent again.", error)
            else:
                problem = str(error)
        if problem is None:
            self._store.clear_outbox(last)
        elif problem != self.problem:
            log.warning("InfluxDB %s. Points wait in the outbox.", problem)
        self._pause_s = _RETRY_S[0] if problem is None else min(2 * self._pause_s, _RETRY_S[1])
        self._next_try = max(self._next_try, time.monotonic() + (self._pause_s if problem else 0))
        self.problem = problem


def _numbered(second: datetime, number: int) -> datetime:
    """Two documents of one second stay apart, and one announced again overwrites only itself."""
    return second + number % 1000 * _MILLISECOND


def _grid(plan: Plan) -> Iterator[datetime]:
    moment = datetime.fromtimestamp(-(-plan.start.timestamp() // _GRID_S) * _GRID_S, UTC)
    while moment < plan.expires_at:
        yield moment
        moment += timedelta(seconds=_GRID_S)
