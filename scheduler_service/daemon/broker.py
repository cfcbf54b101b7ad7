"""The daemon's connections to the broker, and the watch kept on them."""

import time
from datetime import datetime

from connectors.errors import list_some
from connectors.mqtt import Message, MqttLink
from connectors.sparkplug.edge import EdgeNode
from scheduler_service.daemon.control.reporting.publisher import Publisher
from scheduler_service.daemon.ingest.decoder import Decoded, MessageDecoder
from scheduler_service.daemon.ingest.inbox import Inbox
from scheduler_service.daemon.publish.mqtt import MqttPublisher, last_will
from scheduler_service.daemon.publish.sparkplug import SparkplugPublisher
from scheduler_service.site.access import broker_of, broker_terms
from scheduler_service.site.model import Site

HEARTBEAT_EVERY_S = 20.0
_BEATS_MISSED = 3
_SILENCE_EVERY_S = 0.5


def subscriptions(site: Site) -> list[str]:
    """Every filter that the daemon subscribes to."""
    return [*MessageDecoder(site).topics, _heartbeat_topic(site)]


def _heartbeat_topic(site: Site) -> str:
    return f"{site.topic_prefix}/heartbeat"


class BrokerConnection:
    def __init__(self, site: Site, client_id: str) -> None:
        """Nothing connects until `start`, and never on a site with no broker. Raises InputError."""
        self.is_wanted = site.has_broker
        self.broker, prefix = broker_of(site), site.topic_prefix
        self.decoder, self.inbox = MessageDecoder(site), Inbox()
        self.terms = broker_terms(site), site.sensors
        self._heartbeat_topic = _heartbeat_topic(site)
        self.link = MqttLink(
            self.broker,
            client_id,
            subscriptions(site),
            on_message=self.inbox.put,
            on_connect=self._note_connection,
            make_will=self._before_connecting,
        )
        self._will = last_will(prefix)
        self._mqtt = MqttPublisher(self.link, prefix)
        self.publishers: list[Publisher] = [self._mqtt] if self.is_wanted else []
        self._links = [self.link] if self.is_wanted else []
        if site.sparkplug is not None:
            node = EdgeNode(
                self.broker, f"{client_id}-sp"[-23:], site.sparkplug.group, site.sparkplug.node
            )
            self.publishers.append(SparkplugPublisher(node))
            self._links.append(node.link)
        self._is_new_connection = False
        self._beaten_at = self._silence_at = 0.0
        self._unanswered_beats, self._has_echoed = 0, False

    def start(self) -> None:
        for link in self._links:
            link.start()

    def close(self, says_offline: bool = True) -> None:
        for link in self._links:
            link.close(send_will=says_offline or link is not self.link)

    def receive(self, now: datetime) -> list[tuple[str, Decoded]]:
        """All that has arrived, by topic."""
        all_decoded = []
        for message in self.inbox.take_all():
            if message is None:
                self.decoder.lose_track()
            elif message.topic == self._heartbeat_topic:
                self._unanswered_beats, self._has_echoed = 0, True
            else:
                all_decoded.append((message.topic, self.decoder.receive(message, now)))
        if self.link.connected and time.monotonic() - self._silence_at > _SILENCE_EVERY_S:
            self._silence_at = time.monotonic()
            all_decoded.append(("a Sparkplug topic", self.decoder.silence(now)))
        return all_decoded

    def speak(self, now: datetime) -> None:
        """After the controller's tick, so that what is republished is up to date."""
        if not self.link.connected:
            return
        if self._is_new_connection:
            self._is_new_connection, self._unanswered_beats, self._has_echoed = False, 0, False
            self._mqtt.republish()
        for request in self.decoder.rebirth_requests(now):
            self.link.publish(request.topic, request.payload, qos=0)
        if time.monotonic() - self._beaten_at > HEARTBEAT_EVERY_S:
            # A connection can look sound while nothing passes through it any more.
            if self._unanswered_beats >= _BEATS_MISSED and self._has_echoed:
                self.link.reconnect()
            self._beaten_at, self._unanswered_beats = time.monotonic(), self._unanswered_beats + 1
            self.link.publish(self._heartbeat_topic, str(int(now.timestamp())))

    @property
    def trouble(self) -> str | None:
        if problem := next((link.problem for link in self._links if link.has_failed), None):
            return f"the broker at {self.broker} {problem}"
        if denied := sorted(topic for link in self._links for topic in link.denied_topics):
            return f"the broker denies access to {list_some(denied)}; check its ACL"
        if large := sorted(topic for link in self._links for topic in link.oversized_topics):
            return f"{list_some(large)} is too large for the broker; raise its packet size limit"
        if self._unanswered_beats > _BEATS_MISSED:
            return f"the broker does not return {self._heartbeat_topic}; check its ACL"
        return None

    def _before_connecting(self) -> Message:
        self.inbox.put(None)  # ahead of the retained messages that the new connection brings
        return self._will

    def _note_connection(self) -> None:
        self._is_new_connection = True
