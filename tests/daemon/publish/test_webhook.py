"""Paging, against a small server on loopback."""

import json
import logging
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from scheduler_service.daemon.publish import webhook
from tests.support.sites import make_site

KEY = "s3cret-key"


class Pager(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/{KEY}"
        self.status_for = lambda body: 200
        self.asked, self.taken, self.logins = [], [], []
        self.is_awake = threading.Event()
        self.is_awake.set()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        pager, body = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        pager.asked.append(body)
        pager.logins.append(self.headers["Authorization"])
        pager.is_awake.wait()
        if (status := pager.status_for(body)) == 200:
            pager.taken.append(body)
        self.send_response(status, f"about {self.path}")
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def do_GET(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def pager():
    with Pager() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.is_awake.set()
        server.shutdown()


@pytest.fixture
def site_for(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(webhook, "_FIRST_RETRY_S", 0.01)

    def make(url, settings=""):
        monkeypatch.setenv("PAGER", url)
        service = f"[service]\nwebhook_env = 'PAGER'\n{settings}"
        return make_site(tmp_path, f"name = 'Village'\ntimezone = 'Europe/Berlin'\n{service}")

    return make


@pytest.fixture
def make_hook(site_for, cleanup):
    return lambda *given: cleanup.enter_context(closing(webhook.Webhook(site_for(*given))))


def change(message="Tower is empty.", severity="critical", what="raised", who=None):
    alarm = {"name": "level_low", "asset": "Tower", "severity": severity, "message": message}
    return {"time": "2026-06-01T10:00:00Z", **alarm, "change": what, "who": who}


def wait_for(is_true):
    deadline = time.monotonic() + 20
    while not is_true():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_critical_alarms_are_posted_in_order_as_plain_text(pager, make_hook):
    hook = make_hook(pager.url.replace("//", "//me:p%40ss@"))
    hook.alarm(change(severity="warning"))
    hook.alarm(first := change("<!channel> is empty."))
    hook.alarm(change(what="acknowledged", who="night shift"))
    wait_for(lambda: len(pager.taken) == 2)
    text = "Village, Mon 12:00. CRITICAL: &lt;!channel&gt; is empty."
    assert pager.taken[0] == {"text": text, "site": "Village", **first}
    assert pager.taken[1]["text"].endswith("Acknowledged by night shift: Tower is empty.")
    assert pager.logins[0] == "Basic bWU6cEBzcw=="


@pytest.mark.parametrize("status", [302, 404, 429, 503])
def test_a_failure_is_shown_without_the_address_and_the_page_arrives_later(
    pager, make_hook, caplog, status
):
    caplog.set_level(logging.DEBUG)
    pager.status_for = lambda body: status
    hook = make_hook(pager.url)
    hook.alarm(change())
    wait_for(lambda: hook.trouble)
    assert f"answers {status}" in hook.trouble
    assert KEY not in hook.trouble + caplog.text
    pager.status_for = lambda body: 200
    wait_for(lambda: hook.trouble is None)
    assert len(pager.taken) == 1


def test_a_faulty_address_is_not_quoted_and_a_reload_mends_it(pager, make_hook, site_for):
    hook = make_hook(f"{pager.url} x")
    hook.alarm(change())
    wait_for(lambda: hook.trouble)
    assert hook.trouble == "alarms do not reach the pager: the webhook has a faulty address"
    hook.change_site(site_for(pager.url))
    wait_for(lambda: pager.taken)
    assert hook.trouble is None


def test_a_strict_server_gets_the_text_alone_and_a_refused_message_blocks_no_other(
    pager, make_hook
):
    pager.status_for = lambda body: 400 if len(body) > 1 or "Odd" in body["text"] else 200
    hook = make_hook(pager.url)
    hook.alarm(change("Odd."))
    wait_for(lambda: hook.trouble)
    hook.alarm(change())
    wait_for(lambda: pager.taken)
    assert "Tower is empty. (1 other message could not be sent" in pager.taken[0]["text"]


def test_a_server_that_hangs_holds_nobody_up_and_warnings_are_dropped_first(
    pager, make_hook, monkeypatch
):
    monkeypatch.setattr(webhook, "MOST_WAITING", 5)
    pager.is_awake.clear()
    hook = make_hook(pager.url, "webhook_severity = 'warning'")
    hook.alarm(change("First."))
    wait_for(lambda: pager.asked)
    hook.alarm(change("Second."))
    for n in range(50):
        hook.alarm(change(str(n), "warning"))
    pager.is_awake.set()
    wait_for(lambda: len(pager.taken) == 5)
    assert [body["message"] for body in pager.taken] == ["First.", "Second.", "47", "48", "49"]
    assert "47 other messages could not be sent" in pager.taken[1]["text"]


@pytest.mark.long
def test_a_running_daemon_pages_and_shows_when_it_cannot(pager, live_site, scada, start_daemon):
    pager.status_for = lambda body: 503
    site_path = live_site("webhook_env = 'PAGER'")
    daemon = start_daemon(site_path, env={"PAGER": pager.url, "no_proxy": "*"})
    scada.wait("status")
    scada.first_plan(level=0.1)
    scada.wait("status", lambda status: "the webhook answers 503" in str(status.get("reasons")))
    pager.status_for = lambda body: 200
    wait_for(lambda: pager.taken)
    assert "CRITICAL: Tank Tower is empty, or nearly." in pager.taken[0]["text"]
    assert KEY not in daemon.log
