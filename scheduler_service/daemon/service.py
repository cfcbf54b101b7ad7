"""The daemon: the controller, wired to a broker and driven by one loop."""

import logging
import queue
import secrets
import threading
import time
from collections import deque
from contextlib import ExitStack
from datetime import UTC, datetime

from connectors.mqtt import Broker, Message, MqttLink
from scheduler_service.daemon import native
from scheduler_service.daemon.controller import Clock, Controller
from scheduler_service.daemon.inputs import BadCommand, Command, PlanCommand
from scheduler_service.daemon.jobs import ProcessPlanner
from scheduler_service.daemon.mqtt_outlet import MqttOutlet, last_will
from scheduler_service.daemon.store import Store
from scheduler_service.planning.planner import Effort
from scheduler_service.site.model import Site

log = logging.getLogger(__name__)

MAX_COMMANDS_PER_MINUTE = 30
_TICK_S = 0.1
_MOST_WAITING_MESSAGES = 100_000


def system_clock() -> datetime:
    return datetime.now(UTC)


class Service:
    def __init__(
        self,
        site: Site,
        effort: Effort,
        worker_count: int | None = None,
        clock: Clock = system_clock,
    ) -> None:
        self._clock, self._prefix = clock, site.topic_prefix
        self._inbox: queue.Queue[tuple[Message, datetime]] = queue.Queue(_MOST_WAITING_MESSAGES)
        self._reconnected = threading.Event()
        self._command_times: deque[float] = deque(maxlen=MAX_COMMANDS_PER_MINUTE)
        with ExitStack() as opened:
            store = Store(site.state_dir)
            opened.callback(store.close)
            planner = ProcessPlanner(worker_count)
            opened.callback(planner.cancel)
            # The same id after a restart makes the broker send the old last will first, not later.
            client_id = store.fact("client_id", f"pump-sched-{secrets.token_hex(6)}")
            self.link = MqttLink(
                Broker(site.mqtt.host, site.mqtt.port),
                client_id,
                [f"{self._prefix}/in/#", f"{self._prefix}/cmd/#"],
                on_message=lambda message: self._inbox.put((message, clock()), timeout=10),
                on_connect=self._reconnected.set,
                will=last_will(self._prefix),
            )
            opened.callback(self.link.close)
            self._outlet = MqttOutlet(self.link, self._prefix)
            self.controller = Controller(site, store, planner, [self._outlet], clock, effort)
            self.controller.journal.remember(client_id=client_id)
            self.link.start()
            self._opened = opened.pop_all()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self.step()

    def step(self, wait_s: float = _TICK_S) -> None:
        """Take in messages for a moment, then act on them."""
        deadline = time.monotonic() + wait_s
        while (left_s := deadline - time.monotonic()) > 0:
            try:
                self._receive(*self._inbox.get(timeout=left_s))
            except queue.Empty:
                break
        self.controller.tick()
        if self._reconnected.is_set():
            self._reconnected.clear()
            self._outlet.republish()

    def close(self) -> None:
        controller = self.controller
        controller.journal.flush(None, controller.site.service.keep_history_s, at_once=True)
        self._opened.close()

    def _receive(self, message: Message, arrived: datetime) -> None:
        controller = self.controller
        if not message.topic.startswith((f"{self._prefix}/in/", f"{self._prefix}/cmd/")):
            return
        try:
            route = message.topic.removeprefix(f"{self._prefix}/")
            given = native.decode(controller.site, route, message, arrived)
            if isinstance(given, Command):
                self._limit_rate(given)
        except ValueError as error:
            controller.journal.malformed(message.topic, str(error))
            if isinstance(error, BadCommand):
                controller.journal.refuse(error.name, error.id, str(error))
            return
        if given is not None:
            controller.handle(given)

    def _limit_rate(self, command: Command) -> None:
        times, now = self._command_times, time.monotonic()
        if len(times) == MAX_COMMANDS_PER_MINUTE and now - times[0] < 60:
            name = "plan" if isinstance(command, PlanCommand) else "outage"
            problem = f"over the limit of {MAX_COMMANDS_PER_MINUTE} commands a minute"
            raise BadCommand(name, command.id, problem)
        times.append(now)
