"""Measurements of cost, speed and memory. Run each module with `python -m benchmarks.NAME`."""
