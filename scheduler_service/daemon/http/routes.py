"""The HTTP routes. Reading is open to whoever can connect; changing anything needs the token."""

import asyncio
import secrets
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel
from starlette.requests import ClientDisconnect

from connectors.errors import InputError
from connectors.payloads import decode_object
from scheduler_service.daemon.control.publisher import Json
from scheduler_service.daemon.http import schemas as shapes
from scheduler_service.daemon.http.command_queue import CommandQueue
from scheduler_service.daemon.http.metrics import render_metrics
from scheduler_service.daemon.http.operator_view import (
    MOST_LISTED,
    operator_state,
    past_events,
    past_plans,
)
from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.daemon.ingest.commands import CalibrateBody, OutageBody, RollbackBody
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site
from scheduler_service.web.operator_page import operator_page
from scheduler_service.web.pages import script

MAX_BODY_BYTES = 64 * 1024
_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
_REFUSAL_WITHIN_S, _REPLY_WITHIN_S, _PLAN_WITHIN_S = 0.5, 10.0, 3600.0
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}

Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]
Limit = Annotated[int, Query(ge=1, le=MOST_LISTED)]
Wait = Annotated[bool, Query(description="Answer when the work has ended, not when it is taken")]


def build_app(
    snapshot: Callable[[], Snapshot], commands: CommandQueue, token: Callable[[], str], host: str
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
    app.include_router(_reading(snapshot))
    app.include_router(_commanding(commands, token))
    return app


def _reading(snapshot: Callable[[], Snapshot]) -> APIRouter:
    router, absent = APIRouter(), _answers({404: shapes.ErrorDetail})

    def site(taken: Snapshot) -> Site:
        if (found := taken.site) is None:
            raise HTTPException(503, "The daemon is starting.", {"Refresh": "1"})
        return found

    @router.get("/", response_class=HTMLResponse)
    def page() -> Response:
        """The operator page."""
        taken = snapshot()
        text = operator_page(operator_state(taken, site(taken)))
        return HTMLResponse(text, headers=_PAGE_HEADERS)

    @router.get("/operator.js", include_in_schema=False)
    def page_script() -> Response:
        return Response(script(), headers=_PAGE_HEADERS, media_type="text/javascript")

    @router.get("/healthz", response_model=shapes.Health, responses=_answers({503: shapes.Health}))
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
        return past_plans(site(snapshot()), limit)

    @router.get("/api/events", response_model=list[shapes.Event])
    def events(limit: Limit = 50) -> Response:
        """The latest first."""
        return JSONResponse(past_events(site(snapshot()), limit))

    @router.get("/api/calibration", response_model=shapes.CalibrationNews, responses=absent)
    async def calibration() -> Response:
        """The last calibration, rollback or change of model file."""
        if (latest := snapshot().calibration) is None:
            raise HTTPException(404, "There has been no calibration yet.")
        return JSONResponse(latest)

    return router


def _commanding(commands: CommandQueue, token: Callable[[], str]) -> APIRouter:
    async def check_token(given: Credentials) -> None:
        if given is None or not secrets.compare_digest(
            given.credentials.encode(), token().encode()
        ):
            detail = "This needs the header Authorization: Bearer TOKEN."
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})

    async def carry_out(name: str, document: Json, within_s: float) -> Response:
        try:
            reply = await asyncio.wait_for(
                asyncio.wrap_future(commands.submit(name, document)), within_s
            )
        except TimeoutError:
            return JSONResponse({"command": name, "ok": True, "result": "accepted"}, 202)
        return JSONResponse(reply, 200 if reply["ok"] else 422)

    answers = {200: shapes.Reply, 202: shapes.Reply, 401: shapes.ErrorDetail, 422: shapes.Reply}
    router = APIRouter(
        prefix="/api", dependencies=[Depends(check_token)], responses=_answers(answers)
    )

    @router.post("/replan")
    async def replan(wait: Wait = False) -> Response:
        return await carry_out("plan", {}, _PLAN_WITHIN_S if wait else _REFUSAL_WITHIN_S)

    @router.post("/outage", openapi_extra=_body(OutageBody))
    async def outage(request: Request) -> Response:
        """Take a pump or valve out of service, or put it back."""
        return await carry_out("outage", await _read_object(request), _REPLY_WITHIN_S)

    @router.post("/calibrate", openapi_extra=_body(CalibrateBody))
    async def calibrate(request: Request, wait: Wait = False) -> Response:
        within_s = _PLAN_WITHIN_S if wait else _REFUSAL_WITHIN_S
        return await carry_out("calibrate", await _read_object(request), within_s)

    @router.post("/rollback", openapi_extra=_body(RollbackBody))
    async def rollback(request: Request) -> Response:
        """Go back to an earlier version of the model."""
        return await carry_out("rollback", await _read_object(request), _REPLY_WITHIN_S)

    return router


def _answers(models: Mapping[int, object]) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": model} for status, model in models.items()}


def _body(shape: type[BaseModel]) -> Json:
    """The loop checks the body against this shape, as it does an MQTT command's."""
    schema = _inlined(whole := shape.model_json_schema(), whole.pop("$defs", {}))
    return {"requestBody": {"content": {"application/json": {"schema": schema}}}}


def _inlined(schema: Any, definitions: Json) -> Any:
    """OpenAPI looks references up in the whole document, where these definitions are not."""
    if isinstance(schema, list):
        return [_inlined(each, definitions) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        return _inlined(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    return {key: _inlined(value, definitions) for key, value in schema.items()}


async def _read_object(request: Request) -> Json:
    body = b""
    try:
        async for chunk in request.stream():
            if len(body := body + chunk) > MAX_BODY_BYTES:
                raise HTTPException(413, f"The body is over the limit of {MAX_BODY_BYTES} bytes.")
        return decode_object(body) if body.strip() else {}
    except (ValueError, ClientDisconnect) as error:
        raise HTTPException(400, str(error)) from None
