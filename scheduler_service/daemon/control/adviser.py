"""Keep each pump's published advice in step with the plan, and renew it before it lapses."""

from dataclasses import replace
from datetime import datetime

from scheduler_service.daemon.control.advice import Advice, advise, no_advice
from scheduler_service.daemon.control.journal import Journal
from scheduler_service.daemon.state.plant_state import Situation
from scheduler_service.planning.plan import Plan


class Adviser:
    def __init__(self, situation: Situation, journal: Journal) -> None:
        self._situation, self._journal = situation, journal
        self._given: dict[str, Advice] = {}

    def state(self, pump: str) -> bool | None:
        return self._given[pump].running if pump in self._given else None

    def repeat_all(self) -> None:
        self._given = {pump: replace(given, sequence=-1) for pump, given in self._given.items()}

    def follow(self, plan: Plan | None, sequence: int, now: datetime) -> None:
        """With no plan, the advice is withdrawn."""
        situation, site = self._situation, self._situation.site
        # Advice that was once given is taken back, even after a restart into shadow mode.
        for pump in dict.fromkeys([*site.scheduled_pumps, *self._journal.advised_pumps]):
            advice = no_advice(sequence, now)
            if plan is not None and pump in site.scheduled_pumps:
                if situation.measured_state(pump, now) is None:
                    situation.pumps.assume(pump, plan, now)
                if not site.service.shadow:
                    is_out = situation.outlook.is_out(pump, now)
                    advice = advise(plan, pump, now, site.service.advice_lasts_s, is_out)
            if pump not in self._given or self._given[pump].needs_renewing(advice, now):
                self._given[pump] = advice
                self._journal.advise(pump, advice)
