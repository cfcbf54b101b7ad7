"""Beam search through time, for networks with few pumps. `strategy` is the way in."""
