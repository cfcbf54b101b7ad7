"""`run`: the daemon."""

from contextlib import closing

from connectors.errors import InputError
from scheduler_service.cli import options


def run(
    site_path: options.SitePath,
    algorithm: options.Algorithm = None,
    time_limit: options.TimeLimit = None,
    max_evaluations: options.MaxEvaluations = None,
    seed: options.Seed = 0,
    worker_count: options.WorkerCount = None,
) -> None:
    """Run the daemon in the foreground, until Ctrl-C or SIGTERM."""
    with options.stop_on_signals() as stop:
        from scheduler_service.daemon.service import Service
        from scheduler_service.site.load import load_site

        effort = options.effort(algorithm, time_limit, max_evaluations, seed)
        site = load_site(site_path)
        if not site.scheduled_pumps:
            raise InputError(f"{site_path}: there is no pump to schedule.")
        options.start_logging()
        with closing(Service(site, effort, worker_count)) as service:
            service.run(stop)
