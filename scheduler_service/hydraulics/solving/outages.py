"""Hold pumps off through their outages while the model's own controls run."""

from collections.abc import Mapping, Sequence

from connectors.times import DAY_S
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.model.project import Project

Span = tuple[int, int]  # in seconds from the start of the run


class PumpOutages:
    """Call `apply` before each solve. After an outage a pump is as its controls would have it."""

    def __init__(self, project: Project, outages: Mapping[str, Sequence[Span]]) -> None:
        self._project, self._handle = project, project.handle
        self._outages = {project.links[pump]: spans for pump, spans in outages.items() if spans}
        self._held: dict[int, tuple[int, float, float]] = {}  # since when, speed and speed pattern
        controls = project.count(en.CONTROLCOUNT) if self._outages else ()
        self._enabled = [number for number in controls if project.is_enabled(number)]

    def apply(self, time_s: int) -> None:
        for link, spans in self._outages.items():
            if any(start_s <= time_s < end_s for start_s, end_s in spans):
                self._hold(link, time_s)
            elif link in self._held:
                self._release(link, time_s)

    def _hold(self, link: int, time_s: int) -> None:
        speed = self._project.link_value(link, en.SETTING)
        if self._project.link_value(link, en.PUMP_STATE) == en.PUMP_CLOSED:
            speed = 0.0
        if link not in self._held:
            self._held[link] = time_s, speed, self._project.link_value(link, en.LINKPATTERN)
            en.setlinkvalue(self._handle, link, en.LINKPATTERN, 0)
            self._enable_controls(link, False)
        elif speed:  # a rule has started it
            self._held[link] = self._held[link][0], speed, self._held[link][2]
        en.setlinkvalue(self._handle, link, en.STATUS, 0)

    def _release(self, link: int, time_s: int) -> None:
        since_s, speed, pattern = self._held.pop(link)
        clock_s, missed = en.gettimeparam(self._handle, en.STARTTIME), []
        for number in self._controls(link):
            kind, _, setting, _, at_s = en.getcontrol(self._handle, number)
            if kind == en.TIMEOFDAY:
                at_s = time_s - (clock_s + time_s - at_s) % DAY_S
            if kind in (en.TIMER, en.TIMEOFDAY) and since_s <= at_s <= time_s:
                missed.append((at_s, number, setting))
        if missed:
            setting = max(missed)[2]
            speed = 1.0 if setting == en.SET_OPEN else max(setting, 0.0)
        en.setlinkvalue(self._handle, link, en.LINKPATTERN, pattern)
        self._enable_controls(link, True)
        if speed:
            en.setlinkvalue(self._handle, link, en.SETTING, speed)

    def _controls(self, link: int) -> list[int]:
        return [n for n in self._enabled if en.getcontrol(self._handle, n)[1] == link]

    def _enable_controls(self, link: int, enabled: bool) -> None:
        for number in self._controls(link):
            en.setcontrolenabled(self._handle, number, int(enabled))
