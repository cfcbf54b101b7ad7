"""What a design that breaks its limits counts as costing, in the papers' algorithms."""

# Shares of a cost, for each metre of excess. Chosen by trial on four networks.
_FIXED, _FIXED_LEAST_M = 0.05, 0.1
_RELATIVE, _RELATIVE_LEAST = 0.03, 0.003


def fixed_penalty(cost: float, excess_m: float, widest_cost: float) -> float:
    """The papers' way: one large factor, which keeps a search well away from the limits."""
    return cost + _FIXED * max(widest_cost, 1) * (excess_m + _FIXED_LEAST_M) * (excess_m > 0)


def relative_penalty(cost: float, excess_m: float, best_valid_cost: float) -> float:
    """Mild, so that a search can cross the limits, but never below the best valid design's cost."""
    if excess_m == 0:
        return cost
    metres_cost = max(best_valid_cost, 1) * excess_m
    return max(cost + _RELATIVE * metres_cost, best_valid_cost + _RELATIVE_LEAST * metres_cost)
