"""Carry out what operators order, answer them, and log who did what, when and why."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from connectors.errors import sentence
from connectors.times import format_utc
from scheduler_service.daemon.control.orders.outage_commands import describe_outage, set_outage
from scheduler_service.daemon.control.orders.override_review import describe
from scheduler_service.daemon.control.replanning.replanner import Replanner
from scheduler_service.daemon.control.replanning.triggers import Cause
from scheduler_service.daemon.control.reporting.alarms import Alarms
from scheduler_service.daemon.control.reporting.events import EventLog
from scheduler_service.daemon.control.reporting.publisher import Broadcast, Json
from scheduler_service.daemon.ingest.inputs import (
    AcknowledgeCommand,
    ApproveCommand,
    CancelCommand,
    Command,
    Order,
    OutageCommand,
    Override,
    OverrideCommand,
    ValveOutageCommand,
)
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.storage.writer import Writer

_ASKED = {
    "plan": "asked for a new plan",
    "calibrate": "asked for a calibration",
    "rollback": "asked for an earlier model",
    "outage": "tried to change an outage",
    "override": "tried to change an override",
    "approve": "tried to decide on a plan",
    "acknowledge": "tried to acknowledge an alarm",
}


class Desk:
    def __init__(
        self,
        state: PlantState,
        replanner: Replanner,
        alarms: Alarms,
        events: EventLog,
        writer: Writer,
        publisher: Broadcast,
        now: datetime,
    ) -> None:
        self._state, self._replanner, self._alarms = state, replanner, alarms
        self._events, self._writer, self._publisher = events, writer, publisher
        self._suspended = state.overrides.suspended(now)
        self._done: list[tuple[Order, Json]] = []

    def note(self, command: Command, now: datetime) -> None:
        """Log a command that is carried out elsewhere."""
        self._log(command, _ASKED[command.name], True, now)

    def handle(self, order: Order, now: datetime) -> None:
        try:
            what, result = self._carry_out(order, now)
        except ValueError as error:
            self._log(order, f"{_ASKED[order.name]}, but {error}", False, now)
            self._publisher.refuse(order.name, order.id, str(error))
            return
        self._log(order, what, True, now)
        self._writer.flush()  # the reply promises that it outlives a restart
        if isinstance(order, OverrideCommand | CancelCommand | ApproveCommand):
            self._done.append((order, result))
        else:
            self._publisher.answer(order.name, order.id, result)

    def answer(self, overrides: Callable[[], list[Json]]) -> None:
        """Call once the advice is out, so that a reply tells what the guard made of the order."""
        for order, result in self._done:
            listed = {} if isinstance(order, ApproveCommand) else {"overrides": overrides()}
            self._publisher.answer(order.name, order.id, result | listed)
        self._done.clear()

    def tick(self, now: datetime) -> None:
        """End the overrides whose time is up, and replan when advice stops or resumes."""
        overrides, site = self._state.overrides, self._state.site
        for each in overrides.take_ended(now):
            self._events.add(
                "override", f"This has ended: {describe(site, each)}.", number=each.number
            )
        while overrides.orphans:
            each = overrides.orphans.pop()
            text = f"Override {each.number} is dropped, as the site no longer allows it for {each.target}."
            self._events.add("override", text, number=each.number)
        if (suspended := overrides.suspended(now)) != self._suspended:
            self._suspended = suspended
            self._replanner.start_again(Cause.OVERRIDE)

    def _carry_out(self, order: Order, now: datetime) -> tuple[str, Json]:
        """What was done, as a clause, and the reply. Raises ValueError."""
        state, site = self._state, self._state.site
        if isinstance(order, AcknowledgeCommand):
            count = self._alarms.acknowledge(order.alarm, order.asset, order.who, now)
            which = " of ".join(filter(None, (order.alarm, order.asset))) or f"all alarms ({count})"
            return f"acknowledged {which}", {"acknowledged": count}
        if isinstance(order, ApproveCommand):
            self._replanner.decide(order.sequence, order.is_approved, now)
            verb = "approved" if order.is_approved else "rejected"
            return f"{verb} plan {order.sequence}", {
                "sequence": order.sequence,
                "approved": order.is_approved,
            }
        if isinstance(order, OutageCommand | ValveOutageCommand):
            noun, link, outages = set_outage(state, order, now)
            what = describe_outage(site, order)
            why = f" ({order.outage.reason})" if order.outage and order.outage.reason else ""
            self._events.add("outage", sentence(what + why), **{noun: link})
            self._replanner.start_again(Cause.OUTAGE)
            return what, {noun: link, "outages": outages}
        if isinstance(order, CancelCommand):
            override = state.overrides.cancel(order.number)
            what = f"cancelled: {describe(site, override)}"
        else:
            override = self._add(replace(order.override, who=order.who, reason=order.why))
            what = describe(site, override)
        self._events.add("override", sentence(what), number=override.number, who=order.who)
        self._replanner.start_again(Cause.OVERRIDE)
        return what, {"number": override.number}

    def _add(self, override: Override) -> Override:
        outages, pump = self._state.outages, override.target
        if (override.kind, override.value) == ("pump", "on") and (
            outages.is_out(pump, override.start)
            or outages.next_start(pump, override.start, override.end)
        ):
            raise ValueError(f"pump {pump} has an outage in that time. Clear the outage first")
        return self._state.overrides.add(
            replace(override, after_plan=self._replanner.last_sequence)
        )

    def _log(self, command: Command, what: str, is_done: bool, now: datetime) -> None:
        entry = {"time": format_utc(now), "who": command.who, "command": command.name}
        self._writer.add_entry(
            "log", now, entry | {"what": sentence(what), "why": command.why, "ok": is_done}
        )
