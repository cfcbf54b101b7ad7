"""A simulated plant, for the demo and for tests."""
