"""The operator page."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta

import numpy as np

from connectors.errors import list_some, sentence
from connectors.times import format_duration
from scheduler_service.calibration.result import Calibration
from scheduler_service.calibration.wording import (
    error_rows,
    level_rows,
    pump_notes,
    pump_rows,
    sensor_rows,
)
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.results.equipment_wording import spells, state_words
from scheduler_service.planning.results.wording import costs, money
from scheduler_service.web import equipment, equipment_status
from scheduler_service.web.charts import Chart
from scheduler_service.web.operator_state import LOOK_BACK, Json, OperatorState
from scheduler_service.web.pages import render
from scheduler_service.web.plan_report import predicted, pump_note, step_prices
from scheduler_service.web.timeline import Axis, Levels, PumpRow, Span
from tariffs.prices import Price, merge_equal

_HEADLINES = {
    "ok": "All is well",
    "degraded": "Needs attention",
    "waiting": "Waiting for a first plan",
}
_SOURCES = {
    "incoming": "arrives over MQTT",
    "history": "is made from the demand history",
    "patterns": "is the model's patterns",
}
_NEXT_SWITCHES, _PLANS_LISTED, _INPUTS_LISTED = 4, 30, 500


def operator_page(state: OperatorState) -> str:
    page, status, plan = _Page(state), state.status, state.plan
    fit = state.calibration and state.calibration["result"]
    fit = Calibration.model_validate(fit) if fit else None
    rows = [page.pump_row(name) for name in state.site.pumps]
    rows += page.valve_rows()
    return render(
        "operator.html",
        site=state.site,
        now=state.now.astimezone(state.site.zone),
        status=status,
        condition=state.condition,
        headline=_HEADLINES[state.condition],
        reasons=[sentence(reason) for reason in state.reasons],
        plan=plan,
        running=page.running(),
        switches=page.next_switches(),
        today=page.today(),
        costs=list(costs(plan)) if plan else [],
        timeline=page.axis.timeline(rows),
        drives=equipment_status.drive_table(state),
        valves=equipment_status.valve_table(state),
        sources=equipment_status.source_table(state),
        planned_valves=equipment.valve_table(page.axis, plan) if plan else [],
        planned_sources=equipment.source_table(state.site, plan) if plan else [],
        tanks=[page.tank(name) for name in state.site.tanks],
        inputs=page.input_rows(),
        doubtful_inputs=sum(each["quality"] != "good" for each in state.inputs),
        forecast=_forecast_words(state),
        events=[["Time", "Event"], *([page.when(e["time"]), e["message"]] for e in state.events)],
        plans=page.plan_rows(),
        calibration=state.calibration,
        calibrated_at=state.calibration and page.when(state.calibration["time"]),
        fit=[rows(state.site, fit) for rows in (level_rows, error_rows, sensor_rows)]
        if fit
        else [],
        pump_health=pump_rows(state.site, fit) if fit else [],
        pump_notes=list(pump_notes(fit)) if fit else [],
    )


class _Page:
    def __init__(self, state: OperatorState) -> None:
        self._state, self._site, self._reigns = state, state.site, list(state.reigns())
        now = state.now
        end = state.plan.expires_at if state.plan else now + timedelta(hours=1)
        known = [since for _, since, _ in self._reigns]
        known += [datetime.fromtimestamp(times[0], UTC) for times, _ in state.levels.values()]
        self.axis = Axis(state.site, max(now - LOOK_BACK, min([now, *known])), end, now)

    def when(self, moment: datetime | str) -> str:
        moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
        local, today = (t.astimezone(self._site.zone) for t in (moment, self._state.now))
        days = abs((local.date() - today.date()).days)
        return local.strftime("%H:%M" if not days else "%a %H:%M" if days < 4 else "%d %b %H:%M")

    def running(self) -> Json:
        pumps = self._state.status["pumps"]
        on = [
            n
            for n, p in pumps.items()
            if (p["advised"] if p["measured"] is None else p["measured"])
        ]
        unseen = [name for name, pump in pumps.items() if pump["measured"] is None]
        is_known = any(pumps[name]["advised"] is not None for name in unseen) or len(unseen) < len(
            pumps
        )
        return {
            "count": f"{len(on)} of {len(pumps)}" if is_known else "Unknown",
            "names": list_some([self._site.link_label(name) for name in on], 14),
            "unseen": list_some([self._site.link_label(name) for name in unseen]),
        }

    def next_switches(self) -> list[tuple[str, str]]:
        state = self._state
        switches: dict[datetime, dict[str, list[str]]] = {}
        for moment, verb, link, ending in self._planned_changes(state.plan) if state.plan else ():
            if state.now < moment < self.axis.end:
                what = self._site.link_label(link) + ending
                switches.setdefault(moment, {}).setdefault(verb, []).append(what)
        return [
            (
                self.when(moment),
                "; ".join(f"{v} {list_some(n)}" for v, n in switches[moment].items()),
            )
            for moment in sorted(switches)[:_NEXT_SWITCHES]
        ]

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

    def pump_row(self, name: str) -> PumpRow:
        state, planned = self._state, self._state.plan and self._state.plan.pumps.get(name)
        outages: list[Span] = [
            (datetime.fromisoformat(window["start"]), datetime.fromisoformat(window["end"]))
            for window in state.status["pumps"][name]["outages"]
        ]
        spans = {
            "ran": state.ran.get(name, []),
            "planned": [(max(r.start, state.now), r.end) for r in planned.runs if r.end > state.now]
            if planned
            else [],
            "out": outages,
        }
        note = pump_note(planned) if planned else ""
        for outage, (start, _) in zip(state.status["pumps"][name]["outages"], outages, strict=True):
            if start <= state.now:
                note = ": ".join(filter(None, ["out of service", outage["reason"]]))
        prices = [price for price, _ in self._steps(name, self.axis.start, self.axis.end)]
        bars = (
            equipment.speed_bars(state.plan, planned, state.now) if state.plan and planned else []
        )
        return PumpRow(self._site.link_label(name), merge_equal(prices), spans, note, bars)

    def valve_rows(self) -> Iterator[PumpRow]:
        state = self._state
        planned = equipment.valve_rows(self._site, state.plan, state.now) if state.plan else {}
        for name, row in planned.items():
            outages: list[Span] = [
                (datetime.fromisoformat(window["start"]), datetime.fromisoformat(window["end"]))
                for window in state.status.get("valves", {}).get(name, {}).get("outages", ())
            ]
            is_out = any(start <= state.now for start, _ in outages)
            yield replace(
                row, spans={"out": outages}, note="out of service" if is_out else row.note
            )

    def tank(self, name: str) -> Chart:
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

    def input_rows(self) -> list[list[str]]:
        """Those in doubt come first."""
        rows = [["Input", "Value", "Age", "Quality"]]
        for each in sorted(self._state.inputs, key=lambda e: e["quality"] == "good")[
            :_INPUTS_LISTED
        ]:
            age = "" if each["age_s"] is None else format_duration(each["age_s"])
            value = "" if each["value"] is None else self._shown(each)
            quality = each["quality"] if each["quality"] == "good" else f"▲ {each['quality']}"
            rows.append([f"{each['kind']} {each['element']}", value, age, quality])
        return rows

    def plan_rows(self) -> list[list[str]]:
        state = self._state
        rows, successor = [["Plan", "Issued", "Cost", "Replaced because of"]], None
        for plan in state.plans[:_PLANS_LISTED]:
            why = (
                successor.reason or "" if successor else "(in force)" if state.plan else "(expired)"
            )
            rows.append(
                [
                    str(plan.sequence),
                    self.when(plan.issued_at),
                    money(plan.cost.total, plan.currency),
                    why,
                ]
            )
            successor = plan
        return rows

    def _planned_changes(self, plan: Plan) -> Iterator[tuple[datetime, str, str, str]]:
        """Of what is being advised: when, the verb, the link, and the words that follow its name."""
        status = self._state.status
        for name, pump in plan.pumps.items():
            if status["pumps"][name]["advised"] is None:
                continue
            speeds = {start: speed for start, _, speed in spells(plan, pump.speeds or []) if speed}
            for run in pump.runs:
                speed = speeds.pop(run.start, None)
                yield run.start, "start", name, f" at {speed:.0%}" if speed else ""
                yield run.end, "stop", name, ""
            for moment, speed in speeds.items():
                yield moment, "set", name, f" to {speed:.0%}"
        for name, valve in plan.valves.items():
            if status.get("valves", {}).get(name, {}).get("advised") is None:
                continue
            for moment, _, state in spells(plan, valve.states):
                if isinstance(state, str):
                    yield moment, "open" if state == "open" else "close", name, ""
                else:
                    yield moment, "set", name, f" to {state_words(state)}"

    def _shown(self, reading: Json) -> str:
        units, value = self._site.network.units, reading["value"]
        match reading["kind"]:
            case "level":
                return units.show_length(value)
            case "pressure":
                return units.show_pressure(value)
            case "flow":
                return f"{value / 1000 / units.m3s_per_flow:,.1f} {units.flow}"
            case "pump":
                return "on" if value else "off"
            case "speed":
                return f"{value:.0%}"
            case "valve":
                valve = self._state.status.get("valves", {}).get(reading["element"], {})
                return state_words(valve.get("measured") or value)
        return f"{value:,.1f} kW"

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


def _forecast_words(state: OperatorState) -> str:
    forecast, units = state.status["forecast"], state.site.network.units
    words = f"The demand forecast {_SOURCES[forecast['source']]}."
    if forecast["error_percent"] is not None:
        mae = f"{forecast['mae_lps'] / 1000 / units.m3s_per_flow:,.1f} {units.flow}"
        words += f" Its mean error is {mae}, and over six hours it seldom errs by more than "
        words += f"{forecast['error_percent']:g}%."
    return words
