"""The search for a cheap, valid schedule. `coordinator` is the way in."""
