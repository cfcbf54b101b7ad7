"""The commented site file that `init` writes, and that a bare model behaves like."""

import math
from dataclasses import dataclass

from connectors.errors import list_some
from connectors.settings import toml_key, toml_string
from scheduler_service.hydraulics.analysis.supply import trace_supply
from scheduler_service.hydraulics.model.network import Network, Pump, Tank
from scheduler_service.site.pump_review import reason_to_leave_alone
from scheduler_service.site.suggestions import label_line, source_tables, speed_lines, valve_tables
from scheduler_service.site.survey import Survey, survey

DEFAULT_RESERVE = 0.1  # of a tank's range

_TEMPLATE = """\
# Site file for pump-scheduler. Paths start at this file. A bare number is in the model's units
# (levels in {length}, pressures in {pressure}); text may carry its own, like "12 ft", "2 bar" or "20%".
name = {name}
network = {network}
{encoding}# tariff = "tariff.toml"   # or a price file; absent: the model's [ENERGY] section
timezone = "UTC"           # the clock of the tariff and the demand patterns, like "Europe/London"

[planning]
horizon = "24h"
step = "1h"                # pumps switch on this grid
time_limit = "60s"
# demand_margin = "10%"    # the plan must also hold with this much more and less demand

[pumps."*"]                # defaults for every pump
# max_starts = 4           # in any 24 hours
# min_run = "1h"
# min_rest = "30min"
{pumps}
[tanks."*"]                # defaults for every tank
min_level = "{reserve:.0%}"          # of the way from empty to full
may_fill = false           # true where an altitude valve closes the inlet
# min_turnover = "20%"     # of its volume must flow out each day, to keep the water fresh
{tanks}{valves}{sources}
[min_pressure]             # none given: a default is chosen, and each plan says which
# "*" = "20 m"             # every junction with a demand

[mqtt]                     # or [opcua] in its place: see docs/opcua.md
host = "127.0.0.1"
# port = 1883              # 8883 with TLS
# tls = true
# username = "scheduler"
# password_env = "MQTT_PASSWORD"

# [[sensors]]              # for a value that the SCADA already publishes on a topic of its own
# level = "TANK ID"
# topic = "scada/tank/level"
# unit = "%"

[service]
state_dir = {state_dir}
daily_plan_at = "00:00"
# shadow = true            # plan and record, but give the pumps no advice
"""


@dataclass(frozen=True)
class Draft:
    text: str
    notes: tuple[str, ...]


def draft_site(network: Network, network_path: str) -> Draft:
    found, page = survey(network), network.inp.code_page
    reasons, supply = {}, trace_supply(network)
    if any(not reason_to_leave_alone(network, supply, name) for name in network.pumps):
        reasons = {name: reason_to_leave_alone(network, supply, name) for name in network.pumps}
    pumps = (_pump_table(pump, reasons.get(name)) for name, pump in network.pumps.items())
    text = _TEMPLATE.format(
        name=toml_string(network.inp.path.stem),
        state_dir=toml_string(f"state/{network.inp.path.stem}"),
        network=toml_string(network_path),
        encoding=f'encoding = "{page}"        # the model\'s code page\n' if page else "",
        length=network.units.length,
        pressure=network.units.pressure,
        pumps="".join(pumps),
        reserve=DEFAULT_RESERVE,
        tanks="".join(_tank_table(network, tank, found) for tank in network.tanks.values()),
        valves=valve_tables(network, [name for name in network.pumps if not reasons.get(name)]),
        sources=source_tables(found.daily_supply_m3),
    )
    notes = [
        f"Pump {name} is left to its own controls, because {why}."
        for name, why in reasons.items()
        if why
    ]
    if spilling := [name for name in found.filling_tanks if network.tanks[name].can_overflow]:
        notes.append(
            f"{list_some(spilling)} would spill when full (Overflow is YES), so a plan may not fill it."
        )
    if shutting := [name for name in found.filling_tanks if name not in spilling]:
        notes.append(
            f"may_fill = true for {list_some(shutting)}: full at the start or under the "
            "model's own controls. Set it to false where no altitude valve closes the inlet."
        )
    if network.tanks:
        notes.append(
            f"min_level keeps a reserve of up to {DEFAULT_RESERVE:.0%} in each tank. "
            "Set the reserves that you really need in a site file."
        )
    return Draft(text, tuple(notes))


def _pump_table(pump: Pump, reason_to_leave: str | None) -> str:
    line = "# scheduled = false      # leave it to the model's controls"
    line = f"scheduled = false          # {reason_to_leave}" if reason_to_leave else line
    lines = [f"[pumps.{toml_key(pump.id)}]", line, label_line(pump.id)]
    lines += [] if reason_to_leave else speed_lines(pump)
    return "".join(f"\n{line}" for line in lines) + "\n"


def _tank_table(network: Network, tank: Tank, found: Survey) -> str:
    """The reserve shrinks where the model's own start or controls leave less."""
    reserve_m = min(DEFAULT_RESERVE * tank.range_m, (tank.initial_level_m - tank.floor_m) / 2)
    if tank.id not in found.emptying_tanks:
        reserve_m = min(reserve_m, found.lowest_level_m[tank.id] - tank.floor_m)
    units = network.units
    min_level = math.floor((tank.floor_m + reserve_m) / units.m_per_length * 100 + 1e-6) / 100
    lines = [
        f"[tanks.{toml_key(tank.id)}]",
        f"# Empty at {units.show_length(tank.floor_m)} and full at {units.show_length(tank.top_m)};"
        f" the model starts it at {units.show_length(tank.initial_level_m)}.",
        f"# min_level = {min_level}",
    ]
    if reserve_m < DEFAULT_RESERVE * tank.range_m - 1e-9:
        lines[-1] = (
            f"min_level = {min_level:<14} # under the default: the model starts or takes it this low"
        )
    if tank.id in found.filling_tanks and not tank.can_overflow:
        lines.append(
            "may_fill = true            # it starts full, or fills under the model's own controls"
        )
    lines.append(label_line(tank.id))
    return "".join(f"\n{line}" for line in lines) + "\n"
