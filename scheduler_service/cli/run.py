"""`run`: the daemon."""

import re
import signal
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from connectors.errors import InputError
from scheduler_service.cli import options
from scheduler_service.daemon.storage.passing_fault import PassingFault
from scheduler_service.search.workers import WorkerChoice

if TYPE_CHECKING:
    from scheduler_service.site.model import Site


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
    if hasattr(signal, "SIGHUP"):  # Windows has none, and restarts instead
        signal.signal(signal.SIGHUP, lambda number, _: hangups.append(number))
    with options.stop_on_signals() as stop:
        from scheduler_service.daemon.service import Service

        search_options = options.search_options(algorithm, time_limit, max_evaluations, seed)
        try:
            site = _load(site_path)
            options.start_logging()
            service = Service(site, search_options, WorkerChoice(worker_count, cluster))
        except PassingFault as fault:
            print(f"error: {fault}\nThis may pass, so try again.", file=sys.stderr)
            raise typer.Exit(1) from None
        with closing(service):
            service.run(stop, wants_reload=lambda: bool(hangups and hangups.pop()))


def _load(site_path: Path) -> "Site":
    """A price file is written by a download, and the next one may mend it. TOML is written by hand."""
    from scheduler_service.site.load import load_site, load_site_without_prices

    try:
        return load_site(site_path)
    except InputError as error:
        load_site_without_prices(site_path)  # raises if the fault is in the site or its model
        missing = re.search(r"there is no file (.+)\. Paths start", str(error))
        culprit = missing[1] if missing else re.split(r", line \d|: ", str(error))[0]
        if culprit == str(site_path) or culprit.lower().endswith(".toml"):
            raise
        raise PassingFault(str(error)) from None
