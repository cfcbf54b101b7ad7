from contextlib import ExitStack, closing

import pytest
from hypothesis import settings

from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.optimiser import WORKER_MODULE
from scheduler_service.planning.planner import plan_site
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import LocalWorkers
from tests.support.servers import COMMAND, INFLUX_PASSWORD, InfluxDb, Mosquitto, Process, Scada
from tests.support.sites import MONDAY, write_site

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def workers():
    with closing(LocalWorkers(1, WORKER_MODULE)) as pool:
        yield pool


@pytest.fixture
def solve(workers):
    """Plan under an evaluation limit, so that the result does not depend on the machine."""

    def solve(site, evaluations=150, algorithm=None, seed=0, start=None, **conditions):
        search_options = SearchOptions(
            algorithm=algorithm, time_limit_s=200, max_evaluations=evaluations, seed=seed
        )
        given = Conditions(start or site.planning.start or MONDAY, **conditions)
        return plan_site(site, given, search_options, workers, MONDAY).plan

    return solve


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def mosquitto(tmp_path, cleanup):
    broker = Mosquitto(tmp_path)
    cleanup.callback(broker.stop)
    return broker.start()


@pytest.fixture
def connect(cleanup):
    def connect(broker, prefix="pump-scheduler/village", **options):
        scada = Scada(broker.port, prefix, **options)
        cleanup.callback(scada.close)
        return scada

    return connect


@pytest.fixture
def scada(mosquitto, connect):
    return connect(mosquitto)


@pytest.fixture
def influxdb(tmp_path, cleanup):
    server = InfluxDb(tmp_path)
    cleanup.callback(server.stop)
    server.start().query(f"CREATE USER admin WITH PASSWORD '{INFLUX_PASSWORD}' WITH ALL PRIVILEGES")
    server.query("CREATE DATABASE pumps")
    return server


@pytest.fixture
def live_site(tmp_path, mosquitto):
    """Write the village's site file for the test's broker. `settings` may go on with [service]."""

    def write(settings=""):
        return write_site(
            tmp_path,
            f"[mqtt]\nport = {mosquitto.port}\n[service]\nhttp = '127.0.0.1:0'\n{settings}",
        )

    return write


@pytest.fixture
def start_daemon(tmp_path, cleanup):
    def start(site_path, *flags, env=None):
        flags = flags or ("--max-evaluations", "100")
        command = [*COMMAND, "run", site_path, "--workers", "1", *flags]
        daemon = Process(command, tmp_path / "daemon.log", env)
        cleanup.callback(daemon.stop)
        return daemon.start()

    return start
