"""What is fitted, with its bounds and its prior.

The vector holds the logarithms of each pipe group's roughness factor, then of each zone's 24 hourly
demand factors. Pressures see little but the ratio of demand to roughness, and logarithms make that
valley straight. Groups of one kind of pipe, or in one area, are expected to err alike. The plant
follows. Last is how each zone's demand wandered from its usual day, which is no part of the model.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from connectors.times import HOUR_S
from scheduler_service.calibration.fitting.groups import demand_shares, pipe_groups
from scheduler_service.calibration.fitting.plant import Plant
from scheduler_service.calibration.fitting.prior import Spread
from scheduler_service.hydraulics.editing.adjustment import Adjusted, DemandFactors, adjust
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

HOURS = 24
# By head-loss formula: default bounds (Darcy-Weisbach's in mm), and how widely the logarithm errs.
_ROUGHNESS = {"H-W": ((50.0, 150.0), 1.0), "D-W": ((0.001, 10.0), 5.0), "C-M": ((0.008, 0.03), 1.0)}
# These are judgements, not measurements.
_EVERYWHERE_SD, _KIND_SD, _AREA_SD, _OWN_SD = 0.15, 0.15, 0.04, 0.04
_ZONE_SD, _HOUR_SD, _ZONE_HOUR_SD = 0.1, 0.15, 0.1
_WANDER_SD, _WANDER_LASTS_S, _MOST_WANDER_SCALE = 0.07, 6 * HOUR_S, 4.0
_WANDERS_FROM_S = 30 * HOUR_S  # in a shorter record it cannot be told from the usual day
_KNOT_EVERY_S, _MOST_KNOTS = 2 * HOUR_S, 200  # the second is for all zones together


class Parameters:
    def __init__(
        self,
        site: Site,
        gauged_junctions: Sequence[str],
        plant: Collection[str] = (),
        span_s: float = 0.0,
    ) -> None:
        """`plant` names the kinds of it that are fitted, and `span_s` is the length of the record."""
        self._network = network = site.network
        keys = pipe_groups(site, gauged_junctions)
        self._groups = groups = list(dict.fromkeys(keys.values()))
        numbers = {key: number for number, key in enumerate(groups)}
        self.group_names = [f"{kind} near {area}" if area else kind for kind, area in groups]
        self.pipes = list(keys)
        self.group_of = np.array([numbers[key] for key in keys.values()], dtype=int)
        self._base = np.array([network.pipes[name].roughness for name in self.pipes])
        self.group_means = np.bincount(self.group_of, self._base) / np.bincount(self.group_of)
        self.zone_names, self.shares = demand_shares(site)
        default = _ROUGHNESS[network.head_loss][0]
        scale = 1 / network.units.m_per_length if network.head_loss == "D-W" else 1  # millifeet
        least, most = site.calibration.roughness_bounds or (default[0] * scale, default[1] * scale)
        # The model's own value is always allowed, so that bounds alone change nothing.
        self._limits = np.minimum(least, self._base), np.maximum(most, self._base)
        zones, (low, high) = len(self.zone_names), site.calibration.multiplier_bounds
        self.hourly = slice(len(groups), len(groups) + HOURS * zones)
        self.plant = Plant(network, plant, self.hourly.stop)
        knots = min(round(span_s / _KNOT_EVERY_S) + 1, _MOST_KNOTS // max(zones, 1))
        self.knots_s = np.linspace(0, span_s, knots if span_s > _WANDERS_FROM_S else 0)
        self.wander = slice(self.plant.end, self.plant.end + zones * len(self.knots_s))
        lowest = np.append(least / self.group_means, np.full(HOURS * zones, low))
        highest = np.append(most / self.group_means, np.full(HOURS * zones, high))
        free = np.full(zones * len(self.knots_s), np.inf)
        self.lower = np.concatenate([np.minimum(np.log(lowest), 0) - 1e-9, self.plant.lower, -free])
        self.upper = np.concatenate([np.maximum(np.log(highest), 0) + 1e-9, self.plant.upper, free])
        self.prior = np.zeros(len(self.lower))
        self.prior_values = np.append(self.group_means, np.ones(len(self.prior) - len(groups)))

    @property
    def group_count(self) -> int:
        return len(self.group_names)

    def spreads(self) -> Iterator[Spread]:
        rows, width = np.arange(len(self.prior)), _ROUGHNESS[self._network.head_loss][1]
        kinds, areas = (np.array([key[n] for key in self._groups]) for n in range(2))
        pipes, hourly = rows[: self.group_count], rows[self.hourly]
        for labels, sd in ((0 * pipes, _EVERYWHERE_SD), (kinds, _KIND_SD), (areas, _AREA_SD)):
            yield Spread.shared(pipes, labels, sd * width, 4.0)
        yield Spread.own(pipes, _OWN_SD * width, 4.0)
        zones, hours = np.divmod(np.arange(len(hourly)), HOURS)
        yield Spread.shared(hourly, zones, _ZONE_SD)
        yield Spread.shared(hourly, hours, _HOUR_SD)
        yield Spread.own(hourly, _ZONE_HOUR_SD)
        yield from self.plant.spreads()
        if len(self.knots_s):
            in_time = np.exp(-abs(self.knots_s[:, None] - self.knots_s) / _WANDER_LASTS_S)
            by_zone = (np.eye(len(self.zone_names)) + 1) / 2  # weather moves all zones together
            spread = np.kron(by_zone, in_time) * _WANDER_SD**2
            yield Spread(rows[self.wander], spread, _MOST_WANDER_SCALE)

    def roughness(self, x: Floats) -> Floats:
        return np.clip(self._base * np.exp(x[self.group_of]), *self._limits)

    def factors(self, x: Floats) -> Floats:
        """By zone and hour."""
        return np.exp(x[self.hourly]).reshape(-1, HOURS)

    def usual(self, x: Floats) -> Floats:
        """Without the wander, as the written model has it."""
        return np.append(x[: self.wander.start], np.zeros(len(x) - self.wander.start))

    def write(self, x: Floats, efficiencies: Mapping[str, float] | None = None) -> Adjusted:
        factors = [
            DemandFactors(s.members, s.pattern, self.factors(x)[s.zone].tolist())
            for s in self.shares
        ]
        roughness = dict(zip(self.pipes, self.roughness(x).tolist(), strict=True))
        adjusted = adjust(self._network, roughness, factors)
        return replace(adjusted, inp=self.plant.write(adjusted.inp, x, efficiencies or {}))
