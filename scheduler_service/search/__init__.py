"""Optimisers that know nothing of water."""
