"""Find readings that should not be believed, and take them out of use."""

from collections.abc import Iterator

import numpy as np

from scheduler_service.calibration.fitting.fit import Fit, Mask, robust
from scheduler_service.calibration.readings.observations import Observations
from scheduler_service.calibration.result import Finding
from scheduler_service.hydraulics.solving.simulation import Floats

_FROZEN_SWING_M, _FROZEN_SWING_SHARE = 0.3, 0.1
_SPIKE_SD = 6.0
_LEAST_SPIKE_M, _LEAST_SPIKE_SHARE = 0.5, 0.05
_CONVINCING_GAIN = 15.0
_MOST_CHANGES = 3  # for one instant


def drop_dead_readings(seen: Observations, modelled: Floats, used: Mask) -> Iterator[Finding]:
    """Frozen stretches, zeros where water should flow, and values that no gauge could mean."""
    for column, sensor in enumerate(seen.sensors):
        values, expected = seen.values[:, column], np.nan_to_num(modelled[:, column])
        typical = abs(expected).mean()
        swing = (
            _FROZEN_SWING_M if sensor.kind == "pressure" else _FROZEN_SWING_SHARE * typical + 1e-4
        )
        frozen = np.zeros(len(values), dtype=bool)
        for number in set(seen.unchanging[:, column].tolist()) - {0}:
            stretch = seen.unchanging[:, column] == number
            frozen |= stretch & (np.ptp(expected[stretch]) > swing)
        zero = (values == 0) & (
            abs(expected) > (5 if sensor.kind == "pressure" else 0.25 * typical + 1e-4)
        )
        impossible = (
            (values < -12) | (values > 1000) if sensor.kind == "pressure" else abs(values) > 100
        )
        if (impossible & used[:, column]).sum() > used[:, column].sum() / 2:
            impossible &= False  # a wrong unit, which the search for wrong scales will name
        for kind, wrong, text in (
            ("frozen", frozen, "is frozen for {} readings, while the model expects it to move"),
            ("zero", zero, "is exactly zero in {} readings where the model expects otherwise"),
            ("impossible", impossible, "has {} impossible readings"),
        ):
            if (count := int((wrong & used[:, column]).sum())) and sensor.kind != "inflow":
                used[:, column] &= ~wrong
                message = f"{sensor.name} {text.format(count)}. They are left out."
                yield Finding.model_validate(
                    {"kind": kind, "sensor": sensor.name, "message": message}
                )


def find_spikes(fit: Fit, used: Mask) -> Mask:
    """Lone wild readings. One that others share, or that persists, is the model's fault."""
    deviations, seen = abs(fit.deviations()), fit.seen
    least = np.where(
        seen.is_kind("pressure"),
        _LEAST_SPIKE_M,
        _LEAST_SPIKE_SHARE * abs(np.nan_to_num(seen.values)),
    )
    usual = np.array(
        [np.median(d[u]) if u.any() else 0 for d, u in zip(deviations.T, used.T, strict=True)]
    )
    wild = (
        used & (deviations > _SPIKE_SD * np.maximum(usual, 1)) & (deviations * fit.sigmas > least)
    )
    alone = wild.sum(axis=1) <= np.maximum(1, used.sum(axis=1) / 3)
    return wild & alone[:, None] & (wild.sum(axis=0) <= np.maximum(1, used.sum(axis=0) / 4))


def settle_doubts(
    fit: Fit, states: Floats, doubts: list[tuple[int, int, float]], used: Mask, share: float
) -> bool:
    """Adopt the changes of boundary that take this share off an instant's misfit. True if any."""
    rounds = 0
    while rounds < _MOST_CHANGES and _change_once(fit, states, doubts, used, share):
        rounds += 1
    return rounds > 0


def _change_once(
    fit: Fit, states: Floats, doubts: list[tuple[int, int, float]], used: Mask, share: float
) -> bool:
    doubts = [(row, column, value) for row, column, value in doubts if states[row, column] != value]
    if not doubts:
        return False
    rows = np.array([row for row, *_ in doubts])
    costs = (robust(fit.deviations()) * used).sum(axis=1)
    errors = fit.forward.predict_with(fit.x, doubts) + fit.offsets() - fit.seen.values[rows]
    gains = costs[rows] - (robust(fit.standardise(errors)) * used[rows]).sum(axis=1)
    changed = set()
    for n in np.argsort(-gains):
        row, column, value = doubts[n]
        if row not in changed and gains[n] > max(_CONVINCING_GAIN, share * costs[row]):
            states[row, column] = value
            changed.add(row)
    fit.forward.set_boundary(states)
    return bool(changed)
