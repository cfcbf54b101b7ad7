"""The search for the cheapest diameters. `search` is the way in."""
