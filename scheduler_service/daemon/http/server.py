"""Serve the HTTP routes from a thread, and leave word of where for the command line."""

import json
import logging
import os
import secrets
import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress

import uvicorn

from scheduler_service.daemon.http.client import CONTACT_FILE, names_of
from scheduler_service.daemon.http.command_queue import CommandQueue
from scheduler_service.daemon.http.routes import build_app
from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.daemon.storage.passing_fault import error_for
from scheduler_service.site.access import http_token_of, named_tokens_of
from scheduler_service.site.model import Site

log = logging.getLogger(__name__)

_DEFAULT_ADDRESS = "127.0.0.1:8080"
_MOST_CONNECTIONS = 100
SITE_TOKEN = "the site's token"  # its holder's name in the log


class HttpServer:
    def __init__(
        self, site: Site, snapshot: Callable[[], Snapshot], commands: CommandQueue
    ) -> None:
        self._contact = site.state_dir / CONTACT_FILE
        self._names = names_of(site)
        self._own_token = secrets.token_urlsafe(24)
        tokens = http_token_of(site), named_tokens_of(site)
        self._socket = _listen(site)
        host, port = self._socket.getsockname()[:2]
        reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://[{reachable}]:{port}" if ":" in host else f"http://{reachable}:{port}"
        self.set_tokens(*tokens)
        settings = uvicorn.Config(
            build_app(snapshot, commands, lambda: self._tokens, host),
            log_config=None,
            access_log=False,
            ws="none",
            lifespan="off",
            limit_concurrency=_MOST_CONNECTIONS,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(settings)
        self._thread = threading.Thread(
            target=self._server.run, args=([self._socket],), daemon=True
        )
        self._thread.start()
        log.info("The operator page is at %s", self.url)

    @property
    def url_with_token(self) -> str:
        return f"{self.url}/#token={self._token}"

    def set_tokens(self, token: str | None, named: Mapping[str, str]) -> None:
        """Without one, a random token is used, which only the state folder's owner can read."""
        self._token = token or self._own_token
        self._tokens = {SITE_TOKEN: self._token, **named}
        try:
            self._contact.unlink(missing_ok=True)
            with open(self._contact, "x", opener=lambda p, flags: os.open(p, flags, 0o600)) as file:
                json.dump({"url": self.url, "token": self._token, "site": self._names}, file)
        except OSError as error:
            log.error(
                "%s cannot be written (%s), so commands will not find the daemon",
                self._contact,
                error,
            )

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join(3)
        self._socket.close()
        with suppress(OSError):
            self._contact.unlink()


def _listen(site: Site) -> socket.socket:
    address = site.service.http or _DEFAULT_ADDRESS
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), int(port)), family=family)
    except OSError as error:
        if site.service.http is None:  # another site's daemon, most likely
            return socket.create_server((host, 0))
        raise error_for(error)(
            f"{site.path}: service.http: cannot listen on {address} ({error.strerror}). Choose another port."
        ) from None
