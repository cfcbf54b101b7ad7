"""Which limits on sources, valves, speeds, flows and turnover a run of the plant broke."""

from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta

import numpy as np
from numpy.typing import NDArray

from connectors.times import DAY_S, HOUR_S
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.sources import (
    FLOW_TOLERANCE_M3S,
    SourceLimits,
    changing_steps,
    outflow_m3s,
)
from scheduler_service.simulation.plant.operation import Setting
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.scoring.result import LimitBreach
from scheduler_service.site.model import Site

_VOLUME_SLACK_M3 = 0.5  # what would be written as none


class EquipmentAudit:
    def __init__(self, site: Site, plant: Plant) -> None:
        self._site, self._plant, self._run = site, plant, plant.history
        self._end_s, self._show = int(self._run.time_s[-1]), site.network.units.show_flow
        outflows_m3s = dict(zip(site.network.reservoirs, outflow_m3s(self._run).T, strict=True))
        self._flows_m3s = {name: outflows_m3s[name] for name in site.sources}
        self.speed_changes = {
            name: plant.operation.speed_changes(name)
            for name in site.scheduled_pumps
            if site.pumps[name].speed_range
        }
        self.switches = {name: plant.operation.switches(name) for name in site.scheduled_valves}

    def source_volumes_m3(self) -> dict[str, float]:
        return {n: round(float(self._run.integrate(f)), 1) for n, f in self._flows_m3s.items()}

    def turnovers(self) -> dict[str, Floats]:
        """The share of each tank's full volume that flowed out in each whole 24 hours of the run."""
        edges_s = range(0, self._end_s + 1, DAY_S)
        tanks = zip(
            self._plant.truth.network.tanks.values(), self._run.tank_inflow_m3s.T, strict=True
        )
        return {
            tank.id: self._volumes_m3((-inflow_m3s).clip(0), edges_s) / full_m3
            for tank, inflow_m3s in tanks
            if len(edges_s) > 1 and (full_m3 := tank.volume_m3(tank.top_m)) > 0
        }

    def breaches(self) -> Iterator[LimitBreach]:
        site = self._site
        for name in site.sources:
            yield from self._licences(name)
            yield from self._source_flows(name)
            yield from self._steadiness(name)
        for name, switches in self.switches.items():
            what, most = f"Valve {site.link_label(name)} switched", site.valves[name].max_switches
            yield from _too_often("max_switches", name, what, switches, most)
        for name in site.scheduled_pumps:
            if speeds := site.pumps[name].speed_range:
                what, changes = (
                    f"Pump {site.link_label(name)} changed speed",
                    self.speed_changes[name],
                )
                yield from _too_often("max_speed_changes", name, what, changes, speeds.max_changes)
            yield from self._flow_window(name)
        yield from self._turnover()

    def _licences(self, name: str) -> Iterator[LimitBreach]:
        """What the site says was drawn before the start counts towards the first day and year."""
        source, zone = self._site.sources[name], self._site.zone
        renewals = [source.licence_year(self._plant.start, zone)[1]]
        renewals.append(source.licence_year(renewals[0], zone)[1])
        for limit, period, most_m3, drawn_m3, edges_s in (
            ("max_m3_per_day", "day", source.max_m3_per_day, source.use.today_m3, self._days_s()),
            (
                "max_m3_per_year",
                "year",
                source.max_m3_per_year,
                source.use.this_year_m3,
                self._edges_s(renewals),
            ),
        ):
            if most_m3 is None:
                continue
            over_m3 = self._volumes_m3(self._flows_m3s[name], edges_s) - most_m3
            over_m3[0] += min(drawn_m3, most_m3)
            if count := int((over_m3 > _VOLUME_SLACK_M3).sum()):
                text = (
                    f"Source {self._site.node_label(name)} gave up to {over_m3.max():,.0f} m³ more "
                    f"than its {limit} of {most_m3:,.0f}, in {_count(count, period)}."
                )
                yield _breach(limit, name, over_m3.max(), "m3", text)

    def _source_flows(self, name: str) -> Iterator[LimitBreach]:
        source = self._site.sources[name]
        for key, side, sign, bound_m3s in (
            ("min_flow", "less", -1, source.min_flow_m3s),
            ("max_flow", "more", 1, source.max_flow_m3s),
        ):
            if bound_m3s is not None:
                outside = sign * (self._flows_m3s[name] - bound_m3s) > FLOW_TOLERANCE_M3S
                text = f"Source {self._site.node_label(name)} gave {side} than its {key} of "
                text += self._show(bound_m3s)
                yield from self._lasting(f"source_{key}", name, outside, text)

    def _steadiness(self, name: str) -> Iterator[LimitBreach]:
        """Judged on the mean flow in each planning step, as a plan is."""
        source, step_s = self._site.sources[name], self._site.planning.step_s
        first_s = -round(self._plant.start.timestamp() - self._midnight(0).timestamp()) % step_s
        edges_s = np.arange(first_s, self._end_s + 1, step_s)
        if len(edges_s) < 3:
            return
        means_m3s = self._volumes_m3(self._flows_m3s[name], edges_s.tolist()) / step_s
        what, jumps_m3s = (
            f"The flow of source {self._site.node_label(name)}",
            abs(np.diff(means_m3s)),
        )
        most_m3s = source.max_change_m3s
        if most_m3s is not None and (
            count := int((jumps_m3s > most_m3s + FLOW_TOLERANCE_M3S).sum())
        ):
            text = (
                f"{what} changed by up to {self._show(jumps_m3s.max())}, over its max_change of "
                f"{self._show(most_m3s)}, in {_count(count, 'step')}."
            )
            yield _breach("max_change", name, 1000 * (jumps_m3s.max() - most_m3s), "L/s", text)
        if (most := source.max_changes) is not None:
            changes_s = edges_s[changing_steps(SourceLimits(source, source.use, ()), means_m3s)]
            if (worst := np.histogram(changes_s, self._days_s())[0].max()) > most:
                text = f"{what} changed up to {_count(worst, 'time')} in a day, "
                text += f"over its max_changes of {most}."
                yield _breach("max_changes", name, worst - most, "changes", text)

    def _flow_window(self, name: str) -> Iterator[LimitBreach]:
        site, time_s = self._site, self._run.time_s
        if (window := site.pumps[name].flow_window) is None:
            return
        speed, earlier = (
            self._plant.operation.values_at(name, time_s - ago_s)
            for ago_s in (0, site.network.start_lag_s(name))
        )
        is_due = (speed > 0) & (earlier > 0)
        flow_m3s = self._run.pump_flow_m3s[:, list(site.pumps).index(name)]
        at_full_speed_m3s = flow_m3s / np.where(is_due, speed, 1)
        for limit, side, sign, bound_m3s in (
            ("min_flow", "below", -1, window.least_m3s),
            ("max_flow", "above", 1, window.most_m3s),
        ):
            outside = is_due & (sign * (at_full_speed_m3s - bound_m3s) > FLOW_TOLERANCE_M3S)
            if outside.any():
                text = f"Pump {site.link_label(name)} ran {side} its {limit} of {self._show(bound_m3s)}"
                yield from self._lasting(limit, name, outside, text)

    def _turnover(self) -> Iterator[LimitBreach]:
        for name, shares in self.turnovers().items():
            least = self._site.tanks[name].min_turnover
            if count := int((shares.round(3) < least).sum()):
                text = (
                    f"Tank {self._site.node_label(name)} turned over as little as {shares.min():.1%} "
                    f"a day, under its min_turnover of {least:.0%}, in {_count(count, 'day')}."
                )
                yield _breach("min_turnover", name, 100 * (least - shares.min()), "%", text)

    def _lasting(
        self, limit: str, name: str, holds: NDArray[np.bool_], text: str
    ) -> Iterator[LimitBreach]:
        if hours := round(float(self._run.integrate(holds.astype(float))) / HOUR_S, 2):
            yield _breach(limit, name, hours, "h", f"{text}, for {hours:g} h.")

    def _volumes_m3(self, flow_m3s: Floats, edges_s: Sequence[int]) -> Floats:
        total_m3 = np.append(0, np.cumsum(np.diff(self._run.time_s) * flow_m3s[:-1]))
        return np.diff(np.interp(edges_s, self._run.time_s, total_m3))

    def _midnight(self, days_on: int) -> datetime:
        today = self._plant.start.astimezone(self._site.zone).date()
        return datetime.combine(today + timedelta(days=days_on), time(), self._site.zone)

    def _days_s(self) -> list[int]:
        return self._edges_s([self._midnight(n + 1) for n in range(self._end_s // DAY_S + 2)])

    def _edges_s(self, renewals: Sequence[datetime]) -> list[int]:
        each_s = (round(moment.timestamp() - self._plant.start.timestamp()) for moment in renewals)
        return [0, *(at_s for at_s in each_s if 0 < at_s < self._end_s), self._end_s]


def _too_often(
    limit: str, name: str, what: str, changes: Sequence[Setting], most: int | None
) -> Iterator[LimitBreach]:
    time_s = np.array([each.time_s for each in changes])
    in_24h = np.arange(1, len(time_s) + 1) - np.searchsorted(time_s, time_s - DAY_S, "right")
    if most is not None and (worst := in_24h.max(initial=0)) > most:
        advised = sum(e.is_advised and bool(n > most) for e, n in zip(changes, in_24h, strict=True))
        text = f"{what} up to {_count(worst, 'time')} in 24 h, over its {limit} of {most}."
        yield _breach(limit, name, worst - most, "changes", text, advised)


def _breach(
    limit: str, name: str, amount: float, unit: str, text: str, advised: int = 0
) -> LimitBreach:
    return LimitBreach(
        limit=limit,
        asset=name,
        amount=round(float(amount), 2),
        unit=unit,
        advised_over_limit=advised,
        message=text,
    )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
