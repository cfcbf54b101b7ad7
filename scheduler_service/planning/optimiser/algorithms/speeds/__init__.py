"""Refine speeds continuously, with the runs fixed. `strategy` is the way in."""
