"""Carry out an operator's command to take a pump or valve out of service, or to put it back."""

from datetime import datetime

from scheduler_service.daemon.control.reporting.publisher import Json
from scheduler_service.daemon.control.reporting.site_time import show_outage_span, show_time
from scheduler_service.daemon.ingest.inputs import OutageCommand, ValveOutageCommand
from scheduler_service.daemon.state.equipment.valve_outages import EnteredOutage
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.planning.naming import named
from scheduler_service.site.model import Site


def set_outage(
    state: PlantState, command: OutageCommand | ValveOutageCommand, now: datetime
) -> tuple[str, str, list[Json]]:
    """Returns "pump" or "valve", its id, and its outages now. Raises ValueError."""
    outage = command.outage
    if isinstance(command, OutageCommand):
        if outage is None:
            state.outages.clear(command.pump, command.only_start)
            if command.only_start is None or command.only_start <= now:
                state.pump_faults.clear(command.pump)
        else:
            state.outages.add(command.pump, outage, now)
        return "pump", command.pump, state.outages.to_json(command.pump, now)
    valve, valves = command.valve, state.scheduled_valves
    if valve not in state.valve_reach:  # a reload came between the command and now
        raise ValueError(f"valve {valve} is no longer scheduled")
    if outage is None:
        state.valve_outages.clear(valve, command.only_start)
        valves.clear(valve)
    else:
        entered = EnteredOutage(
            outage.start,
            outage.end,
            state.scheduled_valves.held_as(valve, command.state),
            outage.reason,
        )
        state.valve_outages.add(valve, entered, now)
    return "valve", valve, state.valve_outages.to_json(valve, now)


def describe_outage(site: Site, command: OutageCommand | ValveOutageCommand) -> str:
    """A clause."""
    is_pump = isinstance(command, OutageCommand)
    link = command.pump if isinstance(command, OutageCommand) else command.valve
    name = named("pump" if is_pump else "valve", link, site.link_labels)
    if command.only_start is not None:
        return f"the outage of {name} from {show_time(site, command.only_start)} is cancelled"
    if (outage := command.outage) is None:
        return f"{name} is back in service"
    return f"{name} has an outage {show_outage_span(site, outage.start, outage.end)}"
