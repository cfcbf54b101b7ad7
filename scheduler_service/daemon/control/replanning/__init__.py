"""When a new plan is wanted, what its search is told, and what becomes of the result."""
