"""The daemon under a flood of readings, and over a simulated month.

python -m benchmarks.daemon
"""

import json
import os
import sqlite3
import tempfile
import time
from contextlib import ExitStack, closing
from datetime import timedelta
from pathlib import Path

import psutil

from benchmarks.measuring import resident_mb
from scheduler_service.daemon.http.client import call
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import LocalWorkers
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import steady_truth
from scheduler_service.site.load import load_site
from tests.support.servers import COMMAND, Mosquitto, Process, Scada
from tests.support.sites import MONDAY, write_site

_RATE, _FLOOD_S = 5000, 20
_SETTLE_S = 5  # with nothing stored for this long, what is missing counts as lost


def _stored(folder: Path) -> int:
    with closing(sqlite3.connect(folder / "state/state.sqlite")) as db:
        return int(
            db.execute("SELECT count(*) FROM readings WHERE kind = 'pressure'").fetchone()[0]
        )


def flood(folder: Path) -> None:
    """Single readings at QoS 1 through Mosquitto with its default queue, while both cores search."""
    with ExitStack() as stack:
        stack.callback((broker := Mosquitto(folder).start()).stop)
        site = write_site(folder, f"[mqtt]\nport = {broker.port}\n[service]\nhttp = '127.0.0.1:0'")
        endless = ["--algorithm", "ga", "--max-evaluations", "999999999", "--time-limit", "300"]
        stack.callback(Process([*COMMAND, "run", site, *endless], folder / "log").start().stop)
        scada = stack.enter_context(
            closing(Scada(broker.port, "pump-scheduler/village", listen=["+/+/status"]))
        )
        scada.wait("status")
        scada.send("in/level/Tower", 3)
        time.sleep(4)
        total, first_ms, began = (
            _RATE * _FLOOD_S,
            round(time.time() * 1000) - 10**6,
            time.monotonic(),
        )
        for number in range(total):
            if number % 50 == 0:
                time.sleep(max(0, began + number / _RATE - time.monotonic()))
            payload = json.dumps({"value": 30, "time": first_ms + number})
            sent = scada.client.publish(f"{scada.prefix}/in/pressure/Town", payload, qos=1)
        sent.wait_for_publish(60)
        sending_s = time.monotonic() - began
        time.sleep(2)
        status = call(load_site(site), "/api/status")
        stored = settled = _stored(folder)
        while settled < total:
            before = settled
            time.sleep(_SETTLE_S)
            if (settled := _stored(folder)) == before:
                break
        has_dropped = "being dropped" in broker.log
    print(
        f"Sent {total:,} readings at {total / sending_s:,.0f} a second; {stored:,} were stored 2 s later."
    )
    print(
        f"Late: {settled - stored:,}. Lost: {total - settled:,}. The broker dropped some: {has_dropped}"
    )
    print(f"A search ran throughout: {status['planning']}")


def month(folder: Path) -> None:
    settings = "[pumps.'*']\nmax_starts = 3\n[tanks.Tower]\nmin_level = 1\nmax_level = 5.5\n"
    site = load_site(write_site(folder, f"{settings}[service]\nreplan_every = '4h'"))
    print(
        "| Day | Plans | Controller, MB | With its worker, MB | State files, MB |\n|--:|--:|--:|--:|--:|"
    )
    with (
        closing(LocalWorkers(1)) as workers,
        closing(
            OfflineDaemon(site, MONDAY, SearchOptions(max_evaluations=80), InlinePlanner(workers))
        ) as daemon,
    ):
        plant = Plant(
            site, MONDAY, timedelta(days=30), steady_truth(site, MONDAY, timedelta(days=30), 1.03)
        )
        instruments = Instruments(site)
        for day in range(1, 31):
            while plant.now < MONDAY + timedelta(days=day):
                daemon.drive(plant, instruments)
            plant.forget_history()  # which is the plant's memory, not the daemon's
            if day % 5 == 0 and daemon.controller.plan is not None:
                own_mb = psutil.Process().memory_info().rss / 1e6
                disk_mb = sum(path.stat().st_size for path in site.state_dir.iterdir()) / 1e6
                cells = f"{daemon.controller.plan.sequence} | {own_mb:.0f} | {resident_mb(os.getpid()):.0f}"
                print(f"| {day} | {cells} | {disk_mb:.1f} |", flush=True)


if __name__ == "__main__":
    for measurement in (flood, month):
        with tempfile.TemporaryDirectory() as scratch:
            measurement(Path(scratch))
