"""Schedules as the searches hold them: rows of bits.

Each pump has a row that says whether it runs. A drive, which is a set of like pumps that share a
speed, has two to five more that choose among a few speeds, and a valve has as many as its states
need. A table turns each link's bits into its code for that step. Changing the table's entries is
how a speed between those few is reached.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.solving.simulation import Floats, valve_number
from scheduler_service.planning.formulation.devices import SPEED_GRAIN, Schedule
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.optimiser.evaluation import pump_groups
from scheduler_service.search.protocol import Bits

CodeTable = NDArray[np.uint16]  # by link, step and the number that the link's bits spell

_MOST_ROWS_IN_GROUP = 8  # every combination within a group is simulated
_SPEED_BITS = 2
_LONE_DRIVE_BITS, _LONE_TANK_BITS = 3, 5  # a small site can afford more speeds
_SMALL_RUN_EFFORT_S = 1e-3


@dataclass(frozen=True)
class Drive:
    pumps: list[int]  # schedule rows
    rows: list[int]  # its bits, the lowest first


class Coding:
    def __init__(
        self, problem: SchedulingProblem, slowest_useful: Callable[[list[int]], float]
    ) -> None:
        """`slowest_useful` gives the lowest speed worth a code, for a drive's pumps."""
        self._problem, self.pump_count = problem, len(problem.pumps)
        self.twins = pump_groups.twins(problem)
        self.groups = pump_groups.joint_groups(problem)  # rows whose effects do not add up
        self.row_count = self.pump_count
        self.drives: list[Drive] = []
        self._valve_rows: dict[int, list[int]] = {}
        for group in self.groups:
            self._add_drives(group)
        for link, name in enumerate(problem.valves, start=self.pump_count):
            self._add_valve(link, name)
        self.weights = self._weights()
        self._held = np.zeros((len(problem.links), problem.step_count), dtype=bool)
        self.table = self._table(slowest_useful)
        self._is_plain = self.row_count == len(problem.links) == self.pump_count

    def codes(self, bits: Bits, table: CodeTable, steps: int | slice = slice(None)) -> Schedule:
        """For bits by row and step, or by row and candidate where `steps` is one step."""
        if self._is_plain:
            return bits.astype(np.uint16)
        links, every = np.arange(len(table))[:, None], np.arange(table.shape[1])
        return table[links, every[steps], self.weights @ bits]

    def settings(self, codes: Schedule) -> Floats:
        """What EPANET is given for these codes, which have a row for each link."""
        full = np.array([pump.speed for pump in self._problem.pumps.values()])[:, None]
        settings, pumps = codes.astype(float), slice(self.pump_count)
        running = settings[..., pumps, :]
        settings[..., pumps, :] = (running > 0) * (full - (running - 1) * SPEED_GRAIN)
        for link, valve in enumerate(self._problem.valves.values(), start=self.pump_count):
            numbers = np.array([valve_number(state) for state in valve.states])
            settings[..., link, :] = numbers[codes[..., link, :]]
        return settings

    def encode(self, schedule: Schedule) -> tuple[Bits, CodeTable]:
        """The nearest bits, and a table under which they give these very speeds."""
        steps = np.arange(schedule.shape[1])
        bits = np.zeros((self.row_count, len(steps)), dtype=np.uint8)
        bits[: self.pump_count] = schedule[: self.pump_count] > 0
        table = self.table.copy() if self.drives else self.table
        for drive in self.drives:
            shared = _carried_over(schedule[drive.pumps].astype(int).max(axis=0))
            menu = self._menus[drive.pumps[0]].astype(int)
            bits[drive.rows] = _spelt(abs(menu - shared[:, None]).argmin(axis=1), len(drive.rows))
        for drive in self.drives:
            speeds, codes = 2 ** len(drive.rows), schedule[drive.pumps]
            number = speeds + (1 << np.arange(len(drive.rows))) @ bits[drive.rows]
            for pump, own in zip(drive.pumps, codes, strict=True):
                is_set = codes.any(axis=0) & ~self._held[pump]
                wanted = np.where(own > 0, own, codes.max(axis=0))
                slowest = list(self._problem.pumps.values())[pump].slowest_code
                table[pump, steps[is_set], number[is_set]] = wanted[is_set].clip(1, slowest)
        for link, rows in self._valve_rows.items():
            bits[rows] = _spelt(np.minimum(schedule[link], 2 ** len(rows) - 1), len(rows))
        return bits, table

    def is_free(self, drive: Drive) -> NDArray[np.bool_]:
        """By pump and step: no published plan holds its speed."""
        return ~self._held[drive.pumps]

    def kinds(self, options: Bits) -> NDArray[np.int64]:
        """For each column of bits, given as a row: numbers that are equal where the flows are."""
        return np.column_stack(
            [
                *(options[:, rows].sum(axis=1) for rows in self.twins),
                *(
                    self._choice(options, d.rows) * options[:, d.pumps].any(axis=1)
                    for d in self.drives
                ),
                *(
                    np.minimum(self._choice(options, rows), self._choices(link) - 1)
                    for link, rows in self._valve_rows.items()
                ),
            ]
        )

    def _choices(self, link: int) -> int:
        return self._problem.valves[self._problem.links[link]].choices

    @staticmethod
    def _choice(options: Bits, rows: Sequence[int]) -> NDArray[np.int64]:
        return options[:, rows] @ (1 << np.arange(len(rows)))

    def _new_rows(self, count: int, group: list[int]) -> list[int]:
        rows = list(range(self.row_count, self.row_count + count))
        self.row_count += count
        group += rows
        return rows

    def _add_drives(self, group: list[int]) -> None:
        """Where a group has no room for each drive's own bits, its drives share theirs."""
        drives, room = pump_groups.drives(self._problem, group), _MOST_ROWS_IN_GROUP - len(group)
        problem, count = self._problem, _SPEED_BITS
        if len(drives) == len(self.groups) == 1:
            effort_s = problem.network.solve_effort_s * problem.horizon_s / problem.hydraulic_step_s
            is_tiny = len(problem.tanks) == 1 and effort_s < _SMALL_RUN_EFFORT_S
            count = min(room, _LONE_TANK_BITS if is_tiny else _LONE_DRIVE_BITS)
        shared = self._new_rows(count, group) if count * len(drives) > room else None
        self.drives += [Drive(pumps, shared or self._new_rows(count, group)) for pumps in drives]

    def _add_valve(self, link: int, name: str) -> None:
        valve = self._problem.valves[name]
        if valve.bypass_of or valve.choices == 1:
            return
        count, near = (valve.choices - 1).bit_length(), pump_groups.near_valve(self._problem, name)
        roomy = (
            g
            for row in near
            for g in self.groups
            if row in g and len(g) + count <= _MOST_ROWS_IN_GROUP
        )
        if (group := next(roomy, None)) is None:
            self.groups.append(group := [])
        self._valve_rows[link] = self._new_rows(count, group)

    def _weights(self) -> NDArray[np.uint8]:
        """By link and row. A pump's own bit is the highest, and a bypass counts its running pumps."""
        problem = self._problem
        weights = np.zeros((len(problem.links), self.row_count), dtype=np.uint8)
        weights[range(self.pump_count), range(self.pump_count)] = 1
        for drive in self.drives:
            for pump in drive.pumps:
                weights[pump, [*drive.rows, pump]] = 1 << np.arange(len(drive.rows) + 1)
        for link, valve in enumerate(problem.valves.values(), start=self.pump_count):
            rows = self._valve_rows.get(link, [])
            weights[link, rows] = 1 << np.arange(len(rows))
            weights[link, [problem.links.index(pump) for pump in valve.bypass_of]] = 1
        return weights

    def _table(self, slowest_useful: Callable[[list[int]], float]) -> CodeTable:
        problem, pumps = self._problem, list(self._problem.pumps.values())
        numbers, edges_s = np.arange(int(self.weights.sum(axis=1).max()) + 1), problem.boundaries_s
        table = np.zeros((len(problem.links), problem.step_count, len(numbers)), dtype=np.uint16)
        table[: self.pump_count, :, 1] = 1
        self._menus: dict[int, Schedule] = {}
        for drive in self.drives:
            count, first = 2 ** len(drive.rows), pumps[drive.pumps[0]]
            menu = first.codes(np.linspace(slowest_useful(drive.pumps), first.speed, count))
            for pump in drive.pumps:
                self._menus[pump] = menu
                table[pump, :, :count], table[pump, :, count : 2 * count] = 0, menu
                for (start_s, end_s), speed in pumps[pump].held_speeds:
                    steps = (edges_s[:-1] >= start_s) & (edges_s[:-1] < end_s)
                    table[pump, steps, count : 2 * count] = pumps[pump].codes(speed)
                    self._held[pump] |= steps
        for link, valve in enumerate(problem.valves.values(), start=self.pump_count):
            table[link] = (
                numbers == 0 if valve.bypass_of else np.minimum(numbers, valve.choices - 1)
            )
            for step, start_s in enumerate(edges_s[:-1].tolist()):
                if (code := valve.held_code(start_s, start_s + problem.step_s)) is not None:
                    table[link, step] = code
        return table


def _spelt(numbers: NDArray[np.integer], count: int) -> Bits:
    return (numbers.astype(int) >> np.arange(count)[:, None] & 1).astype(np.uint8)


def _carried_over(codes: NDArray[np.int64]) -> NDArray[np.int64]:
    """While a drive rests, the nearest speed at which it runs: the best guess for a longer run."""
    running = np.flatnonzero(codes)
    if not len(running):
        return np.ones_like(codes)
    return codes[running[abs(running - np.arange(len(codes))[:, None]).argmin(axis=1)]]
