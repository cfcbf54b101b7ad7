"""A pipe's head loss at a given flow, by the formulas in the EPANET 2.2 manual, table 3.1.

Only for estimates: whatever rests on one is then simulated.
"""

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.model.network import Network

_GRAVITY_M_S2 = 9.81456  # EPANET's 32.2 ft/s²
_WATER_VISCOSITY_M2S = 1.022e-6


def head_loss_m(
    network: Network,
    viscosity: float,
    flow_m3s: NDArray[np.float64],
    length_m: NDArray[np.float64],
    diameter_m: NDArray[np.float64],
    roughness: NDArray[np.float64],
    minor_loss: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Signed like the flow. The arrays broadcast, and `viscosity` is relative to water's."""
    flow = np.maximum(abs(flow_m3s), 1e-9)
    speed_m_s = flow / (np.pi / 4 * diameter_m**2)
    velocity_head_m = speed_m_s**2 / (2 * _GRAVITY_M_S2)
    if network.head_loss == "H-W":
        friction_m = 10.667 * length_m * (flow / roughness) ** 1.852 / diameter_m**4.871
    elif network.head_loss == "C-M":
        friction_m = 10.237 * length_m * (roughness * flow) ** 2 / diameter_m**5.333
    else:
        reynolds = speed_m_s * diameter_m / (viscosity * _WATER_VISCOSITY_M2S)
        height_m = roughness * network.units.m_per_length / 1000
        turbulent = (
            0.25
            / np.log10(height_m / (3.7 * diameter_m) + 5.74 / np.maximum(reynolds, 4000) ** 0.9)
            ** 2
        )
        factor = np.where(
            reynolds < 4000, np.maximum(64 / reynolds, turbulent * reynolds / 4000), turbulent
        )
        friction_m = factor * length_m / diameter_m * velocity_head_m
    return np.sign(flow_m3s) * (friction_m + minor_loss * velocity_head_m)
