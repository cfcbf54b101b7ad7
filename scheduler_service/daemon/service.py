"""The daemon: the controller, wired to the outside world and driven by one loop."""

import json
import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime

from connectors import systemd
from connectors.errors import InputError
from scheduler_service.daemon.broker import BrokerConnection
from scheduler_service.daemon.control.controller import Clock, Controller
from scheduler_service.daemon.control.replanning.triggers import Cause
from scheduler_service.daemon.control.reporting.publisher import Broadcast, Json
from scheduler_service.daemon.control.side_jobs.recalibration import Recalibrator
from scheduler_service.daemon.control.side_jobs.savings import Accountant
from scheduler_service.daemon.control.side_jobs.what_if import WhatIfs
from scheduler_service.daemon.http.command_queue import CommandQueue
from scheduler_service.daemon.http.server import HttpServer
from scheduler_service.daemon.http.snapshot import Snapshot, take_snapshot
from scheduler_service.daemon.ingest.commands import decode_command
from scheduler_service.daemon.ingest.file_watch import FileWatch
from scheduler_service.daemon.ingest.inputs import (
    BadCommand,
    CalibrateCommand,
    Command,
    Input,
    Reading,
    RollbackCommand,
    WhatIfCommand,
)
from scheduler_service.daemon.jobs.runner import ProcessPlanner
from scheduler_service.daemon.opcua import OpcUaConnection, open_opcua
from scheduler_service.daemon.publish.influxdb import InfluxPublisher
from scheduler_service.daemon.publish.webhook import Webhook
from scheduler_service.daemon.storage.model_versions import ModelVersions
from scheduler_service.daemon.storage.store import Store
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import WorkerChoice
from scheduler_service.site.access import (
    broker_terms,
    http_token_of,
    influx_of,
    named_tokens_of,
    webhook_of,
)
from scheduler_service.site.load import load_site, with_fresh_prices
from scheduler_service.site.model import Site

log = logging.getLogger(__name__)

MAX_COMMANDS_PER_MINUTE = 30
_TICK_S = 0.1
_CLOCK_JUMP_S = 30.0
_WATCHDOG_EVERY_S = 1.0


def system_clock() -> datetime:
    return datetime.now(UTC)


class Service:
    def __init__(
        self,
        site: Site,
        search_options: SearchOptions,
        workers: WorkerChoice,
        clock: Clock = system_clock,
        is_real_time: bool = True,
    ) -> None:
        """Raises InputError. A clock that is not real time is not watched for jumps."""
        _require_pumps(site)
        self._clock, self._is_real_time = clock, is_real_time
        self._clock_skew_s = clock().timestamp() - time.monotonic()
        self._command_times: deque[float] = deque(maxlen=MAX_COMMANDS_PER_MINUTE)
        self._commands, self._snapshot = CommandQueue(), Snapshot()
        self._publisher = Broadcast()
        with ExitStack() as opened:
            self._store = store = Store(site.state_dir)
            opened.callback(store.close)
            self._writer = writer = Writer(store, clock())
            # The same id after a restart makes the broker send the old last will first, not later.
            client_id = Fact(self._writer, "client_id", str, f"pumps-{secrets.token_hex(6)}")
            client_id.save()
            self._client_id = client_id.value
            self.broker = BrokerConnection(site, self._client_id)
            self.opcua = open_opcua(site)
            self._influx = self._open_influx(site)
            opened.callback(self._close_links)
            self.http = HttpServer(site, lambda: self._snapshot, self._commands)
            opened.callback(self.http.close)
            planner = ProcessPlanner(workers)
            opened.callback(planner.cancel)
            self._webhook = Webhook(site)
            opened.callback(self._webhook.close)
            self._attach_publishers()
            self._models = models = ModelVersions(store, site)
            self._price_files = FileWatch(site.price_files)
            self.controller = Controller(
                models.site, writer, planner, self._publisher, clock, search_options
            )
            self._recalibrator = Recalibrator(
                models, self.controller, writer, self._publisher, clock
            )
            self._what_ifs = WhatIfs(self.controller, self._publisher, search_options, clock)
            opened.callback(self._what_ifs.cancel)
            self._accountant = Accountant(self.controller, writer, clock)
            opened.callback(self._accountant.cancel)
            self.broker.start()
            if self.opcua is not None:
                self.opcua.start()
            opened.callback(self._recalibrator.cancel)
            self._opened = opened.pop_all()

    @property
    def is_calibrating(self) -> bool:
        return self._recalibrator.is_busy

    def run(self, stop: threading.Event, wants_reload: Callable[[], bool]) -> None:
        systemd.notify("READY=1")
        petted_at = 0.0
        while not stop.wait(_TICK_S):
            if wants_reload():
                self.reload()
            self.step()
            if time.monotonic() - petted_at > _WATCHDOG_EVERY_S:
                petted_at = time.monotonic()
                systemd.notify(f"WATCHDOG=1\nSTATUS={self._snapshot.status['state']}")
        systemd.notify("STOPPING=1")

    def step(self) -> None:
        """Take in what has arrived, act on it, and tell the world."""
        controller = self.controller
        self._watch_clock()
        if self._price_files.has_changed():
            self._reread_prices()
        self._take_messages()
        for name, document, sender in self._commands.take_all():
            try:
                payload = json.dumps(document).encode()
                self._handle(decode_command(controller.site, name, payload, self._clock(), sender))
            except BadCommand as problem:
                self._publisher.refuse(name, document["id"], str(problem))
        controller.set_trouble("broker_failed", self.broker.trouble)
        controller.set_trouble("opcua_failed", self.opcua.trouble if self.opcua else None)
        controller.is_connected = self.broker.link.connected or not self.broker.is_wanted
        controller.set_trouble("webhook_failed", self._webhook.trouble)
        self._recalibrator.tick()
        controller.tick()
        self._what_ifs.tick()
        self._accountant.tick()
        self.broker.speak(self._clock())
        if self.opcua is not None:
            self.opcua.speak(self._clock())
            if not self.opcua.link.connected:
                failure = "there is no session with the OPC UA server"
                controller.health = controller.health.with_failure(failure)
        self._publisher.step()
        self._snapshot = take_snapshot(
            controller, self._clock(), self._link_facts(), self._recalibrator.latest
        )

    def reload(self) -> None:
        """Read the site again. If anything is wrong with it, the old one carries on."""
        old, controller = self.controller.site, self.controller
        try:
            _require_pumps(site := load_site(old.path))
            if (site.state_dir, site.service.http) != (old.state_dir, old.service.http):
                raise InputError(f"{site.path}: state_dir and http change only with a restart.")
            tokens, broker = (http_token_of(site), named_tokens_of(site)), self.broker
            webhook_of(site)
            if (broker_terms(site), site.sensors) != broker.terms:
                broker = BrokerConnection(site, self._client_id)
            opcua = open_opcua(site, self.opcua)
            influx = self._open_influx(site)
        except InputError as error:
            controller.events.add("reload_failed", f"The site was not reloaded: {error}")
            controller.set_trouble(
                "reload_failed", "the site file is faulty, so the one before it still applies"
            )
            return
        if broker is not self.broker:
            self.broker.close(says_offline=site.topic_prefix != old.topic_prefix)
            self._take_last_readings()
            broker.start()
        if self._influx is not None:
            self._influx.close()
        self.broker, self._influx, broker.decoder.site = broker, influx, site
        self._change_opcua(opcua, site)
        self.http.set_tokens(*tokens)
        self._webhook.change_site(site)
        self._attach_publishers()
        self._models.change_source(site)
        controller.change_site(self._models.site)
        self._recalibrator.note_reload()
        self._price_files = FileWatch(site.price_files)
        controller.set_trouble("prices_failed", None)
        self.controller.announce_again()
        controller.set_trouble("reload_failed", None)
        controller.events.add("reloaded", "The site was reloaded.")

    def close(self) -> None:
        with self._opened:
            self.broker.close()
            if self.opcua is not None:
                self.opcua.close()
            self._take_last_readings()
            self.controller.send_readings()
            self._writer.flush()

    def _change_opcua(self, opcua: OpcUaConnection | None, site: Site) -> None:
        old, self.opcua = self.opcua, opcua
        if old is not None and old is opcua:
            old.begin_again(site)
            return
        if old is not None:
            old.close()
        if opcua is not None:
            opcua.start()

    def _take_messages(self) -> None:
        from_nodes = self.opcua.receive(self._clock()) if self.opcua else []
        for topic, decoded in [*self.broker.receive(self._clock()), *from_nodes]:
            for note in decoded.notes:
                log.warning("%s", note)
            for problem in decoded.problems:
                self.controller.counts.note_malformed(topic, str(problem), self._clock())
                if isinstance(problem, BadCommand):
                    self._publisher.refuse(problem.name, problem.id, str(problem))
            for given in decoded.inputs:
                self._handle(given)

    def _take_last_readings(self) -> None:
        """From a closed connection. They were acknowledged, so the broker will not send them again."""
        for _, decoded in self.broker.receive(self._clock()):
            for given in decoded.inputs:
                if isinstance(given, Reading):
                    self._handle(given)

    def _reread_prices(self) -> None:
        old, controller = self._models.source, self.controller
        try:
            site = with_fresh_prices(old)
            if doubt := controller.state.prices.file_doubt(site, self._clock()):
                raise InputError(doubt)
        except InputError as error:
            controller.events.add("prices_failed", f"The prices were not read again: {error}")
            controller.set_trouble(
                "prices_failed", "a price file is faulty, so what it held before still applies"
            )
            return
        controller.set_trouble("prices_failed", None)
        if site.price_files != old.price_files:
            self._price_files = FileWatch(site.price_files)
        if site.digest != old.digest:
            self._models.change_prices(site)
            self.broker.decoder.site = site
            self.controller.change_site(self._models.site, Cause.PRICES)

    def _handle(self, given: Input) -> None:
        if isinstance(given, Command):
            times, now = self._command_times, time.monotonic()
            if len(times) == MAX_COMMANDS_PER_MINUTE and now - times[0] < 60:
                problem = f"over the limit of {MAX_COMMANDS_PER_MINUTE} commands a minute"
                self._publisher.refuse(given.name, given.id, problem)
                return
            times.append(now)
        if isinstance(given, CalibrateCommand | RollbackCommand):
            self.controller.desk.note(given, self._clock())
            self._recalibrator.handle(given)
            return
        if isinstance(given, WhatIfCommand):
            self._what_ifs.handle(given)
            return
        if isinstance(given, Reading):
            self._recalibrator.note(given)
        self.controller.handle(given)

    def _watch_clock(self) -> None:
        before_s, self._clock_skew_s = (
            self._clock_skew_s,
            self._clock().timestamp() - time.monotonic(),
        )
        if self._is_real_time and abs(jump_s := self._clock_skew_s - before_s) > _CLOCK_JUMP_S:
            self.controller.note_clock_jump(jump_s)
            self.broker.decoder.lose_track()
            if self.opcua is not None:
                self.opcua.begin_again(self._models.source)

    def _open_influx(self, site: Site) -> InfluxPublisher | None:
        if site.influxdb is None or (influx := influx_of(site)) is None:
            return None
        return InfluxPublisher(
            influx, site.name, self._store, site.influxdb.outbox_points, self._clock
        )

    def _attach_publishers(self) -> None:
        self._publisher.members = [
            *self.broker.publishers,
            *([self.opcua.publisher] if self.opcua else []),
            self._commands,
            self._webhook,
            *filter(None, [self._influx]),
        ]

    def _close_links(self) -> None:
        self.broker.close()
        if self.opcua is not None:
            self.opcua.close()
        if self._influx is not None:
            self._influx.close()

    def _link_facts(self) -> Json:
        facts: Json = {
            "calibrating": self._recalibrator.is_busy,
            "dropped_messages": self.broker.inbox.dropped,
        }
        if self.broker.is_wanted:
            facts["broker_connected"] = self.broker.link.connected
        if self.opcua is not None:
            facts["opcua_connected"] = self.opcua.link.connected
        if self._influx is not None:
            facts["influxdb"] = self._influx.problem or "ok"
            facts["influxdb_outbox_points"] = self._store.outbox_points
            facts["influxdb_dropped_points"] = self._influx.dropped_points
        return facts


def _require_pumps(site: Site) -> None:
    if not site.scheduled_links:
        raise InputError(
            f"{site.path}: there is no pump to schedule. Set scheduled = true for one."
        )
