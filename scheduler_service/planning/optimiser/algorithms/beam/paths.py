"""Partial schedules, and every way to extend them that the switching limits allow."""

from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator
from scheduler_service.planning.optimiser.evaluation.switching_kernel import FREE, UNKNOWN, Array


@dataclass
class Paths:
    """Those that differ only in which twin runs share a hydraulic state."""

    state: Array  # row in the beam's states
    cost: Floats  # of its starts and changes of speed
    on: Array  # by path and pump, like the next three
    owed: Array  # steps before the pump may switch
    starts: Array
    opened_on: Array  # in a repeating day: it ran in the first step
    codes: Array  # by path and stepper, like the last
    changes: Array

    def take(self, rows: Array) -> "Paths":
        return Paths(*(column[rows] for column in vars(self).values()))

    @property
    def switches(self) -> Array:
        """How many it has used, of those that are limited."""
        return self.starts.sum(axis=1) + self.changes.sum(axis=1)


class Options:
    """The columns of bits that one step can have. Those of one kind give the same flows."""

    def __init__(self, evaluator: Evaluator) -> None:
        coding = evaluator.coding
        every = (np.arange(2**coding.row_count)[:, None] >> np.arange(coding.row_count) & 1).astype(
            np.uint8
        )
        kinds = coding.kinds(every)
        pumps_and_kinds = np.column_stack([every[:, : coding.pump_count], kinds])
        distinct = np.sort(np.unique(pumps_and_kinds, return_index=True, axis=0)[1])
        self.bits = every[distinct]
        self.on = self.bits[:, : coding.pump_count] > 0
        _, examples, self.kind = np.unique(kinds[distinct], True, True, axis=0)
        self.kind_bits = self.bits[examples]
        self._alike = _switching_twins(evaluator)

    def first_path(self, evaluator: Evaluator) -> Paths:
        switching, none = evaluator.switching, np.zeros((1, self.on.shape[1]), dtype=np.int16)
        was_on, before = (
            switching.rules["was_on"][None, : none.shape[1]] > 0,
            switching.steppers["before"][None],
        )
        before = np.full_like(before, UNKNOWN) if evaluator.problem.cyclic else before
        return Paths(
            np.zeros(1, int), np.zeros(1), was_on, none, none, none > 0, before, 0 * before
        )

    def unforced(self, evaluator: Evaluator, step: int) -> Array:
        """Which of them keep this step's outages and forced runs."""
        forced = evaluator.switching.forced[: self.on.shape[1], step]
        return ((forced == FREE) | (forced == self.on)).all(axis=1)

    def extend(self, evaluator: Evaluator, old: Paths, step: int) -> tuple[Array, Array, Paths]:
        """Each new path's parent and option, and the paths."""
        switching, pumps = evaluator.switching, slice(self.on.shape[1])
        rules, most = switching.rules[pumps], switching.allowed_starts[pumps, step]
        if step and step % rules["day"][0] == 0:  # repair mends what a rolling day then counts
            old.starts, old.changes = np.zeros_like(old.starts), np.zeros_like(old.changes)
        # A repeating day that opens with a run owes a start whenever that pump is off.
        may_start = old.starts < most
        may_stop = ~old.opened_on | may_start
        wraps = step == 0 and evaluator.problem.cyclic
        may_switch = ((old.owed == 0) & np.where(old.on, may_stop, may_start)) | wraps
        bits = 1 << np.arange(len(rules))
        held = (~may_switch & (switching.forced[pumps, step] == FREE)) @ bits
        allowed = ((self.on @ bits) ^ (old.on @ bits)[:, None]) & held[:, None] == 0
        parents, options = np.nonzero(allowed & self.unforced(evaluator, step))
        new, on = old.take(parents), self.on[options]
        started = on & ~new.on
        least = np.where(on, rules["min_run"], rules["min_rest"])
        new.owed = np.maximum(np.where(on != new.on, least, new.owed) - 1, 0).astype(np.int16)
        if wraps:
            new.opened_on = started
        else:
            new.starts = new.starts + (started & (most < evaluator.problem.step_count))
            new.cost = new.cost + started @ rules["start_cost"]
        new.on = on
        if not len(switching.steppers):
            return parents, options, new
        kept = np.flatnonzero(self._change_settings(evaluator, new, options, step))
        return parents[kept], options[kept], new.take(kept)

    def _change_settings(
        self, evaluator: Evaluator, new: Paths, options: Array, step: int
    ) -> Array:
        """Count the changes of speed and the valves' switches. Returns which paths may make them."""
        switching, coding = evaluator.switching, evaluator.coding
        steppers, most = switching.steppers, switching.allowed_changes[:, step]
        codes = (
            coding.codes(self.bits.T, coding.table, step)[steppers["link"]].T[options].astype(int)
        )
        changed = (codes != new.codes) & (new.codes != UNKNOWN)
        changed &= (steppers["is_valve"] > 0) | (codes * new.codes > 0)
        is_allowed = ~(changed & (new.changes >= most)).any(axis=1)
        new.codes, new.cost = codes, new.cost + changed @ steppers["change_cost"]
        new.changes = new.changes + (changed & (most < evaluator.problem.step_count))
        return is_allowed

    def futures(self, paths: Paths, with_counts: bool, rng: np.random.Generator) -> Array:
        """A hash that is equal for paths that may switch in the same ways from here on."""
        codes = paths.starts.astype(int) * 2**16 * with_counts + paths.owed
        codes = (codes * 2 + paths.on) * 2 + paths.opened_on
        for rows in self._alike:
            codes[:, rows] = np.sort(codes[:, rows], axis=1)
        codes = np.hstack([codes, paths.codes + paths.changes * 2**16 * with_counts])
        return codes @ rng.integers(2**62, size=codes.shape[1])


def _switching_twins(evaluator: Evaluator) -> list[list[int]]:
    """Twins that are also under the same switching limits."""
    switching, groups = evaluator.switching, dict[tuple[int, bytes], list[int]]()
    for number, rows in enumerate(evaluator.twins):
        for row in set(rows) - set(switching.steppers["link"]):
            limits = (switching.rules, switching.forced, switching.allowed_starts)
            groups.setdefault((number, b"".join(a[row].tobytes() for a in limits)), []).append(row)
    return [rows for rows in groups.values() if len(rows) > 1]
