"""Each pump against its curves: what it has lost, where it runs, and what that costs."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from connectors.errors import InputError
from scheduler_service.calibration.fitting.study import Study
from scheduler_service.calibration.judging.posterior import Posterior
from scheduler_service.calibration.result import Estimate, PumpFit, PumpHealth
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.pump_curves import efficiency_percent, head_m
from scheduler_service.hydraulics.solving.simulation import Floats

_HOURS_PER_YEAR = 8766
_DELIVERING_M3S = 1e-4


@dataclass(frozen=True)
class Duty:
    """By instant, in the fitted model but at the curve's efficiency."""

    speed: Floats
    flow_m3s: Floats
    power_kw: Floats


def duties(study: Study, fitted: Network) -> dict[str, Duty]:
    pumps = study.parameters.plant.pumps
    readings = [(kind, name) for kind in ("flow", "power") for name in pumps]
    flows_m3s, powers_kw = np.split(study.predict_with(fitted, readings), 2, axis=1)
    columns = zip(study.forward.pump_speeds(pumps).T, flows_m3s.T, powers_kw.T, strict=True)
    return {name: Duty(*each) for name, each in zip(pumps, columns, strict=True)}


def pump_fit(
    study: Study,
    posterior: Posterior,
    name: str,
    duty: Duty,
    known: np.ndarray,
    efficiency: Estimate | None,
) -> PumpFit:
    """`known` are the instants to go by."""
    plant, pump = study.parameters.plant, study.site.network.pumps[name]
    runs = known & (duty.speed > 0) & (duty.flow_m3s > _DELIVERING_M3S)
    flow_m3s = np.mean(duty.flow_m3s[runs] / duty.speed[runs]) if runs.any() else pump.best_flow_m3s

    def head_share(x: Floats) -> float:
        wear = plant.wear(x)[name]
        if not pump.head_curve or head_m(pump.head_curve, flow_m3s) <= 0:
            return wear.flow * wear.head
        worn_m = wear.head * head_m(pump.head_curve, flow_m3s / wear.flow)
        return worn_m / head_m(pump.head_curve, flow_m3s)

    rows = [plant.speeds.start + plant.pumps.index(name)]
    rows += [plant.flows.start + plant.curved.index(name)] if pump.head_curve else []
    head, wear = posterior.estimate(head_share, rows), plant.wear(posterior.x)[name]
    health = None
    if runs.any():
        health = _health(study, name, duty, known, runs, head.value, wear.flow, efficiency)
    return PumpFit(
        head=head,
        flow_factor=round(wear.flow, 5),
        head_factor=round(wear.head, 5),
        efficiency=efficiency,
        health=health,
    )


def _health(
    study: Study,
    name: str,
    duty: Duty,
    known: np.ndarray,
    runs: np.ndarray,
    head_share: float,
    flow_factor: float,
    efficiency: Estimate | None,
) -> PumpHealth:
    """Without a meter, a worn pump is taken to draw the power that a new one would at its flow."""
    network, flows_m3s = study.site.network, duty.flow_m3s[runs] / duty.speed[runs]
    as_new = efficiency_percent(network, name, flows_m3s)
    as_fitted = efficiency_percent(network, name, flows_m3s / flow_factor)
    now = as_fitted * efficiency.value if efficiency else as_new * min(head_share, 1.0)
    power_kw = duty.power_kw[runs] * as_fitted / now
    wasted_kw = power_kw * (1 - now / as_new)
    hours = _HOURS_PER_YEAR / known.sum()  # that each instant stands for
    prices, best_m3s = _prices_per_kwh(study, name, runs), network.pumps[name].best_flow_m3s
    return PumpHealth(
        hours_per_day=round(24 * runs.sum() / known.sum(), 1),
        flow_lps=round(1000 * duty.flow_m3s[runs].mean(), 2),
        head_loss_percent=round(100 * (1 - head_share), 1),
        efficiency_loss_percent=round(100 * (1 - (now / as_new).mean()), 1) if efficiency else None,
        kwh_per_m3=round(power_kw.sum() / duty.flow_m3s[runs].sum() / 3600, 4),
        off_best_flow_percent=round(100 * (flows_m3s.mean() / best_m3s - 1), 1)
        if best_m3s
        else None,
        wear_kwh_per_year=round(max(0.0, wasted_kw.sum() * hours)),
        wear_cost_per_year=None
        if prices is None
        else round(max(0.0, wasted_kw @ prices * hours), 2),
    )


def _prices_per_kwh(study: Study, name: str, instants: np.ndarray) -> Floats | None:
    """None where the tariff has no prices for that time."""
    site, time_s, moment = study.site, study.seen.time_s[instants], study.measured.moment
    with suppress(InputError):
        span = moment(time_s[0]), moment(time_s[-1] + 1)
        prices = site.pumps[name].tariff.priced(*span, site.fallback_price).prices
        starts_s = [(price.start - moment(0)).total_seconds() for price in prices]
        per_kwh = np.array([price.per_kwh for price in prices])
        if per_kwh.any():
            return per_kwh[(np.searchsorted(starts_s, time_s, "right") - 1).clip(0)]
    return None
