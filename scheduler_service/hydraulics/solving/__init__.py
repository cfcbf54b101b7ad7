"""Run a model in EPANET, plainly or from compiled code."""
