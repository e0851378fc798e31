"""What Grafana does to a query before the database sees it, for the tests and the benchmark.

It knows only the macros and formats that the dashboards use, and refuses any other.
"""

import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

Json = dict[str, Any]

SCREEN_POINTS = 1500  # stands for a panel's width in pixels


class Asked(NamedTuple):
    """One query of a dashboard. `panel` is empty for a variable or an annotation."""

    name: str
    sql: str
    panel: Json


def queries(dashboard: Json) -> Iterator[Asked]:
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            yield Asked(f"variable {variable['name']}", variable["query"], {})
    for annotation in dashboard.get("annotations", {}).get("list", []):
        yield Asked(annotation["name"], annotation["target"]["rawSql"], {})
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            name = panel["title"] or f"tiles {panel['id']}"
            yield Asked(name if target["refId"] == "A" else f"{name} {target['refId']}", target["rawSql"], panel)


def expand(asked: Asked, variables: Mapping[str, str], since: datetime, until: datetime) -> str:
    """Variables go first, in the browser; then the server expands whatever looks like a macro, even in a value."""
    start, end = (f"'{time.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%f}Z'" for time in (since, until))
    least_ms = {"": 1, "1m": 60_000}[asked.panel.get("interval", "")]
    step_ms = (until - since).total_seconds() * 1000 / asked.panel.get("maxDataPoints", SCREEN_POINTS)

    def variable(match: re.Match[str]) -> str:
        if match["format"] != ":sqlstring":
            raise ValueError(f"{match[0]} is not quoted for SQL")
        return "'" + variables[match["name"]].replace("'", "''").replace('"', '\\"') + "'"

    def macro(match: re.Match[str]) -> str:
        known = {"__timeFrom": start, "__timeTo": end, "__timeFilter": f"{match[2]} BETWEEN {start} AND {end}"}
        return known[match[1]]

    sql = asked.sql.replace("$__interval_ms", str(max(least_ms, round(step_ms))))
    sql = re.sub(r"\$(?!__)\{?(?P<name>\w+)(?P<format>:\w+)?\}?", variable, sql)
    return re.sub(r"\$(\w+)\(([^)]*)\)", macro, sql)
