"""The link against real Mosquitto, for each of paho's known traps."""

import ssl
import subprocess
import threading

import pytest
from paho.mqtt import client as paho

from connectors.embedded_broker import embedded_broker
from connectors.mqtt import Broker, Message, MqttLink, matches
from connectors.topics import topic_level
from tests.support.servers import Mosquitto, eventually, require_binary


@pytest.fixture
def link_to(cleanup):
    def link_to(broker, **options):
        link = MqttLink(broker, **options)
        cleanup.callback(link.close)
        link.start()
        eventually(lambda: link.connected, "the link")
        return link

    return link_to


def test_a_failing_handler_does_not_end_delivery(mosquitto, link_to):
    seen = []

    def handle(message):
        seen.append(message.payload)
        raise RuntimeError

    link = link_to(Broker("127.0.0.1", mosquitto.port), topics=["t"], on_message=handle)
    link.publish("t", "1")
    link.publish("t", "2")
    assert eventually(lambda: len(seen) == 2 and seen, "both") == [b"1", b"2"]


def test_subscriptions_return_and_nothing_is_sent_late(mosquitto, link_to):
    seen = []
    link = link_to(Broker("127.0.0.1", mosquitto.port), topics=["t"], on_message=seen.append)
    mosquitto.kill()
    link.publish("t", "in flight as it died", retain=True)
    eventually(lambda: not link.connected, "the loss")
    assert not link.publish("t", "while offline", retain=True)
    mosquitto.start()
    eventually(lambda: link.connected, "the return")
    link.publish("t", "new")
    assert eventually(lambda: seen, "a message") == [Message("t", b"new")]


def test_the_brokers_own_limits_are_kept(tmp_path, cleanup, link_to):
    strict = Mosquitto(
        tmp_path, "allow_anonymous true\nmax_packet_size 500\nmax_inflight_messages 3"
    )
    cleanup.callback(strict.stop)
    seen, connections = [], []
    link = link_to(
        Broker("127.0.0.1", strict.start().port),
        topics=["t"],
        on_message=lambda message: seen.append(message.payload),
        on_connect=lambda: connections.append(1),
    )
    link.publish("t", "old", retain=True)
    link.publish("t", "x" * 500, retain=True)
    assert link.oversized_topics == {"t"}
    link.publish("t", "x" * 489)
    assert eventually(lambda: len(seen) == 3 and seen, "all") == [b"old", b"", b"x" * 489]
    assert (link.oversized_topics, connections, link._client.max_inflight_messages) == (
        set(),
        [1],
        3,
    )


def test_no_subscribe_holds_more_than_eight_filters(mosquitto, link_to, monkeypatch):
    sizes, seen, subscribe = [], [], paho.Client.subscribe
    monkeypatch.setattr(
        paho.Client, "subscribe", lambda c, asked: sizes.append(len(asked)) or subscribe(c, asked)
    )
    topics = [f"t/{number}" for number in range(19)]
    link = link_to(Broker("127.0.0.1", mosquitto.port), topics=topics, on_message=seen.append)
    for topic in topics:
        link.publish(topic, "1")
    eventually(lambda: len(seen) == len(topics), "every topic", 20)
    assert sizes == [8, 8, 3]


def test_a_broker_that_hangs_up_on_a_subscription_is_not_in_order(tmp_path, cleanup):
    strict = Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 200")
    cleanup.callback(strict.stop)
    broker = Broker("127.0.0.1", strict.start().port)
    assert MqttLink(broker, topics=["short"]).try_once() is None
    assert "not a subscription to long" in MqttLink(broker, topics=["long" * 60]).try_once()


def test_a_stall_longer_than_the_brokers_queue_loses_nothing(mosquitto, link_to, connect):
    seen, resume = [], threading.Event()

    def handle(message):
        resume.wait(60)
        seen.append(message.payload)

    link = link_to(Broker("127.0.0.1", mosquitto.port), topics=["t"], on_message=handle)
    sender = connect(mosquitto, listen=["nothing"]).client
    sent = [sender.publish("t", str(number), 1) for number in range(1500)]
    sent[-1].wait_for_publish(30)
    resume.set()
    eventually(lambda: len(seen) >= 1000, "the backlog")
    link.publish("t", "end")
    eventually(lambda: seen[-1] == b"end", "the end")
    assert len(seen) - 1 == 1500


def test_a_broker_without_mqtt_5_is_reached_with_3_1_1(link_to):
    seen = []
    with embedded_broker() as (host, port):
        link = link_to(Broker(host, port), client_id="x", topics=["t"], on_message=seen.append)
        link.publish("t", "1")
        assert eventually(lambda: seen, "a message")[0].payload == b"1"
        link.close()


def test_tls_checks_the_brokers_name_and_offers_a_client_certificate(tmp_path, cleanup):
    certificate, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    more = ["-addext", "subjectAltName=DNS:localhost", "-keyout", key, "-out", certificate]
    subprocess.run(
        [require_binary("openssl"), *request.split(), *more], check=True, capture_output=True
    )
    settings = (
        f"cafile {certificate}\ncertfile {certificate}\nkeyfile {key}\nrequire_certificate true"
    )
    broker = Mosquitto(tmp_path, f"allow_anonymous true\n{settings}")
    cleanup.callback(broker.stop)
    broker.start()
    anonymous, known = (ssl.create_default_context(cafile=certificate) for _ in range(2))
    known.load_cert_chain(certificate, key)

    def problem(host, tls):
        return MqttLink(Broker(host, broker.port, tls=tls)).try_once()

    assert problem("localhost", known) is None
    assert "mismatch" in problem("127.0.0.1", known)
    assert "certificate that fails" in problem("localhost", ssl.create_default_context())
    assert problem("localhost", anonymous) is not None
    assert problem("localhost", None) is not None


def test_ids_cannot_become_wildcards_and_dollar_topics_can_be_mapped():
    assert topic_level("a/b+#%") == "a%2Fb%2B%23%25"
    assert matches("$aws/+/x", "$aws/a/x")
    assert not matches("#", "$aws/a/x")
