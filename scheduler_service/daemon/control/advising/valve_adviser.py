"""Work out each valve's advice from the plan and the guard, publish it, and renew it in time."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from scheduler_service.daemon.control.advising.guard import PumpView, Verdict
from scheduler_service.daemon.control.advising.guard_rules import valve_view
from scheduler_service.daemon.control.advising.guard_valves import ValveView, guard_valves
from scheduler_service.daemon.control.reporting.advice import ValveAdvice, no_valve_advice
from scheduler_service.daemon.control.reporting.publisher import Publisher
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.plan import Plan, ValveState


class ValveAdviser:
    def __init__(self, state: PlantState, writer: Writer, publisher: Publisher) -> None:
        self._state, self._publisher = state, publisher
        self._given: dict[str, ValveAdvice] = {}
        # Advice that was once given is taken back, even after a restart into shadow mode.
        self._ever_advised: Fact[list[str]] = Fact(writer, "advised_valves", list[str], [])

    def state(self, valve: str) -> ValveState | None:
        return self._given[valve].state if valve in self._given else None

    def repeat_all(self) -> None:
        self._given = {valve: replace(given, sequence=-1) for valve, given in self._given.items()}

    def advise(
        self,
        plan: Plan | None,
        expiries: Mapping[str, datetime],
        pumps: Mapping[str, PumpView],
        verdict: Verdict,
        sequence: int,
        now: datetime,
    ) -> dict[str, ValveState | None]:
        """Returns what the guard decided, even in shadow mode.

        `expiries` has the zones that the plan advises, each with the time its advice lapses.
        """
        state, is_shadow = self._state, self._state.site.service.shadow
        views = {
            valve: valve_view(state, valve, zone.name, plan if zone.name in expiries else None, now)
            for zone in state.layout.zones
            for valve in zone.valves
            if valve in state.valve_reach
        }
        guarded = guard_valves(views, pumps, verdict)
        for valve in dict.fromkeys([*views, *self._ever_advised.value]):
            advice = no_valve_advice(sequence, now)
            if (wanted := guarded.get(valve)) is not None and not is_shadow:
                view, lasts = views[valve], timedelta(seconds=state.site.service.advice_lasts_s)
                advice = ValveAdvice(wanted, None, sequence, now + lasts)
                if plan is not None and view.outage is None and view.forced is None:
                    advice = replace(advice, expires_at=min(plan.expires_at, expiries[view.zone]))
                    is_held = wanted != view.planned or _is_guarded(view, verdict)
                    advice = self._with_next_switch(valve, advice, plan, is_held, now)
            if valve not in self._given or self._given[valve].needs_renewing(advice, now):
                self._give(valve, advice)
        return guarded

    def _with_next_switch(
        self, valve: str, advice: ValveAdvice, plan: Plan, is_held: bool, now: datetime
    ) -> ValveAdvice:
        """A PLC may switch by itself at that time, so outages count even before a replan."""
        outages, states = self._state.valve_outages, plan.valves[valve].states
        moments = {*plan.step_starts, *(outage.start for outage in outages.of(valve))}
        for moment in sorted(each for each in moments if now < each < plan.expires_at):
            outage = outages.at(valve, moment)
            then = (
                outage.state
                if outage
                else advice.state
                if is_held
                else states[plan.step_at(moment)]
            )
            if then != advice.state:
                return replace(advice, next_switch=moment, next_state=then)
        return advice

    def _give(self, valve: str, advice: ValveAdvice) -> None:
        self._given[valve] = advice
        if valve not in self._ever_advised.value:
            if advice.state is None:
                return
            self._ever_advised.set([*self._ever_advised.value, valve])
        self._publisher.valve_advice(valve, advice)


def _is_guarded(valve: ValveView, verdict: Verdict) -> bool:
    """Whether the guard may keep it from the plan's next switch."""
    has_held_pump = not verdict.held.isdisjoint((*valve.bypass_of, *valve.reach.only_way_of))
    return has_held_pump or not (verdict.raising | verdict.lowering).isdisjoint(valve.reach.fills)
