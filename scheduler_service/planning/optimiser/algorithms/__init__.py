"""The search methods. Each proposes schedules and has the evaluator score them."""
