"""The savings to date, from the days in the journal."""

from pydantic import ValidationError

from connectors.errors import InputError
from scheduler_service.daemon.storage.reader import stored_entries
from scheduler_service.planning.results.savings import Day, Savings, sum_up
from scheduler_service.site.model import Site


def stored_savings(site: Site) -> Savings:
    """Whether or not the daemon runs. Raises InputError."""
    entries = reversed(stored_entries(site.state_dir, "savings"))
    try:
        days = [Day.model_validate(entry) for entry in entries]
    except ValidationError:
        raise InputError(
            f"{site.state_dir}: a day's savings cannot be read. If a newer release wrote them, "
            "upgrade pump-scheduler."
        ) from None
    return sum_up(days, site.currency)
