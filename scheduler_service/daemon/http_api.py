"""The HTTP routes. Reading is open to whoever can connect; changing anything needs the token."""

import asyncio
import secrets
from collections.abc import Callable
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.requests import ClientDisconnect

from connectors.payloads import decode_object
from scheduler_service.daemon.command_desk import CommandDesk
from scheduler_service.daemon.metrics import render_metrics
from scheduler_service.daemon.outlet import Json
from scheduler_service.daemon.snapshot import Snapshot

MAX_BODY_BYTES = 64 * 1024
_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
_REFUSAL_WITHIN_S, _REPLY_WITHIN_S, _PLAN_WITHIN_S = 0.5, 10.0, 3600.0

Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


def build_app(
    snapshot: Callable[[], Snapshot], desk: CommandDesk, token: Callable[[], str], host: str
) -> FastAPI:
    async def check_host(request: Request) -> None:
        """A web page must not be able to reach loopback by pointing its own name at it."""
        if host in _LOOPBACK_NAMES and request.url.hostname not in _LOOPBACK_NAMES:
            raise HTTPException(421, "Use localhost or 127.0.0.1 as the host name.")

    async def check_token(given: Credentials) -> None:
        if given is None or not secrets.compare_digest(
            given.credentials.encode(), token().encode()
        ):
            detail = "This needs the header Authorization: Bearer TOKEN."
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})

    async def carry_out(name: str, document: Json, within_s: float) -> JSONResponse:
        try:
            reply = await asyncio.wait_for(
                asyncio.wrap_future(desk.submit(name, document)), within_s
            )
        except TimeoutError:
            return JSONResponse({"command": name, "ok": True, "result": "accepted"}, 202)
        return JSONResponse(reply, 200 if reply["ok"] else 422)

    app = FastAPI(
        title="pump-scheduler", docs_url=None, redoc_url=None, dependencies=[Depends(check_host)]
    )

    @app.get("/healthz")
    async def health() -> JSONResponse:
        """200 while a recent plan is being advised from usable levels; otherwise 503."""
        problems = snapshot().health_problems
        return JSONResponse(
            {"healthy": not problems, "reasons": problems}, 503 if problems else 200
        )

    @app.get("/metrics")
    async def metrics() -> Response:
        return Response(render_metrics(snapshot()), media_type=CONTENT_TYPE_LATEST)

    @app.get("/api/status")
    async def status() -> JSONResponse:
        return JSONResponse(snapshot().status)

    @app.get("/api/plan")
    async def plan() -> Response:
        if (in_force := snapshot().plan) is None:
            raise HTTPException(404, "No plan is in force.")
        return Response(in_force.to_json(), media_type="application/json")

    @app.post("/api/replan", dependencies=[Depends(check_token)])
    async def replan(wait: bool = False) -> JSONResponse:
        return await carry_out("plan", {}, _PLAN_WITHIN_S if wait else _REFUSAL_WITHIN_S)

    @app.post("/api/outage", dependencies=[Depends(check_token)])
    async def outage(request: Request) -> JSONResponse:
        """The body is that of `cmd/outage`."""
        return await carry_out("outage", await _read_object(request), _REPLY_WITHIN_S)

    @app.get("/api/calibration")
    async def calibration() -> JSONResponse:
        if (latest := snapshot().calibration) is None:
            raise HTTPException(404, "There has been no calibration yet.")
        return JSONResponse(latest)

    @app.post("/api/calibrate", dependencies=[Depends(check_token)])
    async def calibrate(request: Request, wait: bool = False) -> JSONResponse:
        """The body is empty, or that of `cmd/calibrate`."""
        within_s = _PLAN_WITHIN_S if wait else _REFUSAL_WITHIN_S
        return await carry_out("calibrate", await _read_object(request), within_s)

    @app.post("/api/rollback", dependencies=[Depends(check_token)])
    async def rollback(request: Request) -> JSONResponse:
        """The body is empty, or that of `cmd/rollback`."""
        return await carry_out("rollback", await _read_object(request), _REPLY_WITHIN_S)

    return app


async def _read_object(request: Request) -> Json:
    body = b""
    try:
        async for chunk in request.stream():
            if len(body := body + chunk) > MAX_BODY_BYTES:
                raise HTTPException(413, f"The body is over the limit of {MAX_BODY_BYTES} bytes.")
        return decode_object(body) if body.strip() else {}
    except (ValueError, ClientDisconnect) as error:
        raise HTTPException(400, str(error)) from None
