"""What a new plan changes from the one before it, in a few sentences."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import groupby, pairwise

from connectors.errors import list_some
from scheduler_service.planning.naming import named, on_clock
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.results.equipment_wording import state_words
from scheduler_service.site.model import Site

_MOST_LINKS, _MOST_SPANS = 4, 2  # named in full
_LEAST_SPAN = timedelta(minutes=1)  # times are shown to the minute
_LEAST_SPEED_CHANGE = 0.01  # and speeds to the percent

Span = tuple[datetime, datetime]
Change = tuple[datetime, str]  # when it first shows, and its sentence


def describe_changes(site: Site, old: Plan | None, new: Plan, now: datetime) -> list[str]:
    """From now until the old plan's end, the soonest first. Later hours are new, not changed."""
    if old is None:
        return []
    comparison = _Comparison(site, old, new, now)
    changes = sorted([*comparison.pumps(), *comparison.valves()])
    sentences = [*comparison.validity(), *comparison.control()]
    if len(changes) <= _MOST_LINKS + 1:
        return [*sentences, *(text for _, text in changes)]
    rest = changes[_MOST_LINKS:]
    more = f"There are {len(rest)} more changes, the first at {on_clock(rest[0][0], site.zone)}."
    return [*sentences, *(text for _, text in changes[:_MOST_LINKS]), more]


class _Comparison:
    def __init__(self, site: Site, old: Plan, new: Plan, now: datetime) -> None:
        self._site, self._old, self._new = site, old, new
        first, last = max(now, old.start, new.start), min(old.expires_at, new.expires_at)
        # The two may lie on different grids. A scheduled link stays as it is between these edges.
        edges = {first, last, *old.step_starts, *new.step_starts}
        self._spans = list(pairwise(sorted(edge for edge in edges if first <= edge <= last)))

    def validity(self) -> Iterator[str]:
        if self._new.feasible and not self._old.feasible:
            yield "Every limit holds again."
        elif self._old.feasible and not self._new.feasible:
            yield "It breaks a limit, which the plan before did not."

    def control(self) -> Iterator[str]:
        old, new = (
            {name: link.scheduled for name, link in (plan.pumps | plan.valves).items()}
            for plan in (self._old, self._new)
        )
        for is_scheduled, words in ((False, "Now left to own controls"), (True, "Now scheduled")):
            links = [n for n in new if new[n] == is_scheduled and old.get(n, False) != is_scheduled]
            if links:
                yield f"{words}: {list_some(map(self._site.link_label, links))}."

    def pumps(self) -> Iterator[Change]:
        for name, new in self._new.pumps.items():
            old = self._old.pumps.get(name)
            if old is None or not (old.scheduled and new.scheduled):
                continue
            label = named("Pump", name, self._site.link_labels)
            speeds = [
                (self._old.speed_at(name, start), self._new.speed_at(name, start))
                for start, _ in self._spans
            ]
            added = self._joined([bool(now and not was) for was, now in speeds])
            dropped = self._joined([bool(was and not now) for was, now in speeds])
            parts = [
                f"{verb} {self._list(spans)}"
                for verb, spans in (("now runs", added), ("no longer runs", dropped))
                if spans
            ]
            if parts:
                yield min([*added, *dropped])[0], f"{label} {', and '.join(parts)}."
            for (start, _), (was, now) in zip(self._spans, speeds, strict=True):
                if was and now and abs(now - was) >= _LEAST_SPEED_CHANGE:
                    yield (
                        start,
                        f"{label} runs at {now:.0%} speed at {self._at(start)}, not {was:.0%}.",
                    )
                    break

    def valves(self) -> Iterator[Change]:
        for name, new in self._new.valves.items():
            old = self._old.valves.get(name)
            if old is None or not (old.scheduled and new.scheduled):
                continue
            states = [
                (old.states[self._old.step_at(start)], new.states[self._new.step_at(start)])
                for start, _ in self._spans
            ]
            by_state = {
                state: self._joined([was != now == state for was, now in states])
                for state in dict.fromkeys(new.states)
            }
            parts = sorted(
                (
                    spans[0][0],
                    f"{'at ' * (not isinstance(s, str))}{state_words(s)} {self._list(spans)}",
                )
                for s, spans in by_state.items()
                if spans
            )
            if parts:
                label = named("Valve", name, self._site.link_labels)
                yield parts[0][0], f"{label} is now {', and '.join(text for _, text in parts)}."

    def _joined(self, holds: list[bool]) -> list[Span]:
        groups = groupby(zip(holds, self._spans, strict=True), key=lambda pair: pair[0])
        runs = ([span for _, span in group] for is_held, group in groups if is_held)
        return [(run[0][0], run[-1][1]) for run in runs if run[-1][1] - run[0][0] >= _LEAST_SPAN]

    def _list(self, spans: list[Span]) -> str:
        words = [f"from {self._at(start)} to {self._at(end)}" for start, end in spans]
        if len(words) > _MOST_SPANS:
            words[1:] = [f"at {len(words) - 1} later times"]
        return " and ".join(words)

    def _at(self, moment: datetime) -> str:
        return on_clock(moment, self._site.zone)
