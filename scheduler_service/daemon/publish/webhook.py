"""Post alarms to a pager."""

from scheduler_service.daemon.control.publisher import Publisher
from scheduler_service.site.model import Site


class Webhook(Publisher):
    def __init__(self, site: Site) -> None:
        pass

    def change_site(self, site: Site) -> None:
        pass

    def close(self) -> None:
        pass
