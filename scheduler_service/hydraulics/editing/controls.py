"""Take links from their controls, give them a schedule, and move timed controls to a new start."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal

from connectors.times import DAY_S
from scheduler_service.hydraulics.editing.rules import drop_actions, latest_rule_time_s, shift_rules
from scheduler_service.hydraulics.model.dialects import with_quotes_padded
from scheduler_service.hydraulics.model.inp import InpFile, format_time, join_words, parse_time_s
from scheduler_service.hydraulics.model.network import Network

Run = tuple[int, int]  # start and end, in seconds from the start of the simulation
ValveState = Literal["open", "closed"] | float  # a number is a setting, in the model's unit


def release_links(inp: InpFile, links: Collection[str]) -> InpFile:
    """Remove the controls, rule actions and speed patterns that drive these pumps or valves."""

    def drop_pattern(words: list[str]) -> list[str]:
        keys = [n for n in range(3, len(words), 2) if words[n].upper().startswith("PATT")]
        return words[: keys[0]] + words[keys[0] + 2 :] if keys and words[0] in links else words

    inp = inp.with_edited("CONTROLS", lambda words: None if words[1] in links else words)
    return drop_actions(inp.with_edited("PUMPS", drop_pattern), links)


def pump_setting(speed: float) -> str:
    """A relative speed as [STATUS] and [CONTROLS] spell it; 0 is off."""
    return "CLOSED" if speed == 0 else "OPEN" if speed == 1 else repr(speed)


def valve_setting(state: ValveState) -> str:
    """As [STATUS] and [CONTROLS] spell it."""
    return state.upper() if isinstance(state, str) else repr(state)


def impose_switches(inp: InpFile, switches: Mapping[str, Mapping[int, str]]) -> InpFile:
    """Add timers that give each released link these settings, by the second from which they hold."""
    lines = ["; Pump schedule"]
    for link, settings in switches.items():
        lines += [_timer(link, to, at_s) for at_s, to in settings.items()]
    return with_quotes_padded(inp.with_added("CONTROLS", lines))


def impose_runs(
    inp: InpFile, runs: Mapping[str, Sequence[Run]], speeds: Mapping[str, float], horizon_s: int
) -> InpFile:
    """Add timers that run each released pump at its speed, and otherwise keep it off."""
    switches = {}
    for pump, spans in runs.items():
        settings = {0: "CLOSED"}
        for start_s, end_s in spans:
            settings |= {start_s: pump_setting(speeds[pump]), end_s: "CLOSED"}
        switches[pump] = {at_s: to for at_s, to in settings.items() if at_s < horizon_s}
    return impose_switches(inp, switches)


def shift_controls(
    network: Network, inp: InpFile, model_time_s: int, horizon_s: int, settled: Collection[str] = ()
) -> InpFile:
    """Restate timed controls for a run that begins `model_time_s` after the model's time zero.

    Timers repeat after the model's duration, taken in whole days. A link starts as the last timer
    or clock-time control before the new start left it, unless its state is already `settled`.
    """
    rows = [words for words in inp.rows("CONTROLS") if words[-1].upper() != "DISABLED"]
    timers = [(parse_time_s(w[5:]), w[1], w[2]) for w in rows if _trigger(w) == "TIME"]
    latest_s = max(network.times.duration_s, latest_rule_time_s(inp), *(t[0] for t in timers), 1)
    cycle_s = math.ceil(latest_s / DAY_S) * DAY_S
    if model_time_s == 0 and horizon_s <= cycle_s:
        return inp
    cycle_starts_s = range(-(model_time_s % cycle_s), horizon_s, cycle_s)
    cycle = [*_resets(network, inp, rows), *timers]
    events = [(start + at_s, link, to) for start in cycle_starts_s for at_s, link, to in cycle]
    clock_s = network.times.start_clock_s + model_time_s
    for words in rows:
        if _trigger(words) == "CLOC":
            ago_s = (clock_s - parse_time_s(words[5:])) % DAY_S
            events += [(-ago_s, words[1], words[2])] if ago_s <= model_time_s else []
    events.sort(key=lambda event: event[0])
    opening = {
        link: to for at_s, link, to in events if at_s == 0 or (at_s < 0 and link not in settled)
    }
    others = inp.with_edited("CONTROLS", lambda w: None if _trigger(w) == "TIME" else w)
    # Later lines win, so what is only remembered goes first and level controls can overrule it.
    lines = [_timer(link, to, 0) for link, to in opening.items()] + others.lines("CONTROLS")
    lines += [_timer(link, to, at_s) for at_s, link, to in events if 0 < at_s < horizon_s]
    return shift_rules(inp.with_lines("CONTROLS", lines), cycle_starts_s, horizon_s)


def level_switched(network: Network) -> dict[str, tuple[str, list[str]]]:
    """Each valve or pipe that simple controls set by a tank's level: that tank, and its settings."""
    found: dict[str, tuple[str, list[str]]] = {}
    for words in network.inp.rows("CONTROLS"):
        is_by_level = words[3].upper() == "IF" and words[5] in network.tanks
        if is_by_level and words[1] not in network.pumps and words[-1].upper() != "DISABLED":
            found.setdefault(words[1], (words[5], []))[1].append(words[2].upper())
    return {link: each for link, each in found.items() if len(set(each[1])) > 1}


def _trigger(control: list[str]) -> str:
    return control[4][:4].upper()


def _timer(link: str, setting: str, at_s: int) -> str:
    return join_words(["LINK", link, setting, "AT", "TIME", format_time(at_s)])


def _resets(
    network: Network, inp: InpFile, controls: list[list[str]]
) -> Iterable[tuple[int, str, str]]:
    """Timers that return each link that only timers drive to its initial state."""
    timed = dict.fromkeys(words[1] for words in controls if _trigger(words) == "TIME")
    otherwise_driven = {words[1] for words in controls if _trigger(words) != "TIME"}
    otherwise_driven |= {words[2] for words in inp.rows("RULES") if len(words) > 2}
    return (
        (0, link, network.initial_states[link]) for link in timed if link not in otherwise_driven
    )
