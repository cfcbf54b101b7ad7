"""Ask whether one fault explains the measurements far better than roughness and demand can."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from scheduler_service.calibration.fitting.fit import Fit, Mask
from scheduler_service.hydraulics.analysis.topology import nearest
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats

_CONVINCING_GAIN = 25.0  # in squared standard deviations
_LEAST_OFFSET_M, _LEAST_SCALE_ERROR = 0.3, 0.2
_TRIAL_LEAK_SHARE, _LEAST_LEAK_SHARE = 0.02, 0.01  # of all base demand


@dataclass(frozen=True)
class Suspect:
    kind: Literal["offset", "scale", "leak", "closed"]
    place: str  # a sensor's name; for a closure, a pipe
    size: float  # m, a factor, or m³/s
    gain: float


def wrong_sensor(fit: Fit, used: Mask) -> Suspect | None:
    """A gauge that is off by a steady amount, or a flow meter by a steady factor."""
    sensors = np.arange(len(fit.seen.sensors))
    gauges = [n for n in np.flatnonzero(fit.seen.is_kind("pressure")) if n not in fit.misplaced]
    effects = np.array([np.broadcast_to(sensors == n, used.shape) for n in gauges], dtype=float)
    sizes_m, gains = _best_amounts(fit, used, effects.reshape(-1, *used.shape))
    sizes_m = sizes_m + fit.offsets()[gauges]
    found = [
        Suspect("offset", fit.seen.sensors[n].name, size_m, gain)
        for n, size_m, gain in zip(gauges, sizes_m, gains, strict=True)
        if abs(size_m) > _LEAST_OFFSET_M
    ]
    meters, flows_m3s = np.flatnonzero(fit.seen.is_kind("flow")), fit.forward.predict(fit.x)
    shares, gains = _best_amounts(fit, used, (sensors == meters[:, None, None]) * flows_m3s)
    found += [
        Suspect("scale", fit.seen.sensors[n].name, 1 + share, gain)
        for n, share, gain in zip(meters, shares, gains, strict=True)
        if abs(share) > _LEAST_SCALE_ERROR
    ]
    return _strongest(found)


def fault_in_network(fit: Fit, used: Mask, network: Network, most_pipes: int) -> Suspect | None:
    """A leak is tried at each gauge, and a closure in the pipes around the worst ones."""
    forward = fit.forward
    if not forward.leaks:
        return None
    demand_m3s = sum(max(0, d.base_m3s) for j in network.junctions.values() for d in j.demands)
    trial_m3s = _TRIAL_LEAK_SHARE * demand_m3s
    amounts, gains = _best_amounts(fit, used, forward.leak_effects(fit.x, trial_m3s))
    found = [
        Suspect("leak", f"pressure:{name}", amount * trial_m3s, gain)
        for name, amount, gain in zip(forward.leaks, amounts, gains, strict=True)
        if amount * trial_m3s > _LEAST_LEAK_SHARE * demand_m3s
    ]
    misfit = (
        abs(fit.deviations(np.append(fit.parameters.prior, 0 * fit.x[len(fit.parameters.prior) :])))
        * used
    ).sum(axis=0)
    worst = [
        fit.seen.sensors[n].element
        for n in np.argsort(-misfit * fit.seen.is_kind("pressure"))[:2]
        if fit.seen.sensors[n].kind == "pressure"
    ]
    closeness = {node: rank for rank, node in enumerate(nearest(network, worst))}
    pipes = sorted(
        forward.closable, key=lambda name: closeness.get(network.pipes[name].start, np.inf)
    )[:most_pipes]
    columns, residuals = _unexplained(fit, used, forward.closure_effects(fit.x, pipes))
    gains = residuals @ residuals - ((residuals[:, None] + columns) ** 2).sum(axis=0)
    found += [Suspect("closed", name, 0.0, gain) for name, gain in zip(pipes, gains, strict=True)]
    return _strongest(found)


def _strongest(suspects: list[Suspect]) -> Suspect | None:
    return max(
        (s for s in suspects if s.gain > _CONVINCING_GAIN), key=lambda s: s.gain, default=None
    )


def _unexplained(fit: Fit, used: Mask, effects: Floats) -> tuple[Floats, Floats]:
    """The effects as columns, and the residuals, less all that refitting could do about them."""
    linear = fit.linearise(used)
    columns = np.zeros((len(linear.residuals), len(effects)))
    columns[: len(linear.weights)] = (fit.standardise(effects)[:, used] * linear.weights).T
    basis = np.linalg.qr(linear.jacobian)[0]
    return columns - basis @ (basis.T @ columns), linear.residuals - basis @ (
        basis.T @ linear.residuals
    )


def _best_amounts(fit: Fit, used: Mask, effects: Floats) -> tuple[Floats, Floats]:
    """How much of each effect fits best, and by how much it lowers the sum of squares."""
    columns, residuals = _unexplained(fit, used, effects)
    strength = (columns**2).sum(axis=0) + 1e-12
    amounts = -(residuals @ columns) / strength
    return amounts, amounts**2 * strength
