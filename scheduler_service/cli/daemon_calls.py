"""Send a command to the running daemon, and turn its refusal into a message."""

import getpass
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from connectors.errors import InputError
from scheduler_service.cli import options

if TYPE_CHECKING:
    from scheduler_service.site.model import Site


def carry_out(site: "Site", path: str, body: dict[str, Any], timeout_s: float = 15) -> Any:
    """A command that takes effect at once, so that a refusal means bad input."""
    answer = call(site, path, body, timeout_s)
    if not answer.get("ok"):
        raise InputError(f"The daemon refused: {answer.get('error') or answer.get('detail')}")
    return _result(answer)


def wait_for(site_path: Path, path: str, failure: str) -> Any:
    """A command that starts a search, which may end with no result."""
    answer = call(load(site_path), f"{path}?wait=true", {}, timeout_s=3700)
    if not answer.get("ok"):
        print(f"{failure}: {answer.get('error') or answer.get('detail')}", file=sys.stderr)
        raise typer.Exit(options.NO_VALID_RESULT)
    return _result(answer)


def _result(answer: dict[str, Any]) -> Any:
    if answer["result"] == "accepted":
        print(
            "The daemon has taken the command, but not finished it. See `status`.", file=sys.stderr
        )
        raise typer.Exit(1)
    return answer["result"]


def load(site_path: Path) -> "Site":
    """The daemon carries on with its old prices when a file goes bad, and must stay in reach."""
    from scheduler_service.site.load import load_site, load_site_without_prices

    try:
        return load_site(site_path)
    except InputError as error:
        site = load_site_without_prices(site_path)
        print(f"warning: {error}", file=sys.stderr)
        return site


def call(site: "Site", path: str, body: dict[str, Any] | None = None, timeout_s: float = 15) -> Any:
    from scheduler_service.daemon.http import client

    try:
        signed = None if body is None else body | {"by": _user()}
        return client.call(site, path, signed, timeout_s)
    except client.NotRunning:
        print(
            f"No daemon answers for {site.path}. Start it with `pump-scheduler run`.",
            file=sys.stderr,
        )
        raise typer.Exit(1) from None


def noun_of(site: "Site", link: str) -> str:
    return "valve" if link in site.network.links and link not in site.pumps else "pump"


def _user() -> str | None:
    try:
        return getpass.getuser()
    except (OSError, KeyError, ImportError):  # a nameless account, in a container or on Windows
        return None
