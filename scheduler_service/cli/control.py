"""`status`, `replan`, `outage` and `rollback`: talk to the running daemon."""

import json
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from connectors.errors import sentence
from connectors.times import (
    format_duration,
    format_utc,
    parse_duration_s,
)
from scheduler_service.cli import daemon_calls as daemon
from scheduler_service.cli import options
from scheduler_service.cli.terminal import show
from scheduler_service.cli.time_flags import outage_times, start_to_cancel
from scheduler_service.daemon.control.reporting.site_time import show_outage_span, show_time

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

    site = daemon.load(site_path)
    answer = daemon.call(site, "/api/plan" if show_plan else "/api/status")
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
    result = daemon.wait_for(site_path, "/api/replan", "No new plan")
    state = "awaits approval" if result.get("awaiting_approval") else "is in force"
    print(f"Plan {result['sequence']} {state}, and costs {result['cost']:,.2f}.")


def outage(
    site_path: options.SitePath,
    link: Annotated[str, typer.Argument(metavar="PUMP", help="Or a scheduled valve.")],
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="An ISO date and time, HH:MM or now. Default: now."),
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Likewise. Default: until cleared.")
    ] = None,
    duration: Annotated[str | None, typer.Option(metavar="LENGTH", help="Such as 4h.")] = None,
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="Shown with it.")] = None,
    clear: Annotated[
        bool,
        typer.Option("--clear", help="Return it to service; with --start, cancel that outage."),
    ] = False,
    state: Annotated[
        str | None,
        typer.Option(
            "--state",
            metavar="STATE",
            help="How a valve stays: open, closed or a setting. Default: as last known.",
        ),
    ] = None,
) -> None:
    """Take a pump or valve out of service in the running daemon, or put it back."""
    site = daemon.load(site_path)
    noun = daemon.noun_of(site, link)
    body: dict[str, Any] = {noun: link, "duration": duration, "clear": clear, "reason": reason}
    body |= {} if state is None else {"state": state}
    now = datetime.now(UTC)
    first, last = outage_times(start, end, duration, site.zone, now)
    if clear and start:
        booked = (
            daemon.call(site, "/api/status").get(f"{noun}s", {}).get(link, {}).get("outages", [])
        )
        starts = (datetime.fromisoformat(each["start"]) for each in booked)
        first = start_to_cancel(start, starts, site.zone, now)
    body |= {"start": first and format_utc(first), "end": last and format_utc(last)}
    result = daemon.carry_out(site, "/api/outage", body)
    if duration and not last:
        last = (first or now) + timedelta(seconds=parse_duration_s(duration))
    times = {"from": first, "until": last}
    span = "".join(f" {word} {show_time(site, time)}" for word, time in times.items() if time)
    news = "is back in service" if clear else f"has its outage{span}"
    news = f"no longer has its outage{span}" if clear and start else news
    if noun == "valve" and not clear:
        news += f", and stays {_valve_state(result['outages'][-1]['state'])}"
    print(f"{noun.title()} {link} {news}. A new plan is on its way.")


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
    result = daemon.carry_out(daemon.load(site_path), "/api/rollback", {"version": version})
    print(f"{result['verdict']} A new plan is on its way.")


def calibrate_in_daemon(site_path: Path) -> None:
    result = daemon.wait_for(site_path, "/api/calibrate", "No calibration")
    print(result["verdict"])


def _status_lines(site: "Site", status: dict[str, Any]) -> list[str]:
    lines = [f"{site.name}: {status['state']}" + (" (shadow mode)" if status.get("shadow") else "")]
    lines += [f"  - {reason}" for reason in status["reasons"]]
    if status.get("plan_sequence"):
        until = show_time(site, datetime.fromisoformat(status["plan_expires_at"]))
        lines.append(f"Plan {status['plan_sequence']}, until {until}")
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
        speeds = {"advised": pump.get("advised_speed"), "measured": pump.get("measured_speed")}
        lines += [f"  {how} speed {speed:.0%}" for how, speed in speeds.items() if speed]
        lines += [_outage_line(site, each) for each in pump["outages"]]
    for name, valve in status.get("valves", {}).items():
        lines.append(
            f"Valve {name}: advice {_valve_state(valve['advised'])}, "
            f"telemetry {_valve_state(valve['measured'])}, "
            f"switches in 24 h: {valve['switches_in_24h']}"
        )
        lines += [_outage_line(site, each) for each in valve["outages"]]
    for name, source in status.get("sources", {}).items():
        lines.append(
            f"Source {name}: {source['today_m3']:,.0f} m³ today, "
            f"{source['this_year_m3']:,.0f} m³ this licence year"
        )
    lines += override_lines(status.get("overrides", []))
    if "influxdb" in status:
        lines.append(
            f"InfluxDB: {status['influxdb']}, {status['influxdb_outbox_points']} points waiting"
        )
    return lines


def override_lines(overrides: list[dict[str, Any]]) -> list[str]:
    lines = []
    for each in overrides:
        why = f": {each['reason']}" if each["reason"] else ""
        lines.append(f"Override {each['number']}: {each['text']} By {each['who']}{why}")
        lines += [f"  ! {sentence(each['overruled'])}"] if each["overruled"] else []
    return lines


def _outage_line(site: "Site", outage: dict[str, Any]) -> str:
    stays = f", {_valve_state(outage['state'])}" if "state" in outage else ""
    why = f": {outage['reason']}" if outage.get("reason") else ""
    start, end = (datetime.fromisoformat(outage[key]) for key in ("start", "end"))
    return f"  out {show_outage_span(site, start, end)}{stays}{why}"


def _valve_state(state: str | float | None) -> str:
    return "none" if state is None else state if isinstance(state, str) else f"at {state:g}"
