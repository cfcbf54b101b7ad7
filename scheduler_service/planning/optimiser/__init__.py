"""The search for a cheap, valid schedule. `coordinator` is the way in."""

WORKER_MODULE = f"{__name__}.worker"
