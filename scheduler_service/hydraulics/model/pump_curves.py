"""A pump's head and efficiency at any flow, as EPANET reads them from its curves."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scheduler_service.hydraulics.model.network import Curve, Network

_SHUT_OFF_PER_DESIGN_HEAD = 1.33334  # EPANET's, for a curve of one point
_SAMPLES = 200  # the chords then stay within a millimetre of a curve that starts at 100 m


def head_points(curve: Curve) -> NDArray[np.float64]:
    """Flows, then heads, that can be joined by straight lines."""
    if len(curve) == 1:
        ((flow, head),) = curve
        curve = ((0.0, _SHUT_OFF_PER_DESIGN_HEAD * head), (flow, head), (2 * flow, 0.0))
    if len(curve) != 3 or curve[0][0] != 0:
        return np.array(curve).T
    (_, shut_off), (flow_1, head_1), (flow_2, head_2) = curve
    power = math.log((shut_off - head_2) / (shut_off - head_1)) / math.log(flow_2 / flow_1)
    largest = flow_1 * (shut_off / (shut_off - head_1)) ** (1 / power)
    shares = np.linspace(0, 1, _SAMPLES)
    shares = shares[(shares == 0) | (shares**power > 1e-9)]  # EPANET wants each head lower
    return np.array([largest * shares, shut_off * (1 - shares**power)])


def head_m(curve: Curve, flow_m3s: float) -> float:
    """At a speed of 1. Beyond its ends the curve goes straight on."""
    flows, heads = head_points(curve)
    after = int(np.clip(np.searchsorted(flows, flow_m3s), 1, len(flows) - 1))
    slope = (heads[after] - heads[after - 1]) / (flows[after] - flows[after - 1])
    return float(heads[after] + slope * (flow_m3s - flows[after]))


def efficiency_percent(network: Network, pump: str, flow_m3s: ArrayLike) -> NDArray[np.float64]:
    """At a speed of 1."""
    curve = network.pumps[pump].efficiency_curve or ((0.0, network.global_efficiency),)
    return np.interp(np.asarray(flow_m3s, dtype=float), *np.array(curve).T).clip(1, 100)
