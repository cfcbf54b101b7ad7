"""`savings`: what the service has saved so far."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from scheduler_service.cli import options
from scheduler_service.cli.terminal import aligned, show

_MOST_REASONS = 5


def savings(
    site_path: options.SitePath,
    report: Annotated[Path | None, options.file("--report", "A report to file, in HTML.")] = None,
    csv: Annotated[Path | None, options.file("--csv", "Each day and month, as CSV.")] = None,
) -> None:
    """Show the savings to date against the plant's own controls, whether or not the daemon runs."""
    from scheduler_service.daemon.storage.savings import stored_savings
    from scheduler_service.site.load import load_site
    from scheduler_service.web import savings_report as wording

    site = load_site(site_path)
    options.check_outputs([report, csv], list(site.files))
    found = stored_savings(site)
    if report is not None:
        options.write_output(report, wording.savings_report(site, found, datetime.now(UTC)))
    options.write_output(csv, wording.savings_csv(found))
    if Path("-") in (report, csv):
        return
    lines = wording.headline(found)
    if found.days:
        lines += ["", *aligned(wording.month_rows(found))]
    if reasons := [f"{day.period}: {day.left_out}" for day in found.days if day.left_out]:
        lines += ["", "The latest days left out:", *reasons[:_MOST_REASONS]]
    show(lines)
