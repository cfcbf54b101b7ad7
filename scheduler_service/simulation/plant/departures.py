"""Copies of a network that depart from its model, as a real one does with age."""

from collections.abc import Mapping

from scheduler_service.hydraulics.editing.adjustment import adjust
from scheduler_service.hydraulics.editing.scenario import scale_demand
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.reader import parse_network

# Columns of a row in [TANKS].
_DIAMETER, _MIN_VOLUME, _VOLUME_CURVE = 5, 6, 7


def with_slow_pumps(network: Network, loss: float) -> Network:
    """Every pump turns slower by the fraction `loss`.

    By the affinity laws, flow goes with speed, head with its square and power with its cube.
    """
    if not loss:
        return network
    speed, inp = 1 - loss, network.inp
    factors: dict[str, tuple[float, float]] = {}  # on each curve's x and y

    def slow_pump(words: list[str]) -> list[str]:
        for at in range(3, len(words) - 1, 2):
            if words[at].upper().startswith("HEAD"):
                factors[words[at + 1]] = speed, speed**2
            elif words[at].upper().startswith("POWE"):
                words[at + 1] = _scaled(words[at + 1], speed**3)
        return words

    def slow_curve(words: list[str]) -> list[str]:
        if words[0] in factors:
            words[1:3] = map(_scaled, words[1:3], factors[words[0]])
        return words

    for words in inp.rows("ENERGY"):
        if words[0].upper() == "PUMP" and words[2].upper().startswith("EFFI"):
            factors[words[3]] = speed, 1.0
    return _reread(network, inp.with_edited("PUMPS", slow_pump).with_edited("CURVES", slow_curve))


def with_demand_bias(network: Network, bias: float) -> Network:
    """Every demand is higher by the fraction `bias`, as is an inflow written as a negative one."""
    return _reread(network, scale_demand(network, network.inp, 1 + bias)) if bias else network


def with_tank_areas(network: Network, factors: Mapping[str, float]) -> Network:
    """Each named tank holds its factor times the model's volume, at every level."""
    lines: list[str] = []
    curves = list(network.inp.rows("CURVES"))

    def resize(words: list[str]) -> list[str]:
        if (factor := factors.get(words[0], 1)) == 1:
            return words
        words[_DIAMETER] = _scaled(words[_DIAMETER], factor**0.5)
        if len(words) > _MIN_VOLUME:
            words[_MIN_VOLUME] = _scaled(words[_MIN_VOLUME], factor)
        if len(words) > _VOLUME_CURVE and words[_VOLUME_CURVE] != "*":
            # Tanks may share a curve, so each gets a copy.
            points = [row for row in curves if row[0] == words[_VOLUME_CURVE]]
            name = words[_VOLUME_CURVE] = f"true-volume-{len(curves) + len(lines)}"
            lines.extend(f" {name} {row[1]} {_scaled(row[2], factor)}" for row in points)
        return words

    inp = network.inp.with_edited("TANKS", resize).with_added("CURVES", lines)
    return network if inp is network.inp else _reread(network, inp)


def with_roughness(network: Network, factors: Mapping[str, float]) -> Network:
    """Each named pipe's roughness is the model's times its factor."""
    roughness = {name: network.pipes[name].roughness * factor for name, factor in factors.items()}
    return _reread(network, adjust(network, roughness, []).inp)


def _reread(network: Network, inp: InpFile) -> Network:
    return parse_network(inp).equipped_like(network)


def _scaled(number: str, factor: float) -> str:
    return f"{float(number) * factor:.10g}"
