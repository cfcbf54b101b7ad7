"""Write changed pump curves, tank areas and valve settings into a model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from scheduler_service.hydraulics.model.inp import InpFile, join_words
from scheduler_service.hydraulics.model.network import Network

_DIAMETER, _MIN_VOLUME, _VOLUME_CURVE = 5, 6, 7  # columns of a row in [TANKS]
_TYPE, _SETTING = 4, 5  # and in [VALVES]
_MOST_ID_CHARACTERS = 12  # of the element's own id within a new curve's, which may have 31 bytes


@dataclass(frozen=True)
class Wear:
    """Factors on the axes of a pump's curves."""

    flow: float = 1.0
    head: float = 1.0
    efficiency: float = 1.0


def with_pump_wear(network: Network, inp: InpFile, wear: Mapping[str, Wear]) -> InpFile:
    """Each of these pumps gets curves of its own. The old ones stay, for comparison."""
    heads, powers, efficiencies, units = {}, {}, {}, network.units
    for name, each in wear.items():
        pump, flow = network.pumps[name], each.flow / units.m3s_per_flow
        if not (_is_one(each.flow) and _is_one(each.head)):
            head = each.head / units.m_per_length
            heads[name] = [(q * flow, h * head) for q, h in pump.head_curve]
            powers[name] = each.flow * each.head
        if not _is_one(each.efficiency) or (pump.efficiency_curve and not _is_one(each.flow)):
            flat = [(q_m3s, network.global_efficiency) for q_m3s in (0.0, 1.0)]
            efficiencies[name] = [
                (q * flow, min(100.0, percent * each.efficiency))
                for q, percent in pump.efficiency_curve or flat
            ]
    inp = with_head_curves(inp, {name: points for name, points in heads.items() if points})

    def set_power(words: list[str]) -> list[str]:
        for at in range(3, len(words) - 1, 2):
            if words[0] in powers and words[at].upper().startswith("POWE"):
                words[at + 1] = _scaled(words[at + 1], powers[words[0]])
        return words

    def drop_efficiency(words: list[str]) -> list[str] | None:
        is_own = words[0].upper().startswith("PUMP") and words[2].upper().startswith("EFFI")
        return None if is_own and words[1] in efficiencies else words

    inp, ids = _with_curves(inp.with_edited("PUMPS", set_power), "efficiency", efficiencies)
    rows = (join_words(["PUMP", name, "EFFIC", curve]) for name, curve in ids.items())
    return inp.with_edited("ENERGY", drop_efficiency).with_added("ENERGY", rows)


def with_head_curves(inp: InpFile, curves: Mapping[str, Iterable[Sequence[float]]]) -> InpFile:
    """Give pumps new curves, in the model's units."""
    inp, ids = _with_curves(inp, "head", curves)

    def set_curve(words: list[str]) -> list[str]:
        for at in range(3, len(words) - 1, 2):
            if words[0] in ids and words[at].upper().startswith("HEAD"):
                words[at + 1] = ids[words[0]]
        return words

    return inp.with_edited("PUMPS", set_curve)


def with_tank_areas(inp: InpFile, factors: Mapping[str, float]) -> InpFile:
    """Each named tank holds its factor times the model's volume, at every level."""
    factors = {name: factor for name, factor in factors.items() if not _is_one(factor)}
    points = list(inp.rows("CURVES"))
    curves = {
        tank[0]: [
            (float(row[1]), float(row[2]) * factors[tank[0]])
            for row in points
            if row[0] == tank[_VOLUME_CURVE]
        ]
        for tank in inp.rows("TANKS")
        if tank[0] in factors and tank[_VOLUME_CURVE:][:1] not in ([], ["*"])
    }
    inp, ids = _with_curves(inp, "volume", curves)

    def resize(words: list[str]) -> list[str]:
        if words[0] in factors:
            words[_DIAMETER] = _scaled(words[_DIAMETER], factors[words[0]] ** 0.5)
            if len(words) > _MIN_VOLUME:
                words[_MIN_VOLUME] = _scaled(words[_MIN_VOLUME], factors[words[0]])
            if words[0] in ids:
                words[_VOLUME_CURVE] = ids[words[0]]
        return words

    return inp.with_edited("TANKS", resize)


def fixed_pressure_settings(network: Network) -> dict[str, float]:
    """Of the reducing and sustaining valves that nothing ever changes, in the model's unit."""
    overruled = {words[0] for words in network.inp.rows("STATUS")}
    return {
        words[0]: float(words[_SETTING])
        for words in network.inp.rows("VALVES")
        if len(words) > _SETTING
        and words[_TYPE].upper() in ("PRV", "PSV")
        and not (words[0] in overruled or network.is_switched(words[0]))
    }


def with_valve_settings(inp: InpFile, settings: Mapping[str, float]) -> InpFile:
    def set_setting(words: list[str]) -> list[str]:
        if words[0] in settings and abs(settings[words[0]] - float(words[_SETTING])) > 1e-5:
            words[_SETTING] = f"{settings[words[0]]:.7g}"
        return words

    return inp.with_edited("VALVES", set_setting)


def _with_curves(
    inp: InpFile, kind: str, curves: Mapping[str, Iterable[Sequence[float]]]
) -> tuple[InpFile, dict[str, str]]:
    """Also returns the id that each element's curve was given."""
    taken, lines = {words[0] for words in inp.rows("CURVES")}, []
    ids: dict[str, str] = {}
    for element, points in curves.items():
        plain = "".join(c for c in element if c.isascii() and c.isalnum())[:_MOST_ID_CHARACTERS]
        names = (f"{kind}-{plain}" + (f"-{n}" if n > 1 else "") for n in count(1))
        taken.add(ids.setdefault(element, next(name for name in names if name not in taken)))
        lines += [f" {ids[element]} {x:.12g} {y:.12g}" for x, y in points]
    return inp.with_added("CURVES", lines), ids


def _is_one(factor: float) -> bool:
    return abs(factor - 1) < 1e-6


def _scaled(number: str, factor: float) -> str:
    return f"{float(number) * factor:.10g}"
