"""A simulated plant, for the backtest, the demo and tests.

The folders build on each other in this order: plant, loops and scoring, backtest.
"""
