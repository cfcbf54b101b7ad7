"""Write new roughness and hourly demand factors into a model, leaving the rest of the file alone."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from connectors.times import DAY_S, HOUR_S
from scheduler_service.hydraulics.editing.demand import pattern_lines
from scheduler_service.hydraulics.model.inp import InpFile, as_hms, split_words
from scheduler_service.hydraulics.model.network import Network

Member = tuple[str, int]  # a junction, and one of its demand categories


@dataclass(frozen=True)
class DemandFactors:
    """For demands that share one pattern."""

    members: Sequence[Member]
    pattern: str | None
    by_hour: Sequence[float]  # of the local clock


@dataclass(frozen=True)
class Adjusted:
    inp: InpFile
    origins: dict[str, str | None]  # each added pattern, and the one that it stands in for


def adjust(
    network: Network, roughness: Mapping[str, float], factors: Sequence[DemandFactors]
) -> Adjusted:
    """A pattern that only one set of demands follows is changed in place; otherwise it is copied."""

    def set_roughness(words: list[str]) -> list[str]:
        if (
            words[0] in roughness
            and len(words) > 5
            and abs(roughness[words[0]] / float(words[5]) - 1) > 1e-6
        ):
            words[5] = f"{roughness[words[0]]:.6g}"
        return words

    inp, times = network.inp.with_edited("PIPES", set_roughness), network.times
    if not (factors := [each for each in factors if any(abs(f - 1) > 1e-6 for f in each.by_hour)]):
        return Adjusted(inp, {})
    midnight_s = times.start_clock_s - times.pattern_start_s  # the clock at pattern time zero
    step_s = math.gcd(times.pattern_step_s, HOUR_S, midnight_s)
    repeats = times.pattern_step_s // step_s
    patterns = {
        name: [v for v in values for _ in range(repeats)]
        for name, values in network.patterns.items()
    }
    written = dict(patterns) if repeats > 1 else {}
    origins: dict[str, str | None] = {}
    moved: dict[Member, str] = {}
    for each in factors:
        old = patterns.get(each.pattern or "", [1.0])
        name = each.pattern
        if name is None or _users(network, name) > len(each.members):
            name = next(
                f"calibrated-{n}"
                for n in range(1, 10**6)
                if f"calibrated-{n}" not in patterns | written
            )
            origins[name] = each.pattern
            moved |= dict.fromkeys(each.members, name)
        periods = range(math.lcm(len(old), DAY_S // step_s))
        hours = ((midnight_s + n * step_s) % DAY_S // HOUR_S for n in periods)
        written[name] = [old[n % len(old)] * each.by_hour[hour] for n, hour in enumerate(hours)]
    if repeats > 1:
        inp = inp.with_setting("TIMES", "Pattern Timestep", as_hms(step_s))
    return Adjusted(_move_demands(_write_patterns(inp, written), moved), origins)


def _users(network: Network, pattern: str) -> int:
    """How many things follow a pattern. Zero demands do not count, and all else counts as one."""
    demands = (demand for junction in network.junctions.values() for demand in junction.demands)
    rows = (
        row
        for name in ("RESERVOIRS", "PUMPS", "ENERGY", "SOURCES")
        for row in network.inp.rows(name)
    )
    is_shared = any(
        len(row) > 2 and pattern in row[2:] and _names_pattern(row, pattern) for row in rows
    )
    return sum(d.pattern == pattern and d.base_m3s != 0 for d in demands) + is_shared


def _names_pattern(row: list[str], pattern: str) -> bool:
    after_keyword = any(a.upper().startswith("PATT") and b == pattern for a, b in pairwise(row))
    return after_keyword or (len(row) in (3, 4) and row[-1] == pattern)


def _write_patterns(inp: InpFile, patterns: dict[str, list[float]]) -> InpFile:
    """Each goes where it stood, with the comments that its rows had."""
    lines, waiting = [], dict(patterns)
    for line in inp.lines("PATTERNS"):
        name = next(iter(split_words(line)), None)
        if name not in patterns:
            lines.append(line)
            continue
        lines += [line[line.index(";") :]] if ";" in line else []
        lines += pattern_lines(name, waiting.pop(name)) if name in waiting else []
    added = [line for name, values in waiting.items() for line in pattern_lines(name, values)]
    return inp.with_lines("PATTERNS", lines).with_added("PATTERNS", added)


def _move_demands(inp: InpFile, moved: dict[Member, str]) -> InpFile:
    seen: dict[str, int] = defaultdict(int)

    def move_category(words: list[str]) -> list[str]:
        category, seen[words[0]] = seen[words[0]], seen[words[0]] + 1
        return [*words[:2], moved[words[0], category]] if (words[0], category) in moved else words

    def move_junction(words: list[str]) -> list[str]:
        is_moved = words[0] not in seen and (words[0], 0) in moved
        return [*words[:3], moved[words[0], 0]] if is_moved else words

    return inp.with_edited("DEMANDS", move_category).with_edited("JUNCTIONS", move_junction)
