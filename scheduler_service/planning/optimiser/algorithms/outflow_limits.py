"""Licences, turnover and steady production, as linear bounds around one simulated plan."""

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial

# Tuning values, chosen by trial on small networks.
_STEADY_SHARE = 0.6  # of the flow's allowed wander, for one step: the rest is left for drift
_MOVE_CHANCE = 0.5  # that an episode tries one change of production at another time


def allowed_changes_m3s(
    evaluator: Evaluator, trial: Trial, rng: np.random.Generator | None
) -> Floats:
    """By step and outlet: how far the flow may move from the step before.

    A count is nothing that a linear model can follow. So the steps that may hold a change are
    chosen here: those with the trial's largest, of which `rng` may move one.
    """
    outflows, starts_s = evaluator.engine.arrays.outflows, evaluator.problem.boundaries_s[:-1]
    flows_m3s, jumps_m3s = trial.record.outflow_m3s, abs(_jumps_m3s(evaluator, trial))
    allowed_m3s = np.tile(outflows.outlets["most_change_m3s"], (len(starts_s), 1))
    for quota in outflows.quotas[outflows.quotas["counts_changes"] > 0]:
        n, count = quota["outlet"], int(quota["bound"])
        steps = np.flatnonzero((starts_s >= quota["start_s"]) & (starts_s < quota["end_s"]))
        steady_m3s = outflows.outlets["steady_within"][n] * flows_m3s[:, n]
        shares = jumps_m3s[steps, n] / (flows_m3s[steps, n] + jumps_m3s[steps, n] + 1e-9)
        if rng is not None and len(steps) and rng.random() < _MOVE_CHANCE:
            shares[rng.integers(len(steps))] = 2
        held = steps[np.argsort(-shares, kind="stable")[count:]]
        is_kept = (trial.violation == 0) & (jumps_m3s[held, n] <= steady_m3s[held])
        room_m3s = np.maximum(_STEADY_SHARE * steady_m3s[held], jumps_m3s[held, n] * is_kept)
        allowed_m3s[held, n] = np.minimum(allowed_m3s[held, n], room_m3s + 1e-5)
    return allowed_m3s


def _jumps_m3s(evaluator: Evaluator, trial: Trial) -> Floats:
    flows_m3s = trial.record.outflow_m3s
    before_m3s = evaluator.engine.flows_before_m3s
    return np.diff(flows_m3s, axis=0, prepend=[np.where(before_m3s < 0, flows_m3s[0], before_m3s)])


class OutflowOutputs:
    """Outputs of a linear model: each quota's running total, then each steady outlet's flow, then
    its change. All are in steps of a typical pump's flow, which keeps them near 1."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, problem = evaluator, evaluator.problem
        outlets, quotas = evaluator.engine.arrays.outflows[:2]
        self._volumes = np.flatnonzero(quotas["counts_changes"] == 0)
        self._quotas = quotas[self._volumes]
        is_steady = np.isfinite(outlets["most_change_m3s"])
        is_steady[quotas["outlet"][quotas["counts_changes"] > 0]] = True
        self._steady = np.flatnonzero(is_steady)
        self.count = len(self._quotas) + 2 * len(self._steady)
        flows_m3s = [problem.network.pumps[name].best_flow_m3s for name in problem.pumps]
        self._unit_m3s = float(np.mean(flows_m3s)) or 0.05
        self.worth = evaluator.dearest_water_per_m3 * self._unit_m3s * problem.step_s  # of 1
        edges_s = problem.boundaries_s[:, None].clip(self._quotas["start_s"], self._quotas["end_s"])
        self._within = np.diff(edges_s, axis=0) / problem.step_s  # by step and quota

    def of_step(self, step: int, flows_m3s: Floats) -> Floats:
        """What each row of flows, by outlet, adds to the outputs in this step."""
        totals = flows_m3s[:, self._quotas["outlet"]] * self._within[step]
        steady = flows_m3s[:, self._steady]
        has_before = (self._evaluator.engine.flows_before_m3s[self._steady] >= 0) | (step > 0)
        return np.hstack([totals, steady, steady * has_before]) / self._unit_m3s

    def of(self, flows_m3s: Floats) -> Floats:
        """The same, for the rows of every step."""
        if not self.count:
            return flows_m3s[..., :0]
        return np.array([self.of_step(step, rows) for step, rows in enumerate(flows_m3s)])

    @property
    def memory(self) -> Floats:
        """What each output at a step's start adds to each at its end."""
        memory, first, count = (
            np.zeros((self.count, self.count)),
            len(self._quotas),
            len(self._steady),
        )
        memory[range(first), range(first)] = 1
        memory[range(first, first + count), range(first + count, self.count)] = -1
        return memory

    def with_memory(self, response: Floats, square: bool = False) -> Floats:
        """Add rows to a response by step, level and output. These outputs come just before its last."""
        if not (self.count or square):
            return response
        steps, levels, size = response.shape
        whole, ours = np.zeros((steps, size, size)), slice(size - 1 - self.count, size - 1)
        whole[:, :levels], whole[:, ours, ours] = response, self.memory
        return whole

    def room(self, trial: Trial, changes_m3s: Floats) -> tuple[Floats, Floats]:
        """By step and output: how far it may fall and rise from the trial's."""
        evaluator, quotas, steady = self._evaluator, self._quotas, self._steady
        step_s, steps = evaluator.problem.step_s, evaluator.problem.step_count
        least, most = np.full((steps, self.count), -np.inf), np.full((steps, self.count), np.inf)
        totals_m3 = trial.record.states[-1, evaluator.engine.first_quota + self._volumes]
        left_m3s = (quotas["bound"] - totals_m3) / step_s
        least[-1, : len(quotas)] = np.where(quotas["sign"] < 0, left_m3s, -np.inf)
        most[-1, : len(quotas)] = np.where(quotas["sign"] > 0, left_m3s, np.inf)
        jumps_m3s, changes = (
            _jumps_m3s(evaluator, trial)[:, steady],
            slice(self.count - len(steady), None),
        )
        least[:, changes] = -changes_m3s[:, steady] - jumps_m3s
        most[:, changes] = changes_m3s[:, steady] - jumps_m3s
        return least / self._unit_m3s, most / self._unit_m3s
