"""Post alarms to a pager or a chat channel, from a thread of its own.

The address is a secret. The errors of the libraries may quote it, so their text is never shown.
"""

import base64
import html
import json
import logging
import socket
import ssl
import threading
import urllib.request
from collections import deque
from datetime import datetime
from http import HTTPStatus
from http.client import HTTPException, InvalidURL
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import unquote, urlsplit

from connectors.errors import counted
from scheduler_service.daemon.control.reporting.publisher import Json, Publisher
from scheduler_service.planning.naming import on_clock
from scheduler_service.site.access import webhook_of
from scheduler_service.site.model import Site

log = logging.getLogger(__name__)

MOST_WAITING = 200
_TIMEOUT_S = 10.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 120.0
_FAILURES_TO_REPORT = 3  # fewer are a passing fault, and need no operator
_LAST_CHANCE_S = 2.0  # to send what waits when the daemon stops
_NEVER_ACCEPTABLE = (400, 413, 422)


class _NotDelivered(Exception):
    """The message follows "the webhook"."""

    def __init__(self, text: str, is_final: bool = False) -> None:
        super().__init__(text)
        self.is_final = is_final  # the message itself was refused


class Webhook(Publisher):
    def __init__(self, site: Site) -> None:
        """Raises InputError."""
        self.trouble: str | None = None  # a clause for the operator, while pages do not arrive
        self._changed = threading.Condition()
        self._waiting: deque[Json] = deque()
        self._dropped = 0
        self._is_closing = False
        self._url: str | None = None
        self._thread: threading.Thread | None = None
        self.change_site(site)

    def change_site(self, site: Site) -> None:
        """What waits goes to the new address. Raises InputError."""
        url = webhook_of(site)
        with self._changed:
            if url != self._url:
                self.trouble = None
            self._url, self._site = url, site
            if url is None:
                self._waiting.clear()
            self._changed.notify_all()
        if url is not None and self._thread is None:
            self._thread = threading.Thread(target=self._work, name="webhook", daemon=True)
            self._thread.start()

    def alarm(self, change: Json) -> None:
        is_wanted = change["severity"] in ("critical", self._site.service.webhook_severity)
        if self._url is None or not is_wanted or change["name"] == "webhook_failed":
            return
        with self._changed:
            self._waiting.append(
                {"text": _text(self._site, change), "site": self._site.name} | change
            )
            if len(self._waiting) > MOST_WAITING:
                self._waiting.remove(min(self._waiting, key=_urgency))
                self._dropped += 1
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._is_closing = True
            self._changed.notify_all()
        if self._thread is not None:
            self._thread.join(_LAST_CHANCE_S)
        if unsent := len(self._waiting):
            log.warning("The webhook was not sent %s.", counted(unsent, "message"))

    def _work(self) -> None:
        failures = 0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._is_closing)
                if not self._waiting or self._url is None:
                    return
                url, message, dropped = self._url, self._waiting[0], self._dropped
            try:
                _deliver(url, message, dropped)
            except _NotDelivered as failure:
                failures += 1
                if failure.is_final or failures >= _FAILURES_TO_REPORT:
                    self._report(url, f"alarms do not reach the pager: the webhook {failure}")
                if failure.is_final:
                    self._forget(message, dropped=1)
                elif self._is_closing:
                    return
                else:
                    self._pause(url, failures)
            else:
                failures = 0
                self._report(url, None)
                self._forget(message, -dropped)

    def _report(self, url: str, trouble: str | None) -> None:
        with self._changed:
            if url == self._url:
                self.trouble = trouble

    def _forget(self, message: Json, dropped: int) -> None:
        with self._changed:
            if self._waiting and self._waiting[0] is message:
                self._waiting.popleft()
            self._dropped += dropped

    def _pause(self, url: str, failures: int) -> None:
        pause_s = min(_FIRST_RETRY_S * 2 ** min(failures - 1, 20), _LONGEST_RETRY_S)
        with self._changed:
            self._changed.wait_for(lambda: self._is_closing or self._url != url, pause_s)


def _urgency(message: Json) -> tuple[bool, bool]:
    return message["change"] == "raised", message["severity"] == "critical"


def _text(site: Site, change: Json) -> str:
    """Chat tools read <...> as a link or a call to everyone, so it is escaped."""
    what = {"raised": change["severity"].upper(), "cleared": "Cleared"}.get(
        change["change"], f"Acknowledged by {change['who']}"
    )
    when = on_clock(datetime.fromisoformat(change["time"]), site.zone)
    return html.escape(f"{site.name}, {when}. {what}: {change['message']}", quote=False)


def _deliver(url: str, message: Json, dropped: int) -> None:
    if dropped:
        lost = f" ({counted(dropped, 'other message')} could not be sent; see the alarm list.)"
        message = message | {"text": message["text"] + lost}
    try:
        _post(url, message)
    except _NotDelivered as failure:
        if not failure.is_final:
            raise
        _post(url, {"text": message["text"]})  # some chat tools refuse fields that they do not know


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow with a GET, which loses the message and looks like success."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def _post(url: str, body: Json) -> None:
    headers = {"Content-Type": "application/json", "User-Agent": "pump-scheduler"}
    try:
        parts = urlsplit(url)
        login, _, host = parts.netloc.rpartition("@")
        if login:
            headers["Authorization"] = f"Basic {base64.b64encode(unquote(login).encode()).decode()}"
        address = parts._replace(netloc=host).geturl()
        request = urllib.request.Request(address, json.dumps(body).encode(), headers)
        urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT_S).close()
    except HTTPError as refusal:
        refusal.close()
        phrase = next((f" ({s.phrase})" for s in HTTPStatus if s == refusal.code), "")
        is_final = refusal.code in _NEVER_ACCEPTABLE
        raise _NotDelivered(f"answers {refusal.code}{phrase}", is_final) from None
    except (OSError, HTTPException, ValueError, OverflowError) as error:
        raise _NotDelivered(
            _fault(error.reason if isinstance(error, URLError) else error)
        ) from None


def _fault(error: object) -> str:
    for kinds, words in (
        (ssl.SSLCertVerificationError, "has a certificate that is not trusted"),
        (socket.gaierror, "has a host name that cannot be found"),
        (TimeoutError, "does not answer"),
        ((InvalidURL, ValueError, OverflowError, str), "has a faulty address"),
    ):
        if isinstance(error, kinds):
            return words
    return "cannot be reached"
