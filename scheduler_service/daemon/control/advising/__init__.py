"""From the plan, through the guard, to each pump's and valve's advice."""
