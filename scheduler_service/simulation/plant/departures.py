"""Copies of a network that depart from its model, as a real one does with age."""

from collections.abc import Mapping

from scheduler_service.hydraulics.editing import plant as editing
from scheduler_service.hydraulics.editing.adjustment import adjust
from scheduler_service.hydraulics.editing.scenario import scale_demand
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.reader import parse_network


def with_slow_pumps(network: Network, loss: float) -> Network:
    """Every pump turns slower by the fraction `loss`.

    By the affinity laws, flow goes with speed, head with its square and power with its cube.
    """
    wear = dict.fromkeys(network.pumps, editing.Wear(1 - loss, (1 - loss) ** 2))
    return _reread(network, editing.with_pump_wear(network, network.inp, wear)) if loss else network


def with_demand_bias(network: Network, bias: float) -> Network:
    """Every demand is higher by the fraction `bias`, as is an inflow written as a negative one."""
    return _reread(network, scale_demand(network, network.inp, 1 + bias)) if bias else network


def with_tank_areas(network: Network, factors: Mapping[str, float]) -> Network:
    """Each named tank holds its factor times the model's volume, at every level."""
    inp = editing.with_tank_areas(network.inp, factors)
    return network if inp is network.inp else _reread(network, inp)


def with_roughness(network: Network, factors: Mapping[str, float]) -> Network:
    """Each named pipe's roughness is the model's times its factor."""
    roughness = {name: network.pipes[name].roughness * factor for name, factor in factors.items()}
    return _reread(network, adjust(network, roughness, []).inp)


def _reread(network: Network, inp: InpFile) -> Network:
    return parse_network(inp).equipped_like(network)
