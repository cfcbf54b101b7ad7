"""Say the same model in the words that wntr reads as EPANET does. No equation changes."""

from dataclasses import replace

from connectors.times import DAY_S
from scheduler_service.hydraulics.model.inp import InpFile, as_hms, join_words, parse_time_s
from scheduler_service.hydraulics.model.network import Network

# wntr refuses many a file for a slip in its map, its water quality or its report settings.
_NEEDED = (
    "JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "DEMANDS", "STATUS",
    "PATTERNS", "CURVES", "CONTROLS", "RULES", "ENERGY", "TIMES", "OPTIONS", "END",
)  # fmt: skip
_UNNEEDED_OPTIONS = ("QUAL", "HYDR", "MAP", "BACK", "SEGM", "VERI")
_UNNEEDED_TIMES = ("QUAL", "STAT")


def for_wntr(network: Network) -> InpFile:
    inp = network.inp
    inp = replace(inp, sections=tuple(s for s in inp.sections if any(map(s.is_named, _NEEDED))))
    inp = inp.with_edited("OPTIONS", lambda w: None if w[0].upper()[:4] in _UNNEEDED_OPTIONS else w)
    inp = inp.with_edited("TIMES", lambda w: None if w[0].upper()[:4] in _UNNEEDED_TIMES else w)
    inp = inp.with_setting("OPTIONS", "Units", network.units.flow)
    inp = inp.with_lines("STATUS", map(join_words, _statuses(network)))
    inp = inp.with_lines("CONTROLS", map(join_words, _controls(network)))
    return inp.with_lines("RULES", map(join_words, _rules(network)))


def _setting(network: Network, link: str, word: str) -> str:
    """wntr takes any number for a pump as an order to start it, even a speed of 0."""
    if link in network.pumps and word[:1] in "0123456789.":
        return "OPEN" if float(word) else "CLOSED"
    return word


def _statuses(network: Network) -> list[list[str]]:
    """A row for each link, where EPANET lets one row set a range of them."""
    rows = []
    for words in network.inp.rows("STATUS"):
        links = words[:1] if len(words) == 2 else [n for n in network.links if _within(n, words)]
        rows += [[link, _setting(network, link, words[-1])] for link in links]
    return rows


def _within(link: str, row: list[str]) -> bool:
    first, last = row[:2]
    if first.isdecimal() and last.isdecimal():
        return link.isdecimal() and int(first) <= int(link) <= int(last)
    return first <= link <= last


def _controls(network: Network) -> list[list[str]]:
    """Every time as time elapsed, since wntr reads few of EPANET's ways to write one."""
    rows, times = [], network.times
    for words in network.inp.rows("CONTROLS"):
        if words[-1].upper() == "DISABLED":
            continue
        action = ["LINK", words[1], _setting(network, words[1], words[2])]
        if words[3].upper() == "IF":
            rows.append([*action, *words[3:]])
            continue
        times_s = [parse_time_s(words[5:])]
        if words[4].upper().startswith("CLOC"):
            first_s = (times_s[0] - times.start_clock_s) % DAY_S
            times_s = list(range(first_s, times.duration_s + 1, DAY_S))
        rows += [[*action, "AT", "TIME", as_hms(s)] for s in times_s]
    return rows


def _rules(network: Network) -> list[list[str]]:
    rules: list[list[list[str]]] = [[]]
    is_action = False
    for words in network.inp.rows("RULES"):
        keyword = words[0].upper()
        if keyword == "RULE":
            rules.append([])
        is_action = keyword in ("THEN", "ELSE") or (is_action and keyword == "AND")
        if is_action and (state := _setting(network, words[2], words[-1])) != words[-1]:
            words = [*words[:3], "STATUS", "IS", state]
        elif [word.upper() for word in words[1:3]] == ["SYSTEM", "CLOCKTIME"]:
            words = [*words[:4], as_hms(parse_time_s(words[4:]))]
        rules[-1].append(words)
    enabled = (rule for rule in rules if all(row[0].upper() != "DISABLED" for row in rule))
    return [row for rule in enabled for row in rule]
