"""Rule-based controls: parse them, drop some of their actions, and move them in time."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from itertools import product

from scheduler_service.hydraulics.model.inp import (
    InpFile,
    format_time,
    join_words,
    parse_time_s,
    split_words,
)

Words = list[str]
Clause = list[Words]  # premises joined by OR; EPANET joins clauses by AND

_SYMBOLS = {"IS": "=", "NOT": "<>", "BELOW": "<", "ABOVE": ">"}
_NEVER = ["SYSTEM", "TIME", "<", "0"]
_ALWAYS = ["SYSTEM", "TIME", ">=", "0"]


@dataclass(frozen=True)
class Rule:
    label: str
    clauses: list[Clause] = field(default_factory=list)
    then: list[Words] = field(default_factory=list)
    otherwise: list[Words] = field(default_factory=list)
    closing: list[Words] = field(default_factory=list)  # PRIORITY and DISABLED

    def lines(self) -> list[str]:
        rows = [["RULE", self.label]]
        for n, clause in enumerate(self.clauses):
            rows += _led("AND" if n else "IF", "OR", clause)
        rows += _led("THEN", "AND", self.then) + _led("ELSE", "AND", self.otherwise)
        return [*(join_words(row).lstrip() for row in rows + self.closing), ""]


def drop_actions(inp: InpFile, links: Collection[str]) -> InpFile:
    """Remove every action on these links. What a rule does to other links stays."""

    def edit(rule: Rule) -> list[Rule]:
        then = [action for action in rule.then if action[1] not in links]
        otherwise = [action for action in rule.otherwise if action[1] not in links]
        # A rule needs a THEN, and no negation of its premises is exact. EPANET ignores this action.
        idle = [[*rule.then[0][:2], "STATUS", "IS", "ACTIVE"]]
        return [replace(rule, then=then or idle, otherwise=otherwise)] if then or otherwise else []

    return _edit_rules(inp, edit)


def shift_rules(inp: InpFile, cycle_starts_s: range, horizon_s: int) -> InpFile:
    """Make SYSTEM TIME count from the latest of `cycle_starts_s`, given on the run's own clock."""

    def edit(rule: Rule) -> list[Rule]:
        clauses = []
        for clause in rule.clauses:
            forms = [_shift_premise(premise, cycle_starts_s, horizon_s) for premise in clause]
            clauses += [[p for part in parts for p in part] for parts in product(*forms)]
        return [replace(rule, clauses=clauses)]

    return _edit_rules(inp, edit)


def latest_rule_time_s(inp: InpFile) -> int:
    premises = (row[1:] for row in inp.rows("RULES"))
    return max((parse_time_s(p[3:]) for p in premises if _is_timer(p)), default=0)


def level_premises(inp: InpFile) -> list[tuple[str, str, bool, float]]:
    """For each link that a rule sets by a level: the node, whether from above, and that level."""
    found: list[tuple[str, str, bool, float]] = []

    def note(rule: Rule) -> list[Rule]:
        for premise in (premise for clause in rule.clauses for premise in clause):
            if len(premise) == 5 and premise[2].upper() == "LEVEL":
                is_above = _SYMBOLS.get(premise[3].upper(), premise[3])[0] == ">"
                found.extend((a[1], premise[1], is_above, float(premise[4])) for a in rule.then)
        return [rule]

    _edit_rules(inp, note)
    return found


def _is_timer(premise: Words) -> bool:
    return [word[:4].upper() for word in premise[:2]] == ["SYST", "TIME"]


def _shift_premise(premise: Words, cycle_starts_s: range, horizon_s: int) -> list[Clause]:
    """Clauses that together hold whenever the premise would have."""
    if not _is_timer(premise):
        return [[premise]]

    def time_is(relation: str, seconds: int) -> Words:
        return ["SYSTEM", "TIME", relation, format_time(seconds)]

    relation = _SYMBOLS.get(premise[2].upper(), premise[2])
    at_s, cycle_s = parse_time_s(premise[3:]), cycle_starts_s.step
    moments = [start + at_s for start in cycle_starts_s if start + at_s >= 0]
    if relation == "=":
        return [[time_is("=", moment) for moment in moments] or [_NEVER]]
    if relation == "<>":
        return [[time_is("<>", moment)] for moment in moments] or [[_ALWAYS]]
    switch_s = at_s + (relation in ("<=", ">"))
    false_from_s, false_to_s = (switch_s, cycle_s) if relation[0] == "<" else (0, switch_s)
    gaps = [(max(0, start + false_from_s), start + false_to_s) for start in cycle_starts_s]
    outside_gaps = [
        [time_is("<", first), time_is(">=", last)]
        for first, last in gaps
        if first < last and first <= horizon_s
    ]
    return outside_gaps or [[_ALWAYS]]


def _led(first: str, others: str, rows: Iterable[Words]) -> list[Words]:
    return [[others if n else first, *row] for n, row in enumerate(rows)]


def _edit_rules(inp: InpFile, edit: Callable[[Rule], list[Rule]]) -> InpFile:
    """Rewrite only the rules that `edit` changes."""
    blocks: list[list[str]] = [[]]
    for line in inp.lines("RULES"):
        if [word.upper() for word in split_words(line)[:1]] == ["RULE"]:
            blocks.append([])
        blocks[-1].append(line)
    lines = blocks[0]
    for block in blocks[1:]:
        edited = edit(rule := _parse_rule(block))
        lines += block if edited == [rule] else [line for new in edited for line in new.lines()]
    return inp.with_lines("RULES", lines) if blocks[1:] else inp


def _parse_rule(lines: list[str]) -> Rule:
    rows = [words for line in lines if (words := split_words(line))]
    rule, actions = Rule(" ".join(rows[0][1:2])), None
    for first, *rest in rows[1:]:
        keyword = first.upper()
        if keyword in ("THEN", "ELSE"):
            actions = rule.then if keyword == "THEN" else rule.otherwise
        if keyword not in ("IF", "AND", "OR", "THEN", "ELSE"):
            rule.closing.append([first, *rest])
        elif actions is not None:
            actions.append(rest)
        elif keyword == "OR":
            rule.clauses[-1].append(rest)
        else:
            rule.clauses.append([rest])
    return rule
