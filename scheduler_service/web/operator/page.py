"""The operator page. It holds every form, but the figures of one tab only."""

from collections.abc import Callable
from typing import Literal

from scheduler_service.planning.results.wording import money
from scheduler_service.web.operator.actions import actions, headline
from scheduler_service.web.operator.alarms_tab import alarms_tab
from scheduler_service.web.operator.now_tab import now_tab
from scheduler_service.web.operator.overrule_tab import form_choices, overrule_tab
from scheduler_service.web.operator.plan_tab import plan_tab
from scheduler_service.web.operator.state import Json, OperatorState
from scheduler_service.web.operator.system_tab import system_tab
from scheduler_service.web.pages import render

Tab = Literal["now", "plan", "overrule", "what-if", "alarms", "trends", "map", "savings", "system"]

# The browser draws the other tabs, from JSON.
_DRAWN_HERE: dict[Tab, Callable[[OperatorState], Json]] = {
    "now": now_tab,
    "plan": plan_tab,
    "overrule": overrule_tab,
    "alarms": alarms_tab,
    "system": system_tab,
}


def operator_page(state: OperatorState, tab: Tab = "now") -> str:
    site, units = state.site, state.site.network.units
    return render(
        "operator/page.html",
        site=site,
        now=state.now.astimezone(site.zone),
        status=state.status,
        plan=state.plan,
        proposed=state.proposed,
        money=money,
        headline=headline(state, actions(state)),
        overruled=len(state.status["overrides"])
        + sum(len(link["outages"]) for _, _, link in state.links()),
        choices=form_choices(state),
        settings={"zone": site.zone.key, "length": units.length, "mPerLength": units.m_per_length},
        tab=tab,
        **(_DRAWN_HERE[tab](state) if tab in _DRAWN_HERE else {}),
    )
