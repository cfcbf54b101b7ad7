"""The pumps and tanks from some hours back to the plan's end, and what the day's energy costs."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta

import numpy as np

from connectors.times import format_duration
from scheduler_service.planning.results.wording import money
from scheduler_service.web import equipment
from scheduler_service.web.charts import Chart
from scheduler_service.web.operator.state import LOOK_BACK, Json, OperatorState, span_of
from scheduler_service.web.plan_report import predicted, pump_note, step_prices
from scheduler_service.web.timeline import Axis, Levels, PumpRow, Timeline
from tariffs.prices import Price, merge_equal

_MOST_PUMPS_IN_FULL = 16
_MOST_TANKS_IN_FULL, _TANKS_SINGLED_OUT = 12, 6


class Course:
    def __init__(self, state: OperatorState) -> None:
        self._state, self._site, self._reigns = state, state.site, state.reigns
        now = state.now
        end = state.plan.expires_at if state.plan else now + timedelta(hours=1)
        known = [since for _, since, _ in self._reigns]
        known += [datetime.fromtimestamp(times[0], UTC) for times, _ in state.levels.values()]
        self.axis = Axis(state.site, max(now - LOOK_BACK, min([now, *known])), end, now)

    def timeline(self) -> tuple[Timeline, list[str]]:
        """On a large site, pumps with nothing to show have no row. Their labels come second."""
        rows, idle = [], []
        for name in self._site.pumps:
            row, pump = self._pump_row(name), self._state.status["pumps"][name]
            is_idle = not (any(row.spans.values()) or pump["advised"] or pump["measured"])
            if is_idle and self._state.plan and len(self._site.pumps) > _MOST_PUMPS_IN_FULL:
                idle.append(row.name)
            else:
                rows.append(row)
        return self.axis.timeline([*rows, *self._valve_rows()]), idle

    def tanks(self) -> tuple[list[Chart], list[Chart]]:
        """On a large site, the few that come nearest their minimum, and then the others."""
        names = list(self._site.tanks)
        first = set(names)
        if len(names) > _MOST_TANKS_IN_FULL:
            first = set(sorted(names, key=self._least_share)[:_TANKS_SINGLED_OUT])
        return (
            [self._tank(name) for name in names if name in first],
            [self._tank(name) for name in names if name not in first],
        )

    def today(self) -> Json | None:
        """The energy cost of the local day, from whichever plan was in force in each part of it."""
        now, zone = self._state.now, self._site.zone
        day = now.astimezone(zone).date()
        first, last = (
            datetime.combine(day + timedelta(n), time(), zone).astimezone(UTC) for n in (0, 1)
        )
        covered = [
            (max(a, first), min(b, last)) for _, a, b in self._reigns if a < last and b > first
        ]
        if not covered:
            return None
        lacking = last - first - sum((end - start for start, end in covered), timedelta())
        return {
            "cost": money(self._energy_cost(first, last), self._site.currency),
            "so_far": money(self._energy_cost(first, now), self._site.currency),
            "lacking": format_duration(60 * (lacking.total_seconds() // 60))
            if lacking > timedelta(minutes=5)
            else "",
        }

    def _least_share(self, tank: str) -> float:
        """Its lowest level from now on, as a share of its band. A level in doubt counts as empty."""
        state, band = self._state, self._site.tanks[tank]
        gauge = state.status["tanks"][tank]
        if gauge["level_m"] is None or gauge["doubt"]:
            return 0.0
        levels_m = [gauge["level_m"]]
        if state.plan and tank in state.plan.tanks:
            course = zip(*predicted(state.plan, tank), strict=True)
            levels_m += [level_m for time_s, level_m in course if time_s > state.now.timestamp()]
        return float(min(levels_m) - band.min_level_m) / (band.max_level_m - band.min_level_m or 1)

    def _tank(self, name: str) -> Chart:
        lines: list[tuple[str, Levels]] = []
        for plan, since, until in self._reigns:
            if name in plan.tanks and until > self.axis.start:
                times_s, levels_m = predicted(plan, name)
                first_s, last_s = max(since, self.axis.start).timestamp(), until.timestamp()
                shown_s = [first_s, *(t for t in times_s if first_s < t < last_s), last_s]
                lines.append(("after", (shown_s, np.interp(shown_s, times_s, levels_m).tolist())))
        lines.append(("measured", self._state.levels.get(name, ([], []))))
        gauge = self._state.status["tanks"][name]
        remark = "no usable level"
        if gauge["level_m"] is not None:
            shown = gauge["level_m"] / self._site.network.units.m_per_length
            remark = f"{shown:.2f} now{' (estimated)' if gauge['doubt'] else ''}"
        return self.axis.tank_chart(name, lines, remark)

    def _pump_row(self, name: str) -> PumpRow:
        state, planned = self._state, self._state.plan and self._state.plan.pumps.get(name)
        status = state.status["pumps"][name]
        spans = {
            "ran": state.ran.get(name, []),
            "planned": [(max(r.start, state.now), r.end) for r in planned.runs if r.end > state.now]
            if planned
            else [],
            "out": [span_of(outage) for outage in status["outages"]],
            "forced": [span_of(each) for each in self._overrides("pump", name)],
        }
        note = pump_note(planned) if planned else ""
        for each in self._overrides("pump", name):
            note = f"forced {each['value']}" if each["active"] else note
        if state.outage_now(status):
            note = "out of service"
        prices = [price for price, _ in self._steps(name, self.axis.start, self.axis.end)]
        bars = (
            equipment.speed_bars(state.plan, planned, state.now) if state.plan and planned else []
        )
        return PumpRow(self._site.link_label(name), merge_equal(prices), spans, note, bars)

    def _valve_rows(self) -> Iterator[PumpRow]:
        state = self._state
        planned = equipment.valve_rows(self._site, state.plan, state.now) if state.plan else {}
        for name, row in planned.items():
            status = state.status["valves"].get(name, {"outages": []})
            spans = {
                "out": [span_of(outage) for outage in status["outages"]],
                "forced": [span_of(each) for each in self._overrides("valve", name)],
            }
            note = "out of service" if state.outage_now(status) else row.note
            yield replace(row, spans=spans, note=note)

    def _overrides(self, kind: str, link: str) -> list[Json]:
        overrides = self._state.status["overrides"]
        return [o for o in overrides if (o["kind"], o["target"]) == (kind, link)]

    def _steps(self, pump: str, start: datetime, end: datetime) -> Iterator[tuple[Price, float]]:
        """Each step's price and kW, cut to the span and to its plan's time in force."""
        for plan, since, until in self._reigns:
            if (planned := plan.pumps.get(pump)) and since < end and until > start:
                for price, kw in zip(step_prices(plan, planned), planned.power_kw, strict=False):
                    first, last = max(price.start, since, start), min(price.end, until, end)
                    if first < last:
                        yield Price(first, last, price.per_kwh), kw

    def _energy_cost(self, start: datetime, end: datetime) -> float:
        steps = (step for pump in self._site.pumps for step in self._steps(pump, start, end))
        return sum(kw * p.per_kwh * (p.end - p.start).total_seconds() / 3600 for p, kw in steps)
