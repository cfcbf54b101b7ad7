"""Commented lines for `init`, where a model suggests a speed range, a scheduled valve or a source."""

import math
from collections.abc import Collection, Iterator

from connectors.settings import toml_key, toml_string
from scheduler_service.hydraulics.analysis.topology import bypass_links
from scheduler_service.hydraulics.model.network import LinkKind, Network, Pump

_MOST_STATES = 8  # that a valve may list
_SLOWEST, _FASTEST = 0.05, 2.0  # that a site may give
_LICENCE_HEADROOM = 1.5  # so that the example does not bind


def label_line(name: str) -> str:
    return f"# label = {toml_string(name)}"


def speed_lines(pump: Pump) -> list[str]:
    speeds = sorted({min(max(speed, _SLOWEST), _FASTEST) for speed in pump.speeds})
    if len(speeds) < 2:
        return []
    # Each line must load alone, and the default max_speed is 1.
    least, most = min(speeds[0], 1.0), speeds[-1]
    lines = [f"{f'# min_speed = {least:g}':<26} # the model runs it at several speeds"]
    return lines if most == 1 else [*lines, f"# max_speed = {most:g}"]


def valve_tables(network: Network, scheduled_pumps: Collection[str]) -> str:
    kinds = (LinkKind.PIPE, LinkKind.VALVE)
    switched = [
        name
        for name, link in network.links.items()
        if link.kind in kinds and name in network.controlled_links
    ]
    if not switched:
        return ""
    bypasses = {pump: _bypasses(network, pump) for pump in scheduled_pumps}
    text = "\n# The model's controls switch these links. Uncomment a table to schedule one instead."
    for name in switched:
        states = _states(network, name)
        lines = [f"# [valves.{toml_key(name)}]", label_line(name)]
        lines += [
            f"# states = [{', '.join(states)}]",
            "# max_switches = 8         # in any 24 hours",
        ]
        pumps = [toml_string(pump) for pump, links in bypasses.items() if name in links]
        if pumps and len(states) == 2 and '"closed"' in states:
            lines.append(
                f"# bypass_of = [{', '.join(pumps)}]   # shut while a pump runs, else open"
            )
        text += "".join(f"\n{line}" for line in lines) + "\n"
    return text


def source_tables(daily_supply_m3: dict[str, float]) -> str:
    text = ""
    for name, volume_m3 in daily_supply_m3.items():
        licence_m3 = 100 * max(1, math.ceil(_LICENCE_HEADROOM * volume_m3 / 100))
        text += (
            f"\n# [sources.{toml_key(name)}]\n{label_line(name)}\n"
            "# cost_per_m3 = 0.02       # treatment or purchase\n"
            f"{f'# max_m3_per_day = {licence_m3}':<26} # the model draws about {volume_m3:,.0f}\n"
        )
    return text


def _bypasses(network: Network, pump: str) -> set[str]:
    """Without the pump's own suction and discharge links, which lie on the way round it too."""
    found = set(bypass_links(network, pump))
    for node in (network.links[pump].start, network.links[pump].end) if found else ():
        joined = {name for name, link in network.links.items() if node in (link.start, link.end)}
        if len(joined) == 2 and node in network.junctions:
            found -= joined
    return found


def _states(network: Network, link: str) -> list[str]:
    """Those that the model gives it, as TOML. A reducing valve must not be offered wide open."""
    states = []
    for word in (network.initial_states[link], *_settings_given(network, link)):
        if word.upper() in ("OPEN", "CLOSED"):
            states.append(f'"{word.lower()}"')
        elif word.upper() != "ACTIVE":
            setting = max(float(word), 0.0)
            as_status = '"open"' if setting else '"closed"'
            states.append(f"{setting:g}" if network.takes_settings(link) else as_status)
    return list(dict.fromkeys(states))[:_MOST_STATES]


def _settings_given(network: Network, link: str) -> Iterator[str]:
    yield from (words[2] for words in network.inp.rows("CONTROLS") if words[1] == link)
    is_action = False
    for words in network.inp.rows("RULES"):
        clause = words[0].upper()
        is_action = clause in ("THEN", "ELSE") or (is_action and clause == "AND")
        if is_action and words[2] == link:
            yield words[-1]
