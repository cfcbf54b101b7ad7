"""`run`: the daemon."""

import signal
from contextlib import closing

from scheduler_service.cli import options
from scheduler_service.search.workers import WorkerChoice


def run(
    site_path: options.SitePath,
    algorithm: options.Algorithm = None,
    time_limit: options.TimeLimit = None,
    max_evaluations: options.MaxEvaluations = None,
    seed: options.Seed = 0,
    worker_count: options.WorkerCount = None,
    cluster: options.Cluster = None,
) -> None:
    """Run the daemon in the foreground, until Ctrl-C or SIGTERM. SIGHUP reloads the site."""
    hangups: list[int] = []
    signal.signal(signal.SIGHUP, lambda number, _: hangups.append(number))
    with options.stop_on_signals() as stop:
        from scheduler_service.daemon.service import Service
        from scheduler_service.site.load import load_site

        search_options = options.search_options(algorithm, time_limit, max_evaluations, seed)
        site = load_site(site_path)
        options.start_logging()
        with closing(Service(site, search_options, WorkerChoice(worker_count, cluster))) as service:
            service.run(stop, wants_reload=lambda: bool(hangups and hangups.pop()))
