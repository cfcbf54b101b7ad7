"""Times as an operator reads them, on the site's clock."""

from datetime import datetime, timedelta
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the command line starts without it
    from scheduler_service.site.model import Site

_AS_GOOD_AS_ENDLESS = timedelta(days=3000)


def show_time(site: "Site", moment: datetime) -> str:
    return f"{moment.astimezone(site.zone):%a %d %b %H:%M}"


def show_outage_span(site: "Site", start: datetime, end: datetime) -> str:
    until = "it is cleared" if end - start > _AS_GOOD_AS_ENDLESS else show_time(site, end)
    return f"from {show_time(site, start)} until {until}"
