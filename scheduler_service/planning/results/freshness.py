"""How fresh a plan keeps the water, beside the model's own controls. It runs only for reports."""

from dataclasses import dataclass

from connectors.times import DAY_S
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import replay
from scheduler_service.hydraulics.solving.water_age import WaterAge, water_age


@dataclass(frozen=True)
class Freshness:
    turnovers: dict[str, float]  # the share of each tank's full volume that flows out in a day
    age: WaterAge


def freshness(network: Network, model: InpFile) -> Freshness | None:
    """None if the model does not run to its end."""
    trace = replay(network, model)
    if trace.stopped_because is not None or (age := water_age(network, model)) is None:
        return None
    daily_m3 = trace.integrate((-trace.tank_inflow_m3s).clip(0)) * DAY_S / trace.time_s[-1]
    turnovers = {
        name: float(out_m3) / max(tank.volume_m3(tank.top_m), 1e-6)
        for (name, tank), out_m3 in zip(network.tanks.items(), daily_m3, strict=True)
    }
    return Freshness(turnovers, age)
