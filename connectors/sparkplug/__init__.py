"""Sparkplug B 3.0: its payload, a host that listens, and an edge node that publishes."""
