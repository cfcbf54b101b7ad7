"""Carry out an operator's command to take a pump or valve out of service, or to put it back."""

from datetime import datetime

from scheduler_service.daemon.control.publisher import Json
from scheduler_service.daemon.ingest.inputs import OutageCommand, ValveOutageCommand
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.state.valve_outages import EnteredOutage
from scheduler_service.planning.plan import ValveState


def set_outage(
    state: PlantState, command: OutageCommand | ValveOutageCommand, now: datetime
) -> tuple[str, str, list[Json]]:
    """Returns "pump" or "valve", its id, and its outages now. Raises ValueError."""
    outage = command.outage
    if isinstance(command, OutageCommand):
        if outage is None:
            state.outages.clear(command.pump)
            state.pump_faults.clear(command.pump)
        else:
            state.outages.add(command.pump, outage, now)
        return "pump", command.pump, state.outages.to_json(command.pump, now)
    valve, valves = command.valve, state.scheduled_valves
    if valve not in state.valve_reach:  # a reload came between the command and now
        raise ValueError(f"valve {valve} is no longer scheduled")
    if outage is None:
        state.valve_outages.clear(valve)
        valves.clear(valve)
    else:
        choices = command.state, valves.known.get(valve), valves.log.latest(valve)
        stays: ValveState = next((each for each in choices if each is not None), "closed")
        entered = EnteredOutage(outage.start, outage.end, stays, outage.reason)
        state.valve_outages.add(valve, entered, now)
    return "valve", valve, state.valve_outages.to_json(valve, now)
