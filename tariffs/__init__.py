"""Electricity prices: one price model, and readers for the files that describe them."""
