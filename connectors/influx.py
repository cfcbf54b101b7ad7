"""InfluxDB 1.x, 2.x and 3, through the /write and /query endpoints that all of them offer.

influxdb-client's own write and query APIs speak only to 2.x, and its batching writer loses points
silently, so this goes through its generic `call_api` and writes synchronously.
"""

import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from influxdb_client import InfluxDBClient, Point, WritePrecision
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError

_TIMEOUT_MS = 5000
_QUERY_SPAN = timedelta(days=1)  # InfluxDB 3 Core refuses a query that touches too many files
_TOO_LARGE = 413
_NEVER_ACCEPTABLE = (400, _TOO_LARGE, 422)


class InfluxError(Exception):
    """The message follows "InfluxDB"."""

    def __init__(self, text: str, status: int | None = None) -> None:
        super().__init__(text)
        self.status = status

    @property
    def is_final(self) -> bool:
        """The data itself was refused, so sending it again cannot help."""
        return self.status in _NEVER_ACCEPTABLE


class Influx:
    def __init__(
        self,
        url: str,
        database: str,
        username: str | None,
        secret: str | None,
        ca_file: Path | None,
    ) -> None:
        """`secret` is the user's password, or without a user an API token."""
        self._database = database
        self._client = InfluxDBClient(
            url,
            token=secret if username is None else f"{username}:{secret or ''}",
            auth_basic=username is not None,
            timeout=_TIMEOUT_MS,
            ssl_ca_cert=ca_file and str(ca_file),
        )

    def close(self) -> None:
        self._client.close()

    def write(self, lines: str) -> None:
        """A batch that is over the size limit of the server, or of a proxy, goes in halves."""
        try:
            # Without this header the client sends the body as a quoted JSON string.
            self._call("POST", "/write", {"precision": "ms"}, {"Content-Type": "text/plain"}, lines)
        except InfluxError as error:
            half = len(points := lines.split("\n")) // 2
            if error.status != _TOO_LARGE or not half:
                raise
            self.write("\n".join(points[:half]))
            self.write("\n".join(points[half:]))

    def query(self, text: str) -> list[dict[str, Any]]:
        """The series of one InfluxQL statement, with times in milliseconds."""
        reply = self._call("GET", "/query", {"q": text, "epoch": "ms"}, {}, None)
        if not (isinstance(reply, dict) and reply.get("results")):
            raise InfluxError("gave an answer that is not InfluxDB's; check the url")
        result = reply["results"][0]
        if "error" in result:  # with status 200
            raise InfluxError(f"refused the query ({result['error']})")
        series: list[dict[str, Any]] = result.get("series", [])
        if result.get("partial") or any(each.get("partial") for each in series):
            raise InfluxError("cut the answer short; raise its max-row-limit")
        return series

    def check(self) -> None:
        self.query('SELECT * FROM "plan" WHERE time > now() - 1m LIMIT 1')

    def tag_values(
        self, measurement: str, key: str, start: datetime | None = None, end: datetime | None = None
    ) -> list[str]:
        """Those in use from `start` up to `end`. Without `start`, InfluxDB 3 looks at one day."""
        statement = f"SHOW TAG VALUES FROM {_quoted(measurement)} WITH KEY = {_quoted(key)}"
        statements = [statement]
        if start is not None:
            statements = [f"{statement} WHERE {s}" for s in _spans(start, end or datetime.now(UTC))]
        series = (each for text in statements for each in self.query(text))
        return list(dict.fromkeys(row[-1] for each in series for row in each.get("values", [])))

    def values(
        self, measurement: str, field: str, tags: Mapping[str, str], start: datetime, end: datetime
    ) -> Iterator[tuple[datetime, Any]]:
        """One field's values from `start` up to `end`."""
        # Bound parameters are not known to work beyond 1.x, so text is quoted here.
        matches = "".join(f" AND {_quoted(k)} = {_quoted(v, _LITERAL)}" for k, v in tags.items())
        for span in _spans(start, end):
            statement = f"SELECT {_quoted(field)} FROM {_quoted(measurement)} WHERE {span}{matches}"
            for series in self.query(statement):
                for time_ms, value in series.get("values", []):
                    yield datetime.fromtimestamp(time_ms / 1000, UTC), value

    def _call(
        self,
        method: str,
        path: str,
        parameters: dict[str, str],
        headers: dict[str, str],
        body: str | None,
    ) -> Any:
        try:
            return self._client.api_client.call_api(
                path,
                method,
                query_params=[("db", self._database), *parameters.items()],
                header_params=headers,
                body=body,
                response_type="object" if body is None else None,
                _return_http_data_only=True,
            )
        except ApiException as error:
            raise InfluxError(f"answered {error.status} ({_reason(error)})", error.status) from None
        except (HTTPError, OSError, ValueError) as error:
            raise InfluxError(f"cannot be reached ({type(error).__name__})") from None


def line(
    measurement: str,
    tags: Mapping[str, str],
    fields: Mapping[str, float | str | None],
    time: datetime,
) -> str:
    """One point in line protocol; empty if it has no value. Every number is written as a float."""
    point = Point(measurement).time(round(time.timestamp() * 1000), WritePrecision.MS)
    for key, text in tags.items():
        point.tag(key, tag_value(text))
    for key, value in fields.items():
        if value is not None:
            point.field(key, " ".join(value.split()) if isinstance(value, str) else float(value))
    return str(point.to_line_protocol())


def tag_value(text: str) -> str:
    """Line protocol has no sure way to write a backslash in a tag."""
    return text.replace("\\", "%5C")


_IDENTIFIER, _LITERAL = '"', "'"


def _quoted(text: str, mark: str = _IDENTIFIER) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, f"\\{mark}").replace("\n", "\\n") + mark


def _spans(start: datetime, end: datetime) -> Iterator[str]:
    """Conditions on time that cover the range, each short enough for one query."""
    while start < end:
        until = min(end, start + _QUERY_SPAN)
        yield f"time >= '{_rfc3339(start)}' AND time < '{_rfc3339(until)}'"
        start = until


def _rfc3339(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _reason(error: Any) -> str:
    try:
        body = json.loads(error.body)
        return str(body.get("error") or body["message"])[:200]
    except (TypeError, ValueError, KeyError, AttributeError):
        return str(error.reason)[:200]
