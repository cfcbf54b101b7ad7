"""Demand and prices: past, forecast, and whether they can be believed."""
