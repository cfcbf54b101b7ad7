"""The savings to date, as JSON, as a report and as a table."""

from collections.abc import Callable

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import HTMLResponse

from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.daemon.storage.savings import stored_savings
from scheduler_service.planning.results.savings import Savings
from scheduler_service.site.model import Site
from scheduler_service.web.savings_report import savings_csv, savings_report

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
    "frame-ancestors 'none'; base-uri 'none'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


def savings_router(snapshot: Callable[[], Snapshot]) -> APIRouter:
    router = APIRouter()

    def running_site() -> Site:
        if (found := snapshot().site) is None:
            raise HTTPException(503, "The daemon is starting.", {"Refresh": "1"})
        return found

    @router.get("/api/savings")
    def savings() -> Savings:
        """The bill against the own controls', by day and month. The latest first."""
        return stored_savings(running_site())

    @router.get("/savings", response_class=HTMLResponse)
    def savings_page() -> Response:
        """The same as a report, to print or file."""
        site = running_site()
        text = savings_report(site, stored_savings(site), snapshot().now)
        return HTMLResponse(text, headers=_HEADERS)

    @router.get("/savings.csv", response_class=Response)
    def savings_table() -> Response:
        """The same for a spreadsheet."""
        headers = _HEADERS | {"Content-Disposition": 'attachment; filename="savings.csv"'}
        text = savings_csv(stored_savings(running_site()))
        return Response(text, headers=headers, media_type="text/csv")

    return router
