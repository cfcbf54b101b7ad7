"""How the links that the model's controls drive stand at a plan's start."""

from collections.abc import Collection, Mapping

from connectors.errors import list_some
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.spin_up import plain_state
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.site.model import Site

_SAME_LEVEL = 0.05  # of a tank's range


def starting_link_states(
    site: Site, conditions: Conditions, levels_m: Mapping[str, float], known_pumps: Collection[str]
) -> tuple[dict[str, str], list[str]]:
    """As the conditions give them, or else as a plain run has them. Also returns any warning."""
    network, given = site.network, dict(conditions.link_states)
    open_ = network.controlled_links - given.keys() - set(known_pumps)
    plain = plain_state(network, site.clock.model_time_s(conditions.start)) if open_ else None
    unsure = sorted(open_.difference(site.scheduled_links))
    if plain is None:
        why = "The model cannot be run up to this start in good time"
        guess = "as the model's file or its last timer has it"
    else:
        given |= {link: state for link, state in plain.links.items() if link in open_}
        why = "The tanks' levels differ from those of a plain run of the model"
        guess = "as that run has it"
        unsure = [n for n in unsure if _depends_on_past(network, n, levels_m, plain.levels_m)]
    note = f"{why}, so the state of {list_some(unsure)} at the start is not known, and is taken {guess}."
    return given, [note] if unsure else []


def _depends_on_past(
    network: Network, link: str, levels_m: Mapping[str, float], plain_m: Mapping[str, float]
) -> bool:
    """A level beyond one of the link's set points settles its state at once."""
    for words in network.inp.rows("CONTROLS"):
        if words[1] == link and words[3].upper() == "IF" and words[5] in levels_m:
            is_below = levels_m[words[5]] < float(words[7]) * network.units.m_per_length
            if is_below == (words[6].upper() == "BELOW"):
                return False
    return any(
        abs(levels_m[tank] - plain_m[tank]) > _SAME_LEVEL * network.tanks[tank].range_m
        for tank in network.watched_tanks[link]
    )
