"""The controller on a two-zone plant with no backstop, with the manual's promises checked each step.

The checks see only what an outsider can: the advice, the status, and the plant itself.
"""

from collections import defaultdict
from dataclasses import replace
from datetime import timedelta

from scheduler_service.daemon.control.reporting.publisher import Publisher
from scheduler_service.daemon.ingest.inputs import Outage, OutageCommand
from scheduler_service.daemon.jobs.runner import JobFailed
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import InlineWorkers
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.plant.faults import Burst, GaugeFault, Trip
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import STEP, Plant
from scheduler_service.simulation.plant.truth import Truth
from scheduler_service.site.load import load_site
from scheduler_service.site.model import Window
from tests.support.sites import MONDAY, ROOT, model_text

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
FEEDERS = {"Tower": ("A", "B"), "Hill": ("C",)}
CUSTOMERS = {"Tower": "Town", "Hill": "Hamlet"}
MEAN_DEMAND_M3S = 0.04 * 25.1 / 24
TOP_M = 6
TWO_ZONES = {
    "JUNCTIONS": "Out1 0 0\nTown 10 30 day\nOut2 0 0\nHamlet 10 10 day",
    "RESERVOIRS": "Well1 5\nWell2 5",
    "TANKS": "Tower 45 3.5 0 6 16 0\nHill 45 3.5 0 6 10 0",
    "PIPES": "Rise1 Out1 Tower 1500 300 120 0 Open\nFeed1 Tower Town 800 250 120 0 Open\n"
    "Rise2 Out2 Hill 1500 200 120 0 Open\nFeed2 Hill Hamlet 800 200 120 0 Open",
    "PUMPS": "A Well1 Out1 HEAD big\nB Well1 Out1 HEAD big\nC Well2 Out2 HEAD small",
    "CURVES": "big 50 48\nsmall 28 50",
    "PATTERNS": "day 0.5 0.5 0.5 0.5 0.6 0.9 1.3 1.6 1.4 1.2 1.1 1.1\n"
    "day 1.1 1.0 1.0 1.0 1.1 1.3 1.5 1.4 1.1 0.9 0.8 0.6",
    "CONTROLS": "\n".join(
        f"LINK {pump} OPEN IF NODE {tank} BELOW {on}\nLINK {pump} CLOSED IF NODE {tank} ABOVE {off}"
        for pump, tank, on, off in (
            ("A", "Tower", 3, 5),
            ("B", "Tower", 2, 4),
            ("C", "Hill", 2.5, 4.5),
        )
    ),
    "ENERGY": "Global Efficiency 75",
    "OPTIONS": "Units LPS\nHeadloss H-W",
}
SETTINGS = {
    "tariff": f"'{ROOT}/tariffs/examples/three_band.toml'",
    "planning.verify_step": "'15min'",
    "pumps.'*'.max_starts": 4,
    "tanks.'*'.min_level": 1,
    "tanks.'*'.max_level": 5.5,
    "calibration.automatic": "false",
    "forecast.automatic": "false",
}


class UnreliablePlanner(InlinePlanner):
    """Its searches fail, or come late, when a test says so."""

    def __init__(self, works):
        super().__init__(InlineWorkers())
        self._works = works

    def start(self, request):
        super().start(request)
        self._due = request.now + self._works.search_delay

    def poll(self):
        if self._works.now < self._works.searches_fail_until:
            raise JobFailed("the search process crashed")
        return super().poll() if self._works.now >= self._due else None


class Waterworks(Publisher):
    def __init__(
        self, folder, settings=None, evaluations=40, noise=0.0, days=3, truth=None, seed=0
    ):
        self._folder, self._settings = folder, SETTINGS | (settings or {})
        self._options = SearchOptions(
            max_evaluations=evaluations, time_limit_s=200, prices_margin=False, seed=seed
        )
        self.names = {pump: pump for pump in "ABC"}  # in the daemon's model
        self.site = self._write()
        real = truth(self.site.network) if truth else self.site.network
        self.plant = Plant(self.site, MONDAY, timedelta(days=days), Truth(real), backstop=False)
        self.instruments = Instruments(self.site, noise, seed=seed)
        self._slack_m = 0.001 + 0.05 * noise
        self.search_delay, self.searches_fail_until = timedelta(), MONDAY
        self.events, self.plans, self.latest_status, self._advice = [], [], {}, {}
        self.outages, self.gauge_faults = defaultdict(list), defaultdict(list)
        self.upset_until = dict.fromkeys(FEEDERS, MONDAY)  # by tank: when its zone was last upset
        self.wrong_inputs, self.dead_pumps = {}, set()
        self.lowest_m, self.highest_m = self.plant.levels_m, self.plant.levels_m
        self.steps_unadvised = dict.fromkeys(FEEDERS, 0)
        self._starts, self._ignored_for = defaultdict(list), defaultdict(timedelta)
        self._heard_at, self._was_running = {}, self.plant.running
        self._valve_advice, self.pumped_m3 = {}, dict.fromkeys("ABC", 0.0)
        self.daemon = None
        self.start()

    @property
    def now(self):
        return self.plant.now

    @property
    def state(self):
        return self.latest_status["state"]

    @property
    def alarms(self):
        return {
            (each["name"], each["asset"]): each for each in self.latest_status.get("alarms", ())
        }

    def count(self, event):
        return sum(each["event"] == event for each in self.events)

    def advised(self, pump):
        """As a PLC takes it."""
        advice = self._advice.get(self.names[pump])
        return advice.running if advice and self.now < advice.expires_at else None

    def advice(self, pump, advice):
        assert advice.expires_at <= self.now + 30 * MINUTE
        self._advice[pump] = advice

    def advised_valve(self, valve):
        advice = self._valve_advice.get(valve)
        return advice.state if advice and self.now < advice.expires_at else None

    def valve_advice(self, valve, advice):
        assert advice.expires_at <= self.now + 30 * MINUTE
        self._valve_advice[valve] = advice

    def status(self, status):
        self.latest_status = status

    def event(self, event):
        self.events.append(event)

    def plan(self, plan):
        if plan is not None and plan.sequence > (self.plans[-1].sequence if self.plans else 0):
            self.plans.append(plan)

    def start(self):
        planner = UnreliablePlanner(self)
        self.daemon = OfflineDaemon(self.site, self.now, self._options, planner, [self])

    def stop(self):
        self.daemon.close()
        self.daemon = None

    def close(self):
        if self.daemon:
            self.stop()
        self.plant.close()

    def restart(self, away=timedelta()):
        self.stop()
        self.run(away)
        self._upset(FEEDERS, away + 15 * MINUTE if away else timedelta())
        self.start()

    def reload(self, settings=None, restarts=False, **names):
        self._settings |= settings or {}
        self.names |= names
        if names:  # all that is known of a pump goes by its name
            for pump in names:
                self.outages.pop(pump, None)
                self.dead_pumps.discard(pump)
                self._ignored_for.pop(pump, None)
            self._upset(FEEDERS, self.search_delay + STEP)
        self.site = self._write()
        if restarts:
            self.restart()
        else:
            self.daemon.models.change_source(self.site)
            self.daemon.controller.change_site(self.daemon.models.site)

    def tell(self, given):
        self.daemon.now = self.now
        self.daemon.controller.handle(given)

    def forecast(self, factor, is_wrong=False):
        """A day's flat forecast of the true mean demand, times the factor."""
        self.tell(Forecast(None, self.now, 3600, (factor * MEAN_DEMAND_M3S,) * 30, True))
        self.wrong_inputs["forecast"] = self.now + is_wrong * 30 * HOUR

    def outage(self, pump, lasts, after=timedelta()):
        window = Outage(self.now + after, self.now + after + lasts)
        self.tell(OutageCommand(None, self.names[pump], window))
        self.outages[pump].append(window)

    def trip(self, pump, lasts):
        self.plant.add_trip(Trip(pump, self._window(lasts)))

    def burst(self, tank, flow_m3s, lasts):
        self.plant.add_burst(Burst(CUSTOMERS[tank], flow_m3s, self._window(lasts)))

    def fail_gauge(self, tank, failure, lasts, offset_m=0.0):
        fault = GaugeFault(tank, failure, self._window(lasts), offset_m)
        self.instruments.set_fault(fault)
        self.gauge_faults[tank].append(fault)
        self._upset([tank], lasts + self.search_delay + STEP)

    def fail_searches(self, lasts):
        self.searches_fail_until = self.now + lasts

    def run(self, lasts):
        end = self.now + lasts
        while self.now < end:
            self._step()

    def run_until(self, is_done, within):
        end = self.now + within
        while not is_done():
            assert self.now < end, "it never happened"
            self._step()

    def _window(self, lasts):
        return Window(self.now, self.now + lasts)

    def _upset(self, tanks, lasts):
        for tank in tanks:
            self.upset_until[tank] = max(self.upset_until[tank], self.now + lasts)

    def _write(self):
        text = model_text(**TWO_ZONES)
        for old, new in self.names.items():
            text = text.replace(f"LINK {old} ", f"LINK {new} ").replace(f"\n{old} ", f"\n{new} ")
        (self._folder / "two_zones.inp").write_text(text)
        lines = "".join(
            f"{key} = {value}\n" for key, value in self._settings.items() if value is not None
        )
        (path := self._folder / "site.toml").write_text(f"network = 'two_zones.inp'\n{lines}")
        return load_site(path)

    def _step(self):
        readings = self.instruments.read(self.plant)
        if self.daemon:
            self._settle(readings)
            self._check()
        advice = {pump: on for pump in "ABC" if (on := self.advised(pump)) is not None}
        speeds = {pump: self._advice[self.names[pump]].speed for pump in advice}
        valves = {v: to for v in self._valve_advice if (to := self.advised_valve(v)) is not None}
        if self.plant.obey(advice, speeds, valves) and self.daemon:
            self._settle(self.instruments.read_changes(self.plant))
        self._keep_count(advice)
        self.plant.advance()

    def _settle(self, readings):
        self.daemon.now = self.now
        for each in readings:
            if each.kind == "level":
                self._heard_at[each.element] = self.now
                self.daemon.controller.handle(each)
            elif each.kind == "pump":
                self.daemon.controller.handle(replace(each, element=self.names[each.element]))
        for _ in range(8):  # a late search outlasts these
            self.daemon.controller.tick()
            if not self.daemon.controller.is_planning:
                break

    def _keep_count(self, advice):
        running = self.plant.running
        for pump, is_on in running.items():
            if is_on and not self._was_running[pump]:
                self._starts[pump].append(self.now)
            is_ignored = self.daemon and advice.get(pump) and not is_on
            self._ignored_for[pump] = self._ignored_for[pump] + STEP if is_ignored else timedelta()
            if is_on:
                self.dead_pumps.discard(pump)
            elif self._ignored_for[pump] > 15 * MINUTE:
                self.dead_pumps.add(pump)
        self._was_running = running
        for pump, flow_m3s in self.plant.flows_m3s("ABC").items():
            self.pumped_m3[pump] += flow_m3s * STEP.seconds
        for tank, level_m in self.plant.levels_m.items():
            self.lowest_m[tank] = min(self.lowest_m[tank], level_m)
            self.highest_m[tank] = max(self.highest_m[tank], level_m)
            self.steps_unadvised[tank] += any(pump not in advice for pump in FEEDERS[tank])

    def _is_out(self, pump):
        windows = (*self.outages[pump], *self.site.pumps[self.names[pump]].outages)
        return any(window.start <= self.now < window.end for window in windows)

    def _has_no_start(self, pump):
        """Within a step of the limit's edge, either answer is right."""
        limits = self.site.pumps[self.names[pump]]
        starts = sum(self.now - at <= 24 * HOUR + STEP for at in self._starts[pump])
        return limits.max_starts is not None and starts >= limits.max_starts

    def _check(self):
        where = f"at {self.now - MONDAY}, with {self.plant.levels_m} and {self.latest_status}"
        for pump in "ABC":
            assert not self._is_out(pump) or self.advised(pump) is False, f"3: {pump} {where}"
        is_wrong = any(self.now < until for until in self.wrong_inputs.values())
        still_dead = [pump for pump in self.dead_pumps if not self.plant.running[pump]]
        assert self.state != "ok" or not (is_wrong or still_dead), f"2: {where}"
        assert ("planning_failed", None) not in self.alarms or (
            self.now < self.searches_fail_until + 10 * MINUTE + self.search_delay + 2 * STEP
        ), f"8: {where}"
        for tank in FEEDERS:
            self._check_zone(tank, f"{tank} {where}")

    def _check_zone(self, tank, where):
        level_m, band = self.plant.levels_m[tank], self.site.tanks[tank]
        pumps = [pump for pump in FEEDERS[tank] if not self._is_out(pump)]
        advice = [self.advised(pump) for pump in pumps]
        is_faulty = any(f.window.start <= self.now < f.window.end for f in self.gauge_faults[tank])
        is_doubted = ("level_in_doubt", tank) in self.alarms
        is_low = level_m < band.min_level_m - self._slack_m
        is_high = level_m > band.max_level_m + self._slack_m
        assert is_faulty or self.state != "ok" or not (is_low or is_high), f"2: {where}"
        if not (is_faulty or is_doubted):
            for pump, on in zip(pumps, advice, strict=True):
                is_barred = self._has_no_start(pump) and not self.plant.running[pump]
                assert not is_low or on is not False or is_barred, f"1: {pump} {where}"
            assert not (is_high and any(advice)), f"1: {where}"
        # Whatever the gauge does, the advice is never what empties or fills the tank.
        assert level_m > 0.02 or False not in advice, f"drained: {where}"
        assert level_m < TOP_M - 0.01 or not any(advice), f"spilt: {where}"
        silent_for = self.now - self._heard_at.get(tank, MONDAY - 24 * HOUR)
        assert silent_for <= 135 * MINUTE or set(advice) <= {None}, f"5: {where}"
        assert self.gauge_faults[tank] or not is_doubted or self.now <= self.upset_until[tank], (
            f"7: {where}"
        )
        has_searches = self.now > self.searches_fail_until + HOUR and not self.search_delay
        if self.now > self.upset_until[tank] and has_searches and not is_doubted and None in advice:
            reason = self.latest_status["zones"][tank]["reason"]
            assert "own controls would do better" in reason or is_faulty, f"4 and 6: {where}"
