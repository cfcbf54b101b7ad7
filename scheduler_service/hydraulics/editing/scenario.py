"""Turn a model into one particular run: its start, length, levels and demand."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from connectors.times import DAY_S, WEEK_S
from scheduler_service.hydraulics.editing.controls import pump_setting, shift_controls
from scheduler_service.hydraulics.editing.demand import (
    DemandSeries,
    add_tank_outflows,
    restate_patterns,
)
from scheduler_service.hydraulics.model.inp import InpFile, as_hms, join_words
from scheduler_service.hydraulics.model.network import Network


@dataclass(frozen=True)
class ModelClock:
    """Ties the model's time zero to a weekday and the local clock."""

    zone: ZoneInfo
    start_weekday: int
    start_clock_s: int

    def model_time_s(self, moment: datetime) -> int:
        """Local clock time since the model's latest time zero, which comes round each week."""
        local = moment.astimezone(self.zone)
        clock_s = local.hour * 3600 + local.minute * 60 + local.second
        days = local.weekday() - self.start_weekday
        return (days * DAY_S + clock_s - self.start_clock_s) % WEEK_S

    def model_times_s(self, start: datetime, offsets_s: Sequence[int]) -> list[int]:
        """Model time at each offset from `start`. It jumps when the clocks change."""

        def utc_offset_s(offset_s: int) -> int:
            local = (start + timedelta(seconds=offset_s)).astimezone(self.zone)
            return round((local.utcoffset() or timedelta()).total_seconds())

        origin_s = self.model_time_s(start) - utc_offset_s(0)
        return [origin_s + offset_s + utc_offset_s(offset_s) for offset_s in offsets_s]


@dataclass(frozen=True)
class Scenario:
    clock: ModelClock
    start: datetime
    horizon_s: int
    hydraulic_step_s: int
    levels_m: Mapping[str, float] = field(default_factory=dict)
    pumps_running: Mapping[str, bool] = field(default_factory=dict)
    forecasts: Sequence[DemandSeries] = ()
    link_states: Mapping[str, str] = field(default_factory=dict)  # as [STATUS] spells them
    surge: tuple[float, int] | None = None  # a factor on demand, and until when
    extra_outflows_m3s: Mapping[str, float] = field(default_factory=dict)  # by tank
    reservoir_heads_m: Mapping[str, float] = field(default_factory=dict)  # held throughout


def stage(network: Network, scenario: Scenario) -> InpFile:
    """The model, under its own controls, as a file whose time zero is the scenario's start."""
    model_time_s = scenario.clock.model_time_s(scenario.start)
    inp = _set_initial_state(network, scenario)
    inp = shift_controls(network, inp, model_time_s, scenario.horizon_s, scenario.link_states)
    pattern_step_s = network.times.pattern_step_s
    pattern_start_s = network.times.pattern_start_s + model_time_s
    fine_step_s = min(scenario.hydraulic_step_s, pattern_step_s)
    offsets_s = range(0, scenario.horizon_s + 1, fine_step_s)
    model_times_s = scenario.clock.model_times_s(scenario.start, offsets_s)
    clocks_change = model_times_s != [model_time_s + offset_s for offset_s in offsets_s]
    if scenario.forecasts or scenario.surge or clocks_change:
        inp = restate_patterns(
            network, inp, model_times_s, fine_step_s, scenario.forecasts, scenario.surge
        )
        pattern_step_s, pattern_start_s = fine_step_s, 0
    inp = add_tank_outflows(network, inp, scenario.extra_outflows_m3s)
    times = {
        "Duration": scenario.horizon_s,
        "Hydraulic Timestep": scenario.hydraulic_step_s,
        "Report Timestep": scenario.hydraulic_step_s,
        "Report Start": 0,
        "Rule Timestep": min(network.times.rule_step_s, scenario.hydraulic_step_s),
        "Pattern Timestep": pattern_step_s,
        "Pattern Start": pattern_start_s,
    }
    for key, seconds in times.items():
        inp = inp.with_setting("TIMES", key, as_hms(seconds))
    half, clock_s = divmod((network.times.start_clock_s + model_time_s) % DAY_S, DAY_S // 2)
    clock = (
        f"{as_hms(clock_s if clock_s >= 3600 else clock_s + DAY_S // 2)} {'PM' if half else 'AM'}"
    )
    inp = inp.with_setting("TIMES", "Start ClockTime", clock)
    # A run that stops at the first unbalanced step could not say what else is wrong.
    return _for_epanet_2_2(inp.with_setting("OPTIONS", "Unbalanced", "Continue 10"))


def scale_demand(network: Network, inp: InpFile, factor: float) -> InpFile:
    """Consumers' demand alone: a well, or any other inflow, stays as it is."""

    def keep_inflow(at: int) -> Callable[[list[str]], list[str]]:
        def edit(words: list[str]) -> list[str]:
            if len(words) > at and words[0] in network.junctions:
                pattern = network.patterns.get("".join(words[at + 1 : at + 2]), (1.0,))
                if float(words[at]) * sum(pattern) < 0:
                    words[at] = repr(float(words[at]) / factor)
            return words

        return edit

    if factor != 1:
        inp = inp.with_edited("JUNCTIONS", keep_inflow(2)).with_edited("DEMANDS", keep_inflow(1))
    multiplier = repr(network.demand_multiplier * factor)
    return inp.with_setting("OPTIONS", "Demand Multiplier", multiplier)


def _set_initial_state(network: Network, scenario: Scenario) -> InpFile:
    def set_level(words: list[str]) -> list[str]:
        tank = network.tanks.get(words[0])
        if tank and scenario.levels_m.get(tank.id, tank.initial_level_m) != tank.initial_level_m:
            level = scenario.levels_m[tank.id] / network.units.m_per_length
            words[2] = repr(float(min(max(level, float(words[3])), float(words[4]))))
        return words

    def set_head(words: list[str]) -> list[str]:
        if (head_m := scenario.reservoir_heads_m.get(words[0])) is None:
            return words
        return [words[0], repr(float(head_m / network.units.m_per_length))]

    states = {
        pump: pump_setting(network.pumps[pump].speed * is_running)
        for pump, is_running in scenario.pumps_running.items()
    }
    states |= scenario.link_states
    # The model's own rows stay, since one can set a whole range of links. Later rows win.
    inp = network.inp.with_edited("TANKS", set_level).with_edited("RESERVOIRS", set_head)
    return inp.with_added("STATUS", map(join_words, states.items()))


def _for_epanet_2_2(inp: InpFile) -> InpFile:
    """EPANET 2.3 writes two things that older readers refuse even where they say nothing new."""

    def drop_default_backflow(words: list[str]) -> list[str] | None:
        is_default = words[0].upper() == "BACKFLOW" and words[-1].upper() == "YES"
        return None if is_default else words

    return inp.without_empty("LEAKAGE").with_edited("OPTIONS", drop_default_backflow)
