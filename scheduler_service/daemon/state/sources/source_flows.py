"""What each source gives now: as metered, or else going by the plan and what the pumps do.

Where that is not known the estimate is high, since a licence must not be passed unseen.
"""

from collections.abc import Callable, Mapping

from scheduler_service.daemon.state.equipment.drives import SPEED_NOISE
from scheduler_service.hydraulics.analysis.supply import pumps_drawing_on
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

Meters = Callable[[str], float | None]  # a link's flow in m³/s, if it is fresh


class SourceFlows:
    def __init__(self, site: Site) -> None:
        self._site, network = site, site.network
        self._pumps = {name: pumps_drawing_on(network, name) for name in site.sources}
        self._outlets = {
            name: {
                link.id: 1 if link.start == name else -1
                for link in network.links.values()
                if name in (link.start, link.end)
            }
            for name in site.sources
        }

    def metered_m3s(self, source: str, meters: Meters) -> float | None:
        """None unless every link of the source has a fresh reading."""
        total_m3s = 0.0
        for link, sign in self._outlets[source].items():
            if (flow_m3s := meters(link)) is None:
                return None
            total_m3s += sign * flow_m3s
        return max(total_m3s, 0.0)

    def estimated_m3s(
        self,
        source: str,
        plan: Plan | None,
        step: int | None,
        speeds: Mapping[str, float | None],
        meters: Meters,
    ) -> float:
        """`step` is None unless the plan describes the network now.

        A pump that `speeds` leaves out is as planned, and one that is None there may be running.
        """
        pumps = self._pumps[source]
        planned_lps = plan.sources[source].flow_lps if plan and source in plan.sources else []
        if not planned_lps:
            step = None
        flows_m3s = [self._pump_m3s(pump, plan, step, speeds, meters) for pump in pumps]

        def unpumped_m3s(n: int) -> float:
            return planned_lps[n] / 1000 - sum(_planned_m3s(plan, pump, n) for pump in pumps)

        if step is None:
            return max([0.0, *map(unpumped_m3s, range(len(planned_lps)))]) + sum(flows_m3s)
        if flows_m3s == [_planned_m3s(plan, pump, step) for pump in pumps]:
            return max(planned_lps[step] / 1000, 0.0)
        return max(unpumped_m3s(step), 0.0) + sum(flows_m3s)

    def most_m3s(self, source: str, plan: Plan | None) -> float:
        """For a time of which nothing is known."""
        return self.estimated_m3s(source, plan, None, {}, lambda link: None)

    def _pump_m3s(
        self,
        pump: str,
        plan: Plan | None,
        step: int | None,
        speeds: Mapping[str, float | None],
        meters: Meters,
    ) -> float:
        if (metered_m3s := meters(pump)) is not None:
            return max(metered_m3s, 0.0)
        settings, model = self._site.pumps[pump], self._site.network.pumps[pump]
        if (speed := speeds.get(pump)) == 0:
            return 0.0
        planned = plan.pumps.get(pump) if plan else None
        if step is not None and planned is not None:
            planned_m3s = _planned_m3s(plan, pump, step)
            planned_speed = planned.speeds[step] if planned.speeds else planned.speed
            is_no_faster = speed is not None and speed <= planned_speed + SPEED_NOISE
            if pump not in speeds or (planned.scheduled and planned_m3s and is_no_faster):
                return planned_m3s
        if speed is None and not (settings.scheduled or model.is_ever_on):
            return 0.0
        most_m3s = max(planned.flow_lps, default=0) / 1000 if planned else 0.0
        if planned and most_m3s and max(planned.speeds or [settings.speed]) >= settings.speed:
            return most_m3s
        return max(most_m3s, model.best_flow_m3s * settings.speed)


def _planned_m3s(plan: Plan | None, pump: str, step: int) -> float:
    flows_lps = plan.pumps[pump].flow_lps if plan and pump in plan.pumps else []
    return flows_lps[step] / 1000 if flows_lps else 0.0
