"""The Overrule tab: what its form offers, the overrides and outages, and the log."""

from collections.abc import Iterator
from datetime import timedelta

from connectors.errors import list_some
from scheduler_service.site.meters import SITE_METER
from scheduler_service.web.operator.state import Json, OperatorState, span_of

_OPEN_ENDED_FROM = timedelta(days=5 * 365)  # an outage without an end is stored as ten years

Choices = list[tuple[str, str]]  # what is sent, and what is shown


def overrule_tab(state: OperatorState) -> Json:
    log = [
        [
            state.when(entry["time"]),
            entry["who"],
            ("" if entry["ok"] else "▲ Refused: ")
            + entry["what"]
            + (f" Reason: {entry['why']}" if entry["why"] else ""),
        ]
        for entry in state.log
    ]
    return {
        "overrides": state.status["overrides"],
        "outages": sorted(_outages(state), key=lambda outage: outage["start"]),
        "log": log and [["Time", "Who", "What, and why"], *log],
    }


def form_choices(state: OperatorState) -> dict[str, Choices]:
    site = state.site
    stations = [(name, f"Station {name}") for name in site.stations]
    zones = [
        (name, f"Zone of {state.zone_label(name)} ({list_some(map(site.link_label, links), 3)})")
        for name, zone in state.status.get("zones", {}).items()
        if (
            links := [
                n for n in (*zone["pumps"], *zone.get("valves", ())) if n in site.scheduled_links
            ]
        )
    ]
    meters = [(name, f"Meter {name}") for name in site.meters if name != SITE_METER]
    return {
        "pumps": [(name, site.link_label(name)) for name in site.scheduled_pumps],
        "valves": [(name, site.link_label(name)) for name in site.scheduled_valves],
        "tanks": [(name, site.node_label(name)) for name in site.tanks],
        "suspendable": [("site", "The whole site"), *stations, *zones],
        "meters": [("site", "The whole site"), *meters, *stations],
    }


def _outages(state: OperatorState) -> Iterator[Json]:
    site = state.site
    for kind, name, link in state.links():
        in_file = site.pumps[name].outages if kind == "pump" else site.valves[name].outages
        for outage in link["outages"]:
            start, end = span_of(outage)
            until = "it is returned" if end - state.now > _OPEN_ENDED_FROM else state.when(end)
            yield {
                "start": start,
                "label": site.link_label(name),
                "when": f"From {state.when(start)} until {until}",
                "reason": outage["reason"] or "",
                "has_begun": start <= state.now,
                "cancel": None
                if any((each.start, each.end) == (start, end) for each in in_file)
                else {kind: name, "clear": True, "start": outage["start"]},
            }
