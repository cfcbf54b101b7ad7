"""The interface that every scheduling algorithm offers to the portfolio."""

from typing import Protocol

from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Trial


class Strategy(Protocol):
    def work(self, budget: Budget, best: Trial) -> float:
        """Do a short piece of work, given the best trial known. Returns its nominal seconds."""
