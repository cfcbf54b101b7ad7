"""The search for a cheap, valid schedule. `run.coordinator` is the way in."""

WORKER_MODULE = f"{__name__}.run.worker"
