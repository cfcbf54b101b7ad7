"""The HTTP routes. Reading is open to whoever can connect; changing anything needs the token."""

from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST

from connectors.errors import InputError
from scheduler_service.daemon.http import schemas as shapes
from scheduler_service.daemon.http.command_queue import CommandQueue
from scheduler_service.daemon.http.command_routes import command_router
from scheduler_service.daemon.http.metrics import render_metrics
from scheduler_service.daemon.http.operator_view import (
    MOST_LISTED,
    past_events,
    past_plans,
    started_site,
)
from scheduler_service.daemon.http.page_routes import page_router
from scheduler_service.daemon.http.savings_routes import savings_router
from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.daemon.storage.reader import stored_entries
from scheduler_service.planning.plan import Plan

_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")

Limit = Annotated[int, Query(ge=1, le=MOST_LISTED)]


def build_app(
    snapshot: Callable[[], Snapshot],
    commands: CommandQueue,
    tokens: Callable[[], Mapping[str, str]],
    host: str,
) -> FastAPI:
    async def check_host(request: Request) -> None:
        """A web page must not be able to reach loopback by pointing its own name at it."""
        if host in _LOOPBACK_NAMES and request.url.hostname not in _LOOPBACK_NAMES:
            raise HTTPException(421, "Use localhost or 127.0.0.1 as the host name.")

    app = FastAPI(
        title="pump-scheduler",
        version=version("pump-scheduler"),
        docs_url=None,
        redoc_url=None,
        dependencies=[Depends(check_host)],
    )
    app.add_exception_handler(
        InputError, lambda _, error: JSONResponse({"detail": str(error)}, 503)
    )
    app.include_router(page_router(snapshot))
    app.include_router(_reading(snapshot))
    app.include_router(command_router(commands, tokens))
    app.include_router(savings_router(snapshot))
    return app


def _reading(snapshot: Callable[[], Snapshot]) -> APIRouter:
    router, absent = APIRouter(), shapes.answers({404: shapes.ErrorDetail})

    @router.get(
        "/healthz", response_model=shapes.Health, responses=shapes.answers({503: shapes.Health})
    )
    async def health() -> Response:
        """200 while a recent plan is being advised from usable levels; otherwise 503."""
        failures = snapshot().health.failures
        return JSONResponse(
            {"healthy": not failures, "reasons": failures}, 503 if failures else 200
        )

    @router.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(render_metrics(snapshot()), media_type=CONTENT_TYPE_LATEST)

    @router.get("/api/status", response_model=shapes.Status)
    async def status() -> Response:
        return JSONResponse(snapshot().status)

    @router.get("/api/inputs", response_model=list[shapes.Input])
    def inputs() -> Response:
        """Each sensor's latest reading."""
        return JSONResponse(snapshot().inputs)

    @router.get("/api/plan", response_model=Plan, responses=absent)
    async def plan() -> Response:
        """The plan in force."""
        if (in_force := snapshot().plan) is None:
            raise HTTPException(404, "No plan is in force.")
        return Response(in_force.to_json(), media_type="application/json")

    @router.get("/api/plans")
    def plans(limit: Limit = 10) -> list[Plan]:
        """The latest first. Each one's reason says why it replaced the one before."""
        return past_plans(started_site(snapshot()), limit)

    @router.get("/api/events", response_model=list[shapes.Event])
    def events(limit: Limit = 50) -> Response:
        """The latest first."""
        return JSONResponse(past_events(started_site(snapshot()), limit))

    @router.get("/api/log", response_model=list[shapes.LogEntry])
    def log(limit: Limit = 50) -> Response:
        """Who did what, when and why. The latest first."""
        return JSONResponse(stored_entries(started_site(snapshot()).state_dir, "log", limit))

    @router.get("/api/alarms")
    def alarms(limit: Limit = 50) -> Response:
        """The alarm list, and its history with the latest first."""
        taken = snapshot()
        history = stored_entries(started_site(taken).state_dir, "alarms", limit)
        return JSONResponse({"alarms": taken.status["alarm_list"], "history": history})

    @router.get("/api/calibration", response_model=shapes.CalibrationNews, responses=absent)
    async def calibration() -> Response:
        """The last calibration, rollback or change of model file."""
        if (latest := snapshot().calibration) is None:
            raise HTTPException(404, "There has been no calibration yet.")
        return JSONResponse(latest)

    return router
