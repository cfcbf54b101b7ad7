"""What a model's controls, rules and patterns do to each link."""

from collections import defaultdict
from dataclasses import dataclass, field

from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.model.project import Project


@dataclass
class Drive:
    """Nodes are the toolkit's indices."""

    watched_nodes: list[int] = field(default_factory=list)  # 0 stands for the clock
    settings: list[float] = field(default_factory=list)  # those above 0 that are given as numbers
    opens: bool = False  # without a number, which runs a pump at full speed
    closes: bool = False


def read_drives(project: Project) -> dict[int, Drive]:
    """By the index of each link that a control or a rule sets."""
    handle, drives = project.handle, defaultdict[int, Drive](Drive)
    for control in project.count(en.CONTROLCOUNT):
        _, link, setting, node, _ = en.getcontrol(handle, control)
        drives[link].watched_nodes.append(node)
        if project.is_enabled(control):
            _note(drives[link], 1.0 if setting == en.SET_OPEN else setting)
    for rule in project.count(en.RULECOUNT):
        premise_count, then_count, else_count, _ = en.getrule(handle, rule)
        premises = (en.getpremise(handle, rule, n + 1) for n in range(premise_count))
        nodes = [index for _, kind, index, *_ in premises if kind == en.R_NODE]
        for get_action, count in ((en.getthenaction, then_count), (en.getelseaction, else_count)):
            for link, status, setting in (get_action(handle, rule, n + 1) for n in range(count)):
                if status != en.R_IS_ACTIVE:  # EPANET does nothing for that one
                    drives[link].watched_nodes += nodes
                    _note(drives[link], {en.R_IS_OPEN: 1, en.R_IS_CLOSED: 0}.get(status, setting))
    return drives


def followed_links(project: Project) -> set[int]:
    """The links whose status, setting or flow some rule watches."""
    premises = (
        en.getpremise(project.handle, rule, n + 1)
        for rule in project.count(en.RULECOUNT)
        for n in range(en.getrule(project.handle, rule)[0])
    )
    return {index for _, kind, index, *_ in premises if kind == en.R_LINK}


def _note(drive: Drive, setting: float) -> None:
    drive.closes |= setting <= 0
    drive.opens |= setting == 1
    drive.settings += [setting] if setting > 0 and setting != 1 else []
