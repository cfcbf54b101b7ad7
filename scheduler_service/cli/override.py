"""`override`, `what-if`, `approve`, `acknowledge` and `log`: be in charge of the running daemon."""

import sys
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from connectors.errors import InputError
from connectors.times import format_utc
from scheduler_service.cli import daemon_calls as daemon
from scheduler_service.cli import options
from scheduler_service.cli.control import override_lines
from scheduler_service.cli.terminal import show
from scheduler_service.cli.time_flags import outage_times

if TYPE_CHECKING:
    from scheduler_service.site.model import Site


def _text(flag: str, metavar: str, help_text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help_text)


Force = Annotated[str | None, _text("--force", "ID=STATE", "Such as P1=off, or V2=open.")]
Level = Annotated[str | None, _text("--level", "TANK=LEVEL", "To reach by the end, like T1=3.5m.")]
AtMost = Annotated[bool, typer.Option("--at-most", help="Draw the tank down to that level.")]
Cap = Annotated[str | None, _text("--cap", "METER=KW", "For a meter, a station or site.")]
Suspend = Annotated[str | None, _text("--suspend", "PART", "A station, a control zone or site.")]
Start = Annotated[
    str | None, _text("--start", "TIME", "An ISO date and time, or HH:MM. Default: now.")
]
End = Annotated[str | None, _text("--end", "TIME", "Likewise.")]
Duration = Annotated[str | None, _text("--duration", "LENGTH", "Such as 4h.")]
Reason = Annotated[str | None, _text("--reason", "TEXT", "For the log.")]


def override(
    site_path: options.SitePath,
    force: Force = None,
    level: Level = None,
    at_most: AtMost = False,
    cap: Cap = None,
    suspend: Suspend = None,
    resume: Annotated[str | None, _text("--resume", "PART", "End its suspensions.")] = None,
    cancel: Annotated[int | None, typer.Option(metavar="NUMBER", help="End that override.")] = None,
    start: Start = None,
    end: End = None,
    duration: Duration = None,
    reason: Reason = None,
) -> None:
    """Overrule the running daemon until a time. Without options, list the overrides."""
    site = daemon.load(site_path)
    orders, times = (
        _orders(site, force, level, at_most, cap, suspend),
        _times(site, start, end, duration),
    )
    if len(orders) + (resume is not None) + (cancel is not None) > 1 or (times and not orders):
        raise InputError(
            "Give one of --force, --level, --cap and --suspend, with its times; or --resume or --cancel."
        )
    listed = daemon.call(site, "/api/status").get("overrides", [])
    orders = [order | times for order in orders] + [{"cancel": cancel}] * (cancel is not None)
    if resume is not None:
        orders = [
            {"cancel": o["number"]}
            for o in listed
            if (o["kind"], o["target"]) == ("suspend", resume)
        ]
        if not orders:
            raise InputError(f"The advice for {resume} is not suspended.")
    for order in orders:
        listed = daemon.carry_out(site, "/api/override", order | {"reason": reason})["overrides"]
    show(override_lines(listed) or ["There are no overrides."])


def what_if(
    site_path: options.SitePath,
    outage: Annotated[str | None, _text("--outage", "PUMP", "Or a scheduled valve.")] = None,
    demand: Annotated[float, typer.Option(metavar="FACTOR", help="1.1 is 10% more.")] = 1.0,
    force: Force = None,
    level: Level = None,
    at_most: AtMost = False,
    cap: Cap = None,
    suspend: Suspend = None,
    start: Start = None,
    end: End = None,
    duration: Duration = None,
) -> None:
    """Try a change against the running daemon's live state. Nothing is published."""
    from scheduler_service.cli.timeline import print_plan
    from scheduler_service.planning.plan import Plan

    site = daemon.load(site_path)
    times = _times(site, start, end, duration)
    body = {
        "outages": [{daemon.noun_of(site, outage): outage} | times] if outage else [],
        "overrides": [
            order | times for order in _orders(site, force, level, at_most, cap, suspend)
        ],
        "demand": demand,
    }
    result = daemon.carry_out(site, "/api/what-if", body, timeout_s=3700)
    present, trial = (Plan.model_validate(result[name]) for name in ("present", "trial"))
    print_plan(trial, site, sys.stdout)
    now, then = present.cost.total, trial.cost.total
    outcome = (
        f"With this it costs {then:,.2f} ({then - now:+,.2f})."
        if trial.feasible
        else "With this no plan was found that keeps every limit, so the costs do not compare."
    )
    print(f"As things stand the plan costs {now:,.2f}. {outcome}")
    if not trial.feasible:
        raise typer.Exit(options.NO_VALID_RESULT)


def approve(
    site_path: options.SitePath,
    sequence: Annotated[
        int | None,
        typer.Argument(metavar="[PLAN]", help="Its number. Without one, show the plan that waits."),
    ] = None,
    reject: Annotated[bool, typer.Option("--reject", help="Keep the plan in force.")] = False,
    reason: Reason = None,
) -> None:
    """Approve or reject the plan that waits in the running daemon."""
    site = daemon.load(site_path)
    if sequence is not None:
        daemon.carry_out(
            site, "/api/approve", {"sequence": sequence, "reject": reject, "reason": reason}
        )
        print(f"Plan {sequence} is {'rejected' if reject else 'in force'}.")
    elif waiting := daemon.call(site, "/api/status").get("awaiting_approval"):
        first = f"Plan {waiting['sequence']} costs {waiting['cost']:,.2f}, and follows {waiting['reason']}."
        show(
            [
                first,
                *waiting["changes"],
                f"To approve or reject it, give its number: {waiting['sequence']}.",
            ]
        )
    else:
        print("No plan is waiting for approval.")


def acknowledge(
    site_path: options.SitePath,
    alarm: Annotated[str | None, typer.Argument(metavar="[ALARM]", help="Default: all.")] = None,
    asset: Annotated[str | None, typer.Argument(metavar="[ASSET]")] = None,
) -> None:
    """Acknowledge alarms in the running daemon."""
    body = {"alarm": alarm, "asset": asset, "all": alarm is None}
    count = daemon.carry_out(daemon.load(site_path), "/api/acknowledge", body)["acknowledged"]
    print(f"Alarms acknowledged: {count}.")


def log(
    site_path: options.SitePath,
    limit: Annotated[int, typer.Option(min=1, metavar="N", help="The latest so many.")] = 50,
) -> None:
    """Show who did what, when and why. The daemon need not be running."""
    from scheduler_service.daemon.storage.reader import stored_entries

    site = daemon.load(site_path)
    for entry in reversed(entries := stored_entries(site.state_dir, "log", limit)):
        time = datetime.fromisoformat(entry["time"]).astimezone(site.zone)
        why = f" Reason: {entry['why']}" if entry["why"] else ""
        print(f"{time:%Y-%m-%d %H:%M:%S}  {entry['who']}: {entry['what']}{why}")
    if not entries:
        print("Nobody has given a command yet.")


def _orders(
    site: "Site",
    force: str | None,
    level: str | None,
    at_most: bool,
    cap: str | None,
    suspend: str | None,
) -> list[dict[str, Any]]:
    from scheduler_service.hydraulics.model.units import M_PER_LENGTH_UNIT, parse_quantity

    orders: list[dict[str, Any]] = [] if suspend is None else [{"suspend": suspend}]
    if force is not None:
        link, state = _pair("--force", force, "P1=off")
        orders.append({daemon.noun_of(site, link): link, "state": state})
    if level is not None:
        tank, text = _pair("--level", level, "T1=3.5m")
        m_per_length = site.network.units.m_per_length
        level_m = options.parsed(
            "--level", lambda t: parse_quantity(t, m_per_length, M_PER_LENGTH_UNIT), text
        )
        orders.append({"tank": tank, "level": level_m, "at_most": at_most})
    elif at_most:
        raise InputError("--at-most goes with --level.")
    if cap is not None:
        meter, max_kw = _pair("--cap", cap, "site=150")
        orders.append({"meter": meter, "max_kw": max_kw})
    return orders


def _pair(flag: str, text: str, example: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not (name and value):
        raise InputError(f"{flag} needs a name and a value, like {example}.")
    return name, value


def _times(
    site: "Site", start: str | None, end: str | None, duration: str | None
) -> dict[str, str]:
    first, last = outage_times(start, end, duration, site.zone, datetime.now(UTC))
    given = {
        "start": first and format_utc(first),
        "end": last and format_utc(last),
        "duration": duration,
    }
    return {key: value for key, value in given.items() if value}
