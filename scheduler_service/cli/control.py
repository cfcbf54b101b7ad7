"""`status`, `replan`, `outage` and `rollback`: talk to the running daemon."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from connectors.errors import InputError
from connectors.times import format_duration, format_utc, parse_timestamp
from scheduler_service.cli import options
from scheduler_service.cli.terminal import show

if TYPE_CHECKING:
    from scheduler_service.site.model import Site

_STATES = {True: "on", False: "off", None: "none"}


def status(
    site_path: options.SitePath,
    show_plan: Annotated[bool, typer.Option("--plan", help="Show the plan in force.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the daemon's own JSON.")] = False,
) -> None:
    """Show how the running daemon is doing."""
    from scheduler_service.cli.timeline import print_plan
    from scheduler_service.planning.plan import Plan

    site = _load(site_path)
    answer = _call(site, "/api/plan" if show_plan else "/api/status")
    if "detail" in answer:
        print(answer["detail"], file=sys.stderr)
        raise typer.Exit(options.NO_VALID_RESULT)
    if as_json:
        print(json.dumps(answer, indent=2))
    elif show_plan:
        print_plan(Plan.model_validate(answer), site, sys.stdout)
    else:
        show(_status_lines(site, answer))


def replan(site_path: options.SitePath) -> None:
    """Ask the running daemon for a new plan, and wait for it."""
    result = _wait_for(site_path, "/api/replan", "No new plan")
    print(f"Plan {result['sequence']} is in force, and costs {result['cost']:,.2f}.")


def outage(
    site_path: options.SitePath,
    pump: Annotated[str, typer.Argument(metavar="PUMP")],
    start: Annotated[str | None, typer.Option(metavar="TIME", help="Default: now.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Default: until cleared.")] = None,
    duration: Annotated[str | None, typer.Option(metavar="LENGTH", help="Such as 4h.")] = None,
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="Shown with it.")] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Return the pump to service.")] = False,
) -> None:
    """Take a pump out of service in the running daemon, or put it back."""
    site = _load(site_path)
    body: dict[str, Any] = {"pump": pump, "duration": duration, "clear": clear, "reason": reason}
    for key, text in (("start", start), ("end", end)):
        try:
            body[key] = text and format_utc(parse_timestamp(text, site.zone))
        except ValueError as error:
            raise InputError(f"--{key}: {error}.") from None
    _carry_out(site, "/api/outage", body)
    print(
        f"Pump {pump} {'is back in service' if clear else 'has its outage'}. A new plan is on its way."
    )


def rollback(
    site_path: options.SitePath,
    version: Annotated[
        int | None,
        typer.Argument(
            min=0, metavar="[VERSION]", help="0 is your own file. Default: the one before."
        ),
    ] = None,
) -> None:
    """Make the running daemon go back to an earlier version of the model."""
    result = _carry_out(_load(site_path), "/api/rollback", {"version": version})
    print(f"{result['verdict']} A new plan is on its way.")


def calibrate_in_daemon(site_path: Path) -> None:
    result = _wait_for(site_path, "/api/calibrate", "No calibration")
    print(result["verdict"])


def _carry_out(site: "Site", path: str, body: dict[str, Any]) -> Any:
    """A command that takes effect at once, so that a refusal means bad input."""
    answer = _call(site, path, body)
    if not answer.get("ok"):
        raise InputError(f"The daemon refused: {answer.get('error') or answer.get('detail')}")
    return _result(answer)


def _wait_for(site_path: Path, path: str, failure: str) -> Any:
    """A command that starts a search, which may end with no result."""
    answer = _call(_load(site_path), f"{path}?wait=true", {}, timeout_s=3700)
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


def _load(site_path: Path) -> "Site":
    from scheduler_service.site.load import load_site

    return load_site(site_path)


def _call(
    site: "Site", path: str, body: dict[str, Any] | None = None, timeout_s: float = 15
) -> Any:
    from scheduler_service.daemon.http.client import NotRunning, call

    try:
        return call(site, path, body, timeout_s)
    except NotRunning:
        print(
            f"No daemon answers for {site.path}. Start it with `pump-scheduler run`.",
            file=sys.stderr,
        )
        raise typer.Exit(1) from None


def _status_lines(site: "Site", status: dict[str, Any]) -> list[str]:
    lines = [f"{site.name}: {status['state']}" + (" (shadow mode)" if status.get("shadow") else "")]
    lines += [f"  - {reason}" for reason in status["reasons"]]
    if status.get("plan_sequence"):
        lines.append(f"Plan {status['plan_sequence']}, until {status['plan_expires_at']}")
    if status.get("model_version"):
        lines.append(f"Calibrated model, version {status['model_version']}")
    for name, tank in status.get("tanks", {}).items():
        level = (
            "unknown"
            if tank["level_m"] is None
            else site.network.units.show_length(tank["level_m"])
        )
        age = "" if tank["age_s"] is None else f", read {format_duration(tank['age_s'])} ago"
        lines.append(f"Tank {name}: {level}{age}")
    for name, pump in status.get("pumps", {}).items():
        lines.append(
            f"Pump {name}: advice {_STATES[pump['advised']]}, telemetry {_STATES[pump['measured']]}, "
            f"starts in 24 h: {pump['starts_in_24h']}"
        )
        for out in pump["outages"]:
            why = f": {out['reason']}" if out.get("reason") else ""
            lines.append(f"  out from {out['start']} to {out['end']}{why}")
    if "influxdb" in status:
        lines.append(
            f"InfluxDB: {status['influxdb']}, {status['influxdb_outbox_points']} points waiting"
        )
    return lines
