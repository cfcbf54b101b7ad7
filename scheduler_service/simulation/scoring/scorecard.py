"""Keep score of a run of the plant."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from connectors.times import DAY_S, HOUR_S
from scheduler_service.hydraulics.solving.simulation import EMPTY_WITHIN_M, Floats, History
from scheduler_service.planning.formulation.billing import BillingNews, build_billing
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.results.baseline import stored_water_values
from scheduler_service.planning.results.demand_charges import share_of_period
from scheduler_service.simulation.plant.plant import STEP, Plant
from scheduler_service.simulation.scoring.equipment_audit import EquipmentAudit
from scheduler_service.simulation.scoring.result import Account
from scheduler_service.site.model import Site, Window

_LEVEL_SLACK_M, _PRESSURE_SLACK_M = 0.01, 0.05  # what no gauge would show
FULL_WITHIN_M = 0.001


class Scorecard:
    """`problem` gives the limits on pressure."""

    def __init__(self, site: Site, problem: SchedulingProblem, plant: Plant) -> None:
        self.plant, self._site = plant, site
        self._bounds_m = (
            problem.min_pressure_m - _PRESSURE_SLACK_M,
            problem.max_pressure_m + _PRESSURE_SLACK_M,
        )
        self._breached = np.zeros(len(site.network.junctions), dtype=bool)
        self._breached_for = timedelta()
        self._running = plant.running
        self.starts_s: dict[str, list[int]] = {pump: [] for pump in site.pumps}

    def note_step(self) -> list[str]:
        """Call after each step. Returns the pumps that started in it."""
        pressures_m, running = self.plant.pressures_m, self.plant.running
        outside = (pressures_m < self._bounds_m[0]) | (pressures_m > self._bounds_m[1])
        self._breached |= outside
        self._breached_for += STEP * bool(outside.any())
        started = [pump for pump, on in running.items() if on and not self._running[pump]]
        for pump in started:
            self.starts_s[pump].append(round((self.plant.now - self.plant.start).total_seconds()))
        self._running = running
        return started

    def starts_in_last_day(self, pump: str) -> int:
        return sum(at_s > self.starts_s[pump][-1] - DAY_S for at_s in self.starts_s[pump])

    def account(self, alongside: Sequence[History]) -> Account:
        """Stored water is priced alike for all the runs `alongside`, this one among them."""
        site, run = self._site, self.plant.history
        billing, _ = build_billing(site, self.plant.start, int(run.time_s[-1]), BillingNews())
        network, span = self.plant.truth.network, Window(self.plant.start, self.plant.now)
        bill, tanks = billing.bill(run), list(network.tanks.values())
        demand_charge = sum(p.cost(run) * share_of_period(site, p, span) for p in billing.peaks)
        start_cost = sum(site.pumps[p].start_cost * len(at_s) for p, at_s in self.starts_s.items())
        audit = EquipmentAudit(site, self.plant)
        speed_cost = sum(
            speeds.change_cost * len(changes)
            for pump, changes in audit.speed_changes.items()
            if (speeds := site.pumps[pump].speed_range)
        )
        total = bill.energy + bill.carbon + bill.water + demand_charge + start_cost + speed_cost
        volumes_m3 = np.zeros_like(run.level_m)
        for n, tank in enumerate(tanks):
            volumes_m3[:, n] = np.interp(run.level_m[:, n], *np.array(tank.volume_curve).T)
        values = stored_water_values(
            network, alongside, billing.prices_with_carbon.mean_per_kwh, billing.water_per_m3
        )
        adjustment = float((volumes_m3[0] - volumes_m3[-1]) @ values)
        low_m, high_m = (
            np.array([getattr(t, key) for t in site.tanks.values()])
            for key in ("min_level_m", "max_level_m")
        )
        empty = run.level_m <= np.array([tank.floor_m for tank in tanks]) + EMPTY_WITHIN_M
        empty[0] = False  # a tank that the model starts at its floor has not run empty
        full = run.level_m >= np.array([tank.top_m for tank in tanks]) - FULL_WITHIN_M
        full &= np.array([not band.may_fill for band in site.tanks.values()], dtype=bool)
        full[0] = False
        outside = (run.level_m < low_m - _LEVEL_SLACK_M) | (run.level_m > high_m + _LEVEL_SLACK_M)
        windows = (
            sum(t - DAY_S < s <= t for s in at_s) for at_s in self.starts_s.values() for t in at_s
        )
        return Account(
            bill=round(total, 2),
            storage_adjustment=round(adjustment, 2),
            cost=round(total + adjustment, 2),
            demand_charge=round(demand_charge, 2),
            demand_charge_in_full=round(bill.demand_charge, 2),
            energy_kwh=round(float(run.integrate(run.pump_kw).sum()) / HOUR_S, 1),
            starts=sum(map(len, self.starts_s.values())),
            most_starts_in_24h=max(windows, default=0),
            hours_outside_tank_limits=_hours(run, (outside | empty | full).any(axis=1)),
            hours_empty=_hours(run, empty.any(axis=1)),
            empty_tanks=[t.id for t, was in zip(tanks, empty.any(axis=0), strict=True) if was],
            hours_overflowing=_hours(run, full.any(axis=1)),
            overflowed_tanks=[t.id for t, was in zip(tanks, full.any(axis=0), strict=True) if was],
            hours_outside_pressure_limits=round(self._breached_for / timedelta(hours=1), 2),
            breached_junctions=[
                j for j, was in zip(site.network.junctions, self._breached, strict=True) if was
            ],
            storage_change_percent=self._storage_change_percent(run, volumes_m3.sum(axis=1)),
            water_cost=round(bill.water, 2),
            source_m3=audit.source_volumes_m3(),
            valve_switches=sum(map(len, audit.switches.values())),
            speed_changes=sum(map(len, audit.speed_changes.values())),
            least_turnover_percent={
                tank: round(100 * shares.min(), 1) for tank, shares in audit.turnovers().items()
            },
            breaches=list(audit.breaches()),
        )

    def _storage_change_percent(self, run: History, stored_m3: Floats) -> float:
        """The first day is left out where there are enough, since it starts from the model's levels."""
        end_s, tanks = int(run.time_s[-1]), self.plant.truth.network.tanks.values()
        first_s = DAY_S if end_s >= 3 * DAY_S else 0
        spans_s = ((first_s, min(end_s, first_s + DAY_S)), (max(0, end_s - DAY_S), end_s))
        early, late = (run.means(stored_m3[:, None], np.array(span_s)).item() for span_s in spans_s)
        capacity_m3 = sum(tank.mean_area_m2 * tank.range_m for tank in tanks)
        return round(100 * (late - early) / capacity_m3, 1) if capacity_m3 else 0.0


def _hours(run: History, holds: Floats) -> float:
    return round(float(run.integrate(holds.astype(float))) / HOUR_S, 2)
