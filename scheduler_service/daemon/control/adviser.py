"""Keep each pump's published advice in step with the plan, and renew it before it lapses."""

from dataclasses import replace
from datetime import datetime

from scheduler_service.daemon.control.advice import Advice, advise, no_advice
from scheduler_service.daemon.control.publisher import Publisher
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.plan import Plan


class Adviser:
    def __init__(self, state: PlantState, writer: Writer, publisher: Publisher) -> None:
        self._state, self._publisher = state, publisher
        self._given: dict[str, Advice] = {}
        # Advice that was once given is taken back, even after a restart into shadow mode.
        self._ever_advised: Fact[list[str]] = Fact(writer, "advised_pumps", list[str], [])

    def state(self, pump: str) -> bool | None:
        return self._given[pump].running if pump in self._given else None

    def repeat_all(self) -> None:
        self._given = {pump: replace(given, sequence=-1) for pump, given in self._given.items()}

    def follow(self, plan: Plan | None, sequence: int, now: datetime) -> None:
        """With no plan, the advice is withdrawn."""
        state, site = self._state, self._state.site
        for pump in dict.fromkeys([*site.scheduled_pumps, *self._ever_advised.value]):
            advice = no_advice(sequence, now)
            if plan is not None and pump in site.scheduled_pumps:
                if state.measured_state(pump, now) is None:
                    state.pumps.assume(pump, plan, now)
                if not site.service.shadow:
                    is_out = state.outages.is_out(pump, now)
                    advice = advise(plan, pump, now, site.service.advice_lasts_s, is_out)
            if pump not in self._given or self._given[pump].needs_renewing(advice, now):
                self._give(pump, advice)

    def _give(self, pump: str, advice: Advice) -> None:
        self._given[pump] = advice
        if pump not in self._ever_advised.value:
            if advice.running is None:
                return
            self._ever_advised.set([*self._ever_advised.value, pump])
        self._publisher.advice(pump, advice)
