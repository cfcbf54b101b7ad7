"""The operator page, its scripts and the data that they draw. None of it is part of the API."""

from collections.abc import Callable

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import HTMLResponse, JSONResponse

from scheduler_service.daemon.http.chart_data import ChartData
from scheduler_service.daemon.http.operator_view import operator_state, started_site
from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.web.operator.page import Tab, operator_page
from scheduler_service.web.pages import static_files

_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'; base-uri 'none'; "
    "form-action 'none'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


def page_router(snapshot: Callable[[], Snapshot]) -> APIRouter:
    router, charts = APIRouter(), ChartData()

    @router.get("/", response_class=HTMLResponse)
    def page(tab: Tab = "now") -> Response:
        """The operator page."""
        taken = snapshot()
        text = operator_page(operator_state(taken, started_site(taken), tab), tab)
        return HTMLResponse(text, headers=_PAGE_HEADERS)

    @router.get("/operator.js", include_in_schema=False)
    def entry_script() -> Response:
        return static_file("operator.js")

    @router.get("/static/{name:path}", include_in_schema=False)
    def static_file(name: str) -> Response:
        if (content := static_files().get(name)) is None:
            raise HTTPException(404)
        kind = {"js": "javascript", "css": "css"}.get(name.rpartition(".")[2], "plain")
        return Response(content, headers=_PAGE_HEADERS, media_type=f"text/{kind}")

    @router.get("/page/layout", include_in_schema=False)
    def layout() -> Response:
        return JSONResponse(charts.layout(started_site(snapshot())))

    @router.get("/page/pressures", include_in_schema=False)
    def pressures() -> Response:
        taken = snapshot()
        return JSONResponse(charts.pressures(taken, started_site(taken)))

    @router.get("/page/trends", include_in_schema=False)
    def trends() -> Response:
        taken = snapshot()
        return JSONResponse(charts.trends(taken, started_site(taken)))

    return router
