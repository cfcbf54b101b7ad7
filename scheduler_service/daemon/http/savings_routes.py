"""The savings to date, as JSON and as a report."""

from collections.abc import Callable

from fastapi import APIRouter

from scheduler_service.daemon.http.snapshot import Snapshot


def savings_router(snapshot: Callable[[], Snapshot]) -> APIRouter:
    return APIRouter()
