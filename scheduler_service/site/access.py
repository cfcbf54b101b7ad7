"""Addresses, certificates and secrets, read only by the process that connects."""

import os
import ssl
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from connectors.errors import InputError
from connectors.mqtt import Broker
from connectors.opcua.terms import Server
from connectors.text import read_bytes, read_text
from scheduler_service.site.model import Site

if TYPE_CHECKING:
    from connectors.influx import Influx

_MAX_SECRET_BYTES = 2**20
_SHORTEST_TOKEN = 16


def broker_of(site: Site) -> Broker:
    mqtt, tls = site.mqtt, None
    if mqtt.tls or mqtt.ca_file or mqtt.cert_file:
        try:
            tls = ssl.create_default_context(cafile=_path(site, mqtt.ca_file))
            if (certificate := _path(site, mqtt.cert_file)) is not None:
                tls.load_cert_chain(certificate, _path(site, mqtt.key_file), password="")
        except OSError as error:
            raise InputError(
                f"{site.path}: mqtt: ca_file, cert_file or key_file cannot be loaded ({error}). "
                "Give PEM files, with a key that has no passphrase."
            ) from None
    password = _secret(site, "mqtt.password", mqtt.password_env, mqtt.password_file)
    if password is not None and mqtt.username is None:
        raise InputError(f"{site.path}: mqtt: there is a password but no username. Add it.")
    return Broker(mqtt.host, mqtt.port or (8883 if tls else 1883), mqtt.username, password, tls)


def opcua_server_of(site: Site) -> Server:
    """Call this before importing what needs asyncua."""
    if (given := site.opcua) is None:
        raise InputError(f"{site.path}: names no OPC UA server. Add [opcua].")
    if find_spec("asyncua") is None:
        raise InputError(
            f"{site.path}: [opcua] needs the package asyncua, which is optional. "
            "Install it with: pip install 'pump-scheduler[opcua]'"
        )
    from connectors.opcua.certificates import read_identity

    identity = None
    if given.security != "none":
        names = (given.server_cert_file, given.cert_file, given.key_file)
        contents = [read_bytes(path) for name in names if (path := _path(site, name))]
        try:
            identity = read_identity(*contents)
        except ValueError as error:
            raise site.settings.error(("opcua", error.args[0]), error.args[-1]) from None
    username = given.username or _secret(site, "opcua.username", given.username_env, None)
    password = _secret(site, "opcua.password", given.password_env, given.password_file)
    return Server(given.url, given.security, identity, username, password)


def influx_of(site: Site) -> "Influx | None":
    if (given := site.influxdb) is None:
        return None
    from connectors.influx import Influx  # slow to import, and most commands never need it

    secret = _secret(site, "influxdb.password", given.password_env, given.password_file)
    secret = secret or _secret(site, "influxdb.token", given.token_env, given.token_file)
    return Influx(given.url, given.database, given.username, secret, _path(site, given.ca_file))


def http_token_of(site: Site) -> str | None:
    return _token(site, "service.token", site.service.token_env, site.service.token_file)


def named_tokens_of(site: Site) -> dict[str, str]:
    """Each holder's token."""
    tokens: dict[str, str] = {}
    for name, given in site.service.tokens.items():
        key = f"service.tokens.{name}."
        if (token := _token(site, key, given.env, given.file)) is None:
            raise InputError(f"{site.path}: {key}env or {key}file is missing. Give one.")
        if token in (http_token_of(site), *tokens.values()):
            raise InputError(f"{site.path}: {name} has another's token. Give each their own.")
        tokens[name] = token
    return tokens


def webhook_of(site: Site) -> str | None:
    """Its address is a secret, as most pagers put their key in it."""
    url = _secret(site, "service.webhook", site.service.webhook_env, site.service.webhook_file)
    if url is not None and not url.startswith(("http://", "https://")):
        raise InputError(
            f"{site.path}: the webhook's address should begin with https:// or http://."
        )
    return url


def _token(site: Site, key: str, variable: str | None, file: str | None) -> str | None:
    token = _secret(site, key, variable, file)
    if token is not None and not (len(token) >= _SHORTEST_TOKEN and token.isascii()):
        raise InputError(
            f"{site.path}: the HTTP token needs {_SHORTEST_TOKEN} or more ASCII characters."
        )
    return token


def broker_terms(site: Site) -> object:
    """Equal for as long as a connection to the broker need not be made anew."""
    files = (
        _path(site, name) for name in (site.mqtt.ca_file, site.mqtt.cert_file, site.mqtt.key_file)
    )
    contents = [path.read_bytes() for path in files if path is not None and path.is_file()]
    mqtt = site.mqtt if site.has_broker else None
    return mqtt, site.topic_prefix, broker_of(site).password, contents, site.sparkplug


def _path(site: Site, name: str | None) -> Path | None:
    """Variables are expanded, so that systemd's $CREDENTIALS_DIRECTORY can be named."""
    return None if name is None else site.path.parent / os.path.expandvars(name)


def _secret(site: Site, key: str, variable: str | None, file: str | None) -> str | None:
    if (path := _path(site, file)) is not None:
        secret = read_text(path, _MAX_SECRET_BYTES).strip("\n")
    elif variable is not None:
        secret = os.environ.get(variable, "")
    else:
        return None
    # Neither the name nor the value is shown: people do put the secret itself in such a key.
    if not secret or not secret.isprintable():
        where = "file should hold one line" if file else "env names a variable that is not set"
        joint = "" if key.endswith(".") else "_"
        raise InputError(f"{site.path}: {key}{joint}{where}. Put the secret there.")
    return secret
