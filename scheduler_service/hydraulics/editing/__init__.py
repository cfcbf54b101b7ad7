"""Rewrite a model's text for one run: its start, demand, controls and roughness."""
