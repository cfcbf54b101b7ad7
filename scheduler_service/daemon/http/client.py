"""Talk to a running daemon, which is found through its state folder."""

import json
import urllib.error
import urllib.request
from typing import Any

from connectors.errors import InputError
from scheduler_service.site.model import Site

CONTACT_FILE = "contact.json"


class NotRunning(Exception):
    pass


def names_of(site: Site) -> list[str]:
    """A site is the daemon's if either matches: it may be renamed, or seen through another mount."""
    return [site.name, str(site.path.resolve())]


def call(site: Site, path: str, body: dict[str, Any] | None = None, timeout_s: float = 15) -> Any:
    """GET, or POST if there is a body. Returns the JSON answer, whatever the status."""
    state_dir = site.state_dir
    try:
        contact = json.loads((state_dir / CONTACT_FILE).read_text())
    except PermissionError:
        raise InputError(
            f"{state_dir}: cannot be read. Run this as the daemon's own user."
        ) from None
    except (OSError, ValueError):
        raise NotRunning from None
    if not set(names := contact.get("site", names_of(site))) & set(names_of(site)):
        raise InputError(
            f"{state_dir}: belongs to the site {names[0]!r}. Give {site.path} its own state_dir."
        )
    request = urllib.request.Request(contact["url"] + path)
    if body is not None:
        request.data = json.dumps(body).encode()
        request.add_header("Authorization", f"Bearer {contact['token']}")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))  # the token stays local
    try:
        try:
            with direct.open(request, timeout=timeout_s) as answer:
                return json.load(answer)
        except urllib.error.HTTPError as refusal:
            return json.load(refusal)
    except (OSError, ValueError):
        raise NotRunning from None
