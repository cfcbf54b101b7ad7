"""`demo`: the whole service against a simulated plant."""

import json
import logging
import os
import secrets
import shutil
import sys
import tempfile
import threading
import webbrowser
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.errors import InputError
from scheduler_service.cli import options
from scheduler_service.cli.terminal import as_typed
from scheduler_service.search.workers import WorkerChoice

if TYPE_CHECKING:
    from scheduler_service.simulation.plant.plant import Plant
    from scheduler_service.simulation.scoring.scorecard import Scorecard
    from scheduler_service.site.model import Site

EXAMPLE = Path(__file__).parent.parent / "example"
_WATCHED_STEP_S = 0.1
_DEMAND_FACTOR = 1.03  # no plant is quite its model


def demo(
    broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Use this broker, not an embedded one.")
    ] = None,
    hours: Annotated[int, typer.Option(min=1, max=24 * 14, help="Simulated hours to run.")] = 24,
    copy_to: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Only copy the example's files there.")
    ] = None,
    watch: Annotated[
        bool | None, typer.Option(help="Keep the page up afterwards. Default: on a terminal.")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page, when watching.")] = True,
    algorithm: options.Algorithm = None,
    time_limit: options.TimeLimit = None,
    max_evaluations: options.MaxEvaluations = None,
    seed: options.Seed = 0,
    worker_count: options.WorkerCount = None,
) -> None:
    """Run the real daemon against a simulated plant on a fast clock."""
    if copy_to is not None:
        _copy_example(copy_to)
        return
    with options.stop_on_signals() as stop, ExitStack() as stack:
        from connectors.embedded_broker import embedded_broker
        from scheduler_service.cli.timeline import print_plan
        from scheduler_service.daemon.http.client import CONTACT_FILE
        from scheduler_service.planning.formulation.conditions import Conditions
        from scheduler_service.planning.formulation.prepare import prepare
        from scheduler_service.simulation.loops.closed_loop import run_closed_loop
        from scheduler_service.simulation.plant.plant import Plant
        from scheduler_service.simulation.plant.truth import steady_truth
        from scheduler_service.simulation.scoring.scorecard import Scorecard

        search_options = options.search_options(algorithm, time_limit, max_evaluations, seed)
        options.start_logging(logging.WARNING)
        host, port = _parse_broker(broker) if broker else stack.enter_context(embedded_broker())
        site = _example_site(host, port, stack.enter_context(tempfile.TemporaryDirectory()))
        start, duration = site.default_start(datetime.now(UTC)), timedelta(hours=hours)
        truth = steady_truth(site, start, duration, _DEMAND_FACTOR)
        plant, unaided = (
            stack.enter_context(closing(Plant(site, start, duration, truth))) for _ in range(2)
        )
        problem = prepare(site, Conditions(start)).problem
        cards = [Scorecard(site, problem, each) for each in (plant, unaided)]
        is_watched = sys.stdout.isatty() if watch is None else watch
        print(
            "An illustrative main: three stations in series, seven pumps and three tanks.\n"
            f"The simulated plant draws {_DEMAND_FACTOR - 1:.0%} more water than its model says.\n"
            f"Broker {host}:{port}, topics {site.topic_prefix}/#.",
            flush=True,
        )
        contact = site.state_dir / CONTACT_FILE
        workers, announce = (
            WorkerChoice(worker_count),
            partial(_announce, contact=contact, is_watched=is_watched, opens=browser),
        )
        loop = run_closed_loop(
            site, plant, start + duration, search_options, workers, stop.is_set, announce
        )
        shown = None
        for plan in stack.enter_context(closing(loop)):
            if unaided.now < plant.now:
                unaided.advance()
                for card in cards:
                    card.note_step()
            if plan is not None and plan is not shown:
                if shown is None:
                    print_plan(plan, site, sys.stdout)
                    print("\nThe plant now follows the advice:")
                else:
                    print(f"       plan {plan.sequence}, after {plan.reason}")
                shown = plan
            if plant.now.minute == 0:
                print(_state_line(site, plant), flush=True)
            if plant.now >= start + duration:
                break
            stop.wait(_WATCHED_STEP_S if is_watched else 0)
        if shown is None and not stop.is_set():
            raise typer.Exit(options.NO_VALID_RESULT)
        if unaided.now == plant.now > start:
            _print_outcome(cards)
        if is_watched and not stop.is_set():
            known = json.loads(contact.read_text())
            print(
                f"\nThe clock has stopped, and the page stays up at {known['url']}\n"
                f"{_invitation(known['token'])}\nCtrl-C ends the demo.",
                flush=True,
            )
            for _ in loop:
                stop.wait(_WATCHED_STEP_S)


def _announce(url: str, contact: Path, is_watched: bool, opens: bool) -> None:
    """The token stays out of output that may be a log."""
    address, _, token = url.partition("#token=")
    url = f"{url}&demo" if is_watched else address
    opens &= is_watched
    print(f"The operator page: {url}")
    print(_invitation(token) if is_watched else f"Its token is in {contact}.")
    print("\nMaking the first plan...\n", flush=True)
    # Without a display, the default would be a text browser in this very terminal.
    if opens and (sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()):
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def _invitation(token: str) -> str:
    return (
        f"Its token, for the field at the top right, is {token}\n"
        "Try an outage under Overrule, and 10% more demand under What if."
    )


def _copy_example(folder: Path) -> None:
    files = sorted(EXAMPLE.iterdir())
    if existing := [file.name for file in files if (folder / file.name).exists()]:
        raise InputError(f"{folder / existing[0]}: already exists. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}).") from None
    print(f"Copied the example. Next: pump-scheduler plan {as_typed(folder / 'site.toml')}")


def _parse_broker(text: str) -> tuple[str, int]:
    host, colon, port = text.removeprefix("mqtt://").rpartition(":")
    if not colon:
        return port, 1883
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"--broker: {text!r} is not an address. Write it like 127.0.0.1:1883.")
    return host, int(port)


def _example_site(host: str, port: int, state_dir: str) -> "Site":
    from scheduler_service.site.load import load_site

    site = load_site(EXAMPLE / "site.toml")
    # Its own prefix keeps the demo away from any real site, and from an earlier demo's messages.
    prefix = f"pump-scheduler/demo-{secrets.token_hex(2)}"
    return replace(
        site,
        mqtt=site.mqtt.model_copy(update={"host": host, "port": port, "prefix": prefix}),
        service=site.service.model_copy(update={"state_dir": state_dir, "http": "127.0.0.1:0"}),
    )


def _state_line(site: "Site", plant: "Plant") -> str:
    levels = "  ".join(f"{name} {level_m:.2f} m" for name, level_m in plant.levels_m.items())
    running = " ".join(name for name, on in plant.running.items() if on) or "none"
    return f"{plant.now.astimezone(site.zone):%H:%M}  {levels}  running: {running}"


def _print_outcome(cards: list["Scorecard"]) -> None:
    runs = [card.plant.history for card in cards]
    ours, theirs = (card.account(runs) for card in cards)
    print()
    for label, each in (("With the plans:", ours), ("On level controls:", theirs)):
        print(f"{label:<19}{each.bill:,.0f} EUR, {each.energy_kwh:,.0f} kWh, {each.starts} starts")
    print(
        f"Saved, with the difference in final storage priced in: {theirs.cost - ours.cost:,.0f} EUR"
    )
