"""The account of a past day: what the daemon saw, its replay in the model, and the two bills."""
