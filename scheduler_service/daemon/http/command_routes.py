"""The HTTP routes that change something. Each needs a token."""

import asyncio
import secrets
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel
from starlette.requests import ClientDisconnect

from connectors.payloads import decode_object
from scheduler_service.daemon.control.reporting.publisher import Json
from scheduler_service.daemon.http import schemas as shapes
from scheduler_service.daemon.http.command_queue import CommandQueue
from scheduler_service.daemon.ingest.commands import CalibrateBody, RollbackBody
from scheduler_service.daemon.ingest.operator_commands import (
    AcknowledgeBody,
    ApproveBody,
    OutageBody,
    OverrideBody,
    WhatIfBody,
)

MAX_BODY_BYTES = 64 * 1024
_REFUSAL_WITHIN_S, _REPLY_WITHIN_S, _PLAN_WITHIN_S = 0.5, 10.0, 3600.0

Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]
Wait = Annotated[bool, Query(description="Answer when the work has ended, not when it is taken")]


def command_router(commands: CommandQueue, tokens: Callable[[], Mapping[str, str]]) -> APIRouter:
    async def check_token(request: Request, given: Credentials) -> None:
        sent = given.credentials.encode() if given else b""
        holders = [
            n for n, token in tokens().items() if secrets.compare_digest(sent, token.encode())
        ]
        request.state.holder = next(iter(holders), None)
        if not holders:
            detail = "This needs the header Authorization: Bearer TOKEN."
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})

    async def carry_out(request: Request, name: str, document: Json, within_s: float) -> Response:
        try:
            reply = await asyncio.wait_for(
                asyncio.wrap_future(commands.submit(name, document, request.state.holder)), within_s
            )
        except TimeoutError:
            return JSONResponse({"command": name, "ok": True, "result": "accepted"}, 202)
        return JSONResponse(reply, 200 if reply["ok"] else 422)

    answers = {200: shapes.Reply, 202: shapes.Reply, 401: shapes.ErrorDetail, 422: shapes.Reply}
    router = APIRouter(
        prefix="/api", dependencies=[Depends(check_token)], responses=shapes.answers(answers)
    )

    @router.post("/replan")
    async def replan(request: Request, wait: Wait = False) -> Response:
        return await carry_out(
            request, "plan", await _note_in(request), _PLAN_WITHIN_S if wait else _REFUSAL_WITHIN_S
        )

    @router.post("/outage", openapi_extra=_body(OutageBody))
    async def outage(request: Request) -> Response:
        """Take a pump or valve out of service, or put it back."""
        return await carry_out(request, "outage", await _read_object(request), _REPLY_WITHIN_S)

    @router.post("/override", openapi_extra=_body(OverrideBody))
    async def override(request: Request) -> Response:
        """Force a pump or valve, ask for a level, suspend the advice or cap power; or cancel that."""
        return await carry_out(request, "override", await _read_object(request), _REPLY_WITHIN_S)

    @router.post("/approve", openapi_extra=_body(ApproveBody))
    async def approve(request: Request) -> Response:
        """Approve or reject the plan that waits."""
        return await carry_out(request, "approve", await _read_object(request), _REPLY_WITHIN_S)

    @router.post("/acknowledge", openapi_extra=_body(AcknowledgeBody))
    async def acknowledge(request: Request) -> Response:
        """Acknowledge an alarm, or all of them."""
        return await carry_out(request, "acknowledge", await _read_object(request), _REPLY_WITHIN_S)

    @router.post("/what-if", openapi_extra=_body(WhatIfBody))
    async def what_if(request: Request) -> Response:
        """Plan with and without a change, from the live state. Nothing is published."""
        return await carry_out(request, "what-if", await _read_object(request), _PLAN_WITHIN_S)

    @router.post("/calibrate", openapi_extra=_body(CalibrateBody))
    async def calibrate(request: Request, wait: Wait = False) -> Response:
        within_s = _PLAN_WITHIN_S if wait else _REFUSAL_WITHIN_S
        return await carry_out(request, "calibrate", await _read_object(request), within_s)

    @router.post("/rollback", openapi_extra=_body(RollbackBody))
    async def rollback(request: Request) -> Response:
        """Go back to an earlier version of the model."""
        return await carry_out(request, "rollback", await _read_object(request), _REPLY_WITHIN_S)

    return router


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


async def _note_in(request: Request) -> Json:
    """Who asks and why, from a body that may hold anything at all."""
    try:
        return await _read_object(request)
    except HTTPException:
        return {}


async def _read_object(request: Request) -> Json:
    body = b""
    try:
        async for chunk in request.stream():
            if len(body := body + chunk) > MAX_BODY_BYTES:
                raise HTTPException(413, f"The body is over the limit of {MAX_BODY_BYTES} bytes.")
        return decode_object(body) if body.strip() else {}
    except (ValueError, ClientDisconnect) as error:
        raise HTTPException(400, str(error)) from None
