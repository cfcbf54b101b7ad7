"""Which pipes share a roughness factor, and which demands share their multipliers."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.analysis.topology import nearest, pressure_zones
from scheduler_service.hydraulics.editing.adjustment import Member
from scheduler_service.hydraulics.model.network import Link
from scheduler_service.site.model import Site

_MOST_KINDS, _MOST_GROUPS, _MOST_ZONES = 24, 80, 12
_LEAST_ZONE_SHARE = 0.02  # of a pattern's demand, for a tank's part of it to be fitted apart


@dataclass(frozen=True)
class Share:
    """Demands in one zone that follow one pattern."""

    zone: int
    pattern: str | None
    members: list[Member]


def pipe_groups(site: Site, gauged_junctions: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Each pipe's kind and area."""
    network, settings = site.network, site.calibration
    tags = {
        row[1]: row[2]
        for row in network.inp.rows("TAGS")
        if len(row) > 2 and row[0].upper() == "LINK"
    }
    unit = "in" if network.units.length == "ft" else "mm"

    def band(pipe: Link) -> str:
        low = 2 ** (np.floor(2 * np.log2(pipe.diameter_m / network.units.m_per_diameter)) / 2)
        return f"{low:.3g} to {low * 2**0.5:.3g} {unit}"

    labels: dict[str, Callable[[Link], str]] = {
        "tag": lambda pipe: tags.get(pipe.id, "untagged" if settings.group_by == "tag" else ""),
        "diameter": lambda pipe: f"{pipe.diameter_m / network.units.m_per_diameter:.4g} {unit}",
        "roughness": lambda pipe: f"roughness {pipe.roughness:.4g}",
        "pipe": lambda pipe: f"pipe {pipe.id}",
        "band": band,
    }
    choices = [["tag", "diameter", "roughness"], ["tag", "diameter"], ["tag", "band"], ["band"]]
    for choice in choices if settings.group_by == "auto" else [[settings.group_by]]:
        varying = [
            key
            for key in choice
            if key != "roughness"
            or len(choice) == 1
            or len(set(map(labels[key], network.pipes.values()))) > 1
        ]
        kinds = {
            name: ", ".join(filter(None, (labels[key](pipe) for key in varying)))
            for name, pipe in network.pipes.items()
        }
        if len(set(kinds.values())) <= _MOST_KINDS:
            break
    listed = {pipe: name for name, pipes in settings.groups.items() for pipe in pipes}
    keys = {name: (listed.get(name, kind), "") for name, kind in kinds.items()}
    if settings.group_by != "auto" or len(gauged_junctions) < 2:
        return keys
    gauge_of = nearest(network, gauged_junctions)
    split = {
        name: (kind, "" if name in listed else gauge_of.get(network.pipes[name].start, ""))
        for name, (kind, _) in keys.items()
    }
    return split if len(set(split.values())) <= _MOST_GROUPS else keys


def demand_shares(site: Site) -> tuple[list[str], list[Share]]:
    """The site's own zones; else one for each demand pattern, if those are few; else one for all."""
    junctions = site.network.junctions.values()
    demands = {(j.id, n): d for j in junctions for n, d in enumerate(j.demands) if d.base_m3s > 0}
    by_pattern = not site.named_zones and len({d.pattern for d in demands.values()}) <= _MOST_ZONES
    zone_of = {}
    for member, demand in demands.items():
        named = (name for name in site.named_zones if site.zones[name].holds(member[0], demand))
        rest = (demand.pattern if by_pattern else None) or (
            "elsewhere" if site.named_zones else "system"
        )
        zone_of[member] = next(named, rest)
    members = defaultdict(list)
    for member, zone in (zone_of if site.named_zones else _split_by_tank(site, zone_of)).items():
        members[zone, demands[member].pattern].append(member)
    zones = list(dict.fromkeys(zone for zone, _ in members))
    return zones, [
        Share(zones.index(zone), pattern, found) for (zone, pattern), found in members.items()
    ]


def _split_by_tank(site: Site, zone_of: dict[Member, str]) -> dict[Member, str]:
    """Demands that pumps keep apart drain different tanks, so levels can tell them apart."""
    network = site.network
    parts = pressure_zones(network)
    tank_in = {parts[tank]: tank for tank in reversed(network.tanks)}
    totals_m3s, parts_m3s = (
        defaultdict[str, float](float),
        defaultdict[tuple[str, int], float](float),
    )
    for (junction, category), zone in zone_of.items():
        base_m3s = network.junctions[junction].demands[category].base_m3s
        totals_m3s[zone] += base_m3s
        parts_m3s[zone, parts[junction]] += base_m3s
    rising = sorted(parts_m3s, key=parts_m3s.__getitem__)
    largest = dict(rising)
    apart = [
        (zone, part)
        for zone, part in reversed(rising)
        if part != largest[zone]
        and part in tank_in
        and parts_m3s[zone, part] > _LEAST_ZONE_SHARE * totals_m3s[zone]
    ][: max(0, _MOST_ZONES - len(totals_m3s))]
    names = {(zone, part): f"{zone} near {tank_in[part]}" for zone, part in apart}
    return {member: names.get((zone, parts[member[0]]), zone) for member, zone in zone_of.items()}
