"""Repair a schedule's switching, simulate it and score it."""
