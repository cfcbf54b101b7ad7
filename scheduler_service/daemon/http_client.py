"""Talk to a running daemon, which is found through its state folder."""

import json
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any

from connectors.errors import InputError

CONTACT_FILE = "contact.json"


class NotRunning(Exception):
    pass


def call(
    state_dir: Path, path: str, body: dict[str, Any] | None = None, timeout_s: float = 15
) -> Any:
    """GET, or POST if there is a body. Returns the JSON answer, whatever the status."""
    try:
        contact = json.loads((state_dir / CONTACT_FILE).read_text())
    except PermissionError:
        raise InputError(
            f"{state_dir}: cannot be read. Run this as the daemon's own user."
        ) from None
    except (OSError, ValueError):
        raise NotRunning from None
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
