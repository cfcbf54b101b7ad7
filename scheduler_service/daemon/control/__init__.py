"""What to do: when to plan and calibrate, what to advise, and what to report."""
