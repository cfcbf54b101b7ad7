"""What is fitted, with its bounds and its prior.

The vector holds the logarithms of each pipe group's roughness factor, then of each zone's 24 hourly
demand factors. Pressures see little but the ratio of demand to roughness, and logarithms make that
valley straight. Groups of one kind of pipe, or in one area, are expected to err alike.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from scheduler_service.hydraulics.analysis.topology import nearest
from scheduler_service.hydraulics.editing.adjustment import Adjusted, DemandFactors, Member, adjust
from scheduler_service.hydraulics.model.network import Link
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

HOURS = 24
# By head-loss formula: default bounds (Darcy-Weisbach's in mm), and how widely the logarithm errs.
_ROUGHNESS = {"H-W": ((50.0, 150.0), 1.0), "D-W": ((0.001, 10.0), 5.0), "C-M": ((0.008, 0.03), 1.0)}
_EVERYWHERE_SD, _KIND_SD, _AREA_SD, _OWN_SD = 0.15, 0.15, 0.04, 0.04
_ZONE_SD, _HOUR_SD, _ZONE_HOUR_SD = 0.1, 0.15, 0.1
_MOST_KINDS, _MOST_GROUPS, _MOST_ZONES = 24, 80, 12


@dataclass(frozen=True)
class Share:
    """Demands in one zone that follow one pattern."""

    zone: int
    pattern: str | None
    members: list[Member]


class Parameters:
    def __init__(self, site: Site, gauged_junctions: Sequence[str]) -> None:
        self._network = network = site.network
        keys = _group_keys(site, gauged_junctions)
        groups = list(dict.fromkeys(keys.values()))
        numbers = {key: number for number, key in enumerate(groups)}
        self.group_names = [f"{kind} near {area}" if area else kind for kind, area in groups]
        self.pipes = list(keys)
        self.group_of = np.array([numbers[key] for key in keys.values()], dtype=int)
        self._base = np.array([network.pipes[name].roughness for name in self.pipes])
        self.group_means = np.bincount(self.group_of, self._base) / np.bincount(self.group_of)
        self.zone_names, self.shares = _shares(site)
        default, spread = _ROUGHNESS[network.head_loss]
        scale = 1 / network.units.m_per_length if network.head_loss == "D-W" else 1  # millifeet
        least, most = site.calibration.roughness_bounds or (default[0] * scale, default[1] * scale)
        # The model's own value is always allowed, so that bounds alone change nothing.
        self._limits = np.minimum(least, self._base), np.maximum(most, self._base)
        count, (low, high) = HOURS * len(self.zone_names), site.calibration.multiplier_bounds
        lowest = np.append(least / self.group_means, np.full(count, low))
        highest = np.append(most / self.group_means, np.full(count, high))
        self.lower = np.minimum(np.log(lowest), 0) - 1e-9
        self.upper = np.maximum(np.log(highest), 0) + 1e-9
        self.prior = np.zeros(len(groups) + count)
        self.prior_values = np.append(self.group_means, np.ones(count))
        kinds, areas = (np.array([key[n] for key in groups]) for n in range(2))
        roughness = (
            _EVERYWHERE_SD**2 + _alike(kinds) * _KIND_SD**2 + np.eye(len(groups)) * _OWN_SD**2
        )
        roughness += _alike(areas) * _AREA_SD**2
        zones, hours = np.divmod(np.arange(count), HOURS)
        demand = (
            _alike(zones) * _ZONE_SD**2
            + _alike(hours) * _HOUR_SD**2
            + np.eye(count) * _ZONE_HOUR_SD**2
        )
        self.covariance: Floats = block_diag(roughness * spread**2, demand)

    @property
    def group_count(self) -> int:
        return len(self.group_names)

    def roughness(self, x: Floats) -> Floats:
        return np.clip(self._base * np.exp(x[self.group_of]), *self._limits)

    def factors(self, x: Floats) -> Floats:
        """By zone and hour."""
        return np.exp(x[self.group_count : len(self.prior)]).reshape(-1, HOURS)

    def write(self, x: Floats) -> Adjusted:
        factors = [
            DemandFactors(s.members, s.pattern, self.factors(x)[s.zone].tolist())
            for s in self.shares
        ]
        return adjust(
            self._network, dict(zip(self.pipes, self.roughness(x).tolist(), strict=True)), factors
        )


def _alike(labels: np.ndarray) -> Floats:
    return (labels[:, None] == labels).astype(float)


def _group_keys(site: Site, gauged_junctions: Sequence[str]) -> dict[str, tuple[str, str]]:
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


def _shares(site: Site) -> tuple[list[str], list[Share]]:
    """The site's own zones; else one for each demand pattern, if those are few; else one for all."""
    junctions = site.network.junctions.values()
    demands = [(j.id, n, d) for j in junctions for n, d in enumerate(j.demands) if d.base_m3s > 0]
    by_pattern = not site.named_zones and len({d.pattern for *_, d in demands}) <= _MOST_ZONES
    members = defaultdict(list)
    for junction, category, demand in demands:
        named = (name for name in site.named_zones if site.zones[name].holds(junction, demand))
        rest = (demand.pattern if by_pattern else None) or (
            "elsewhere" if site.named_zones else "system"
        )
        members[next(named, rest), demand.pattern].append((junction, category))
    zones = list(dict.fromkeys(zone for zone, _ in members))
    return zones, [
        Share(zones.index(zone), pattern, found) for (zone, pattern), found in members.items()
    ]
