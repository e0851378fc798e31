"""Installs the dashboards in a Grafana that compose does not provision."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from grafana_client import GrafanaApi
from grafana_client.client import GrafanaException
from psycopg.conninfo import conninfo_to_dict

from heartward.errors import UserError
from heartward.store.database import Connection

UID = "heartward"  # of the data source and of the folder
PLUGIN = "grafana-postgresql-datasource"
CONSOLE_VARIABLE = "console"
TIMEOUT_S = 20.0

Json = dict[str, Any]


def record_console_url(connection: Connection, url: str) -> None:
    """For provisioned dashboards, whose files cannot read the environment."""
    connection.execute("UPDATE dashboards.console SET url = %s", [url.rstrip("/")])


def shipped_dashboards() -> list[Json]:
    in_wheel = Path(__file__).with_name("dashboards")
    folder = in_wheel if in_wheel.is_dir() else Path(__file__).parents[3] / "dashboards" / "json"
    if not (files := sorted(folder.glob("*.json"))):
        raise UserError("this installation holds no dashboards; install Heartward again")
    return [json.loads(file.read_text("utf-8")) for file in files]


def data_source(database_url: str) -> Json:
    parts = conninfo_to_dict(database_url)
    if missing := [name for name in ("host", "user", "dbname") if not parts.get(name)]:
        raise UserError(f"--data-source-url names no {missing[0]}; expected postgresql://user:password@host/database")
    # Grafana cannot fall back from TLS as libpq does, so libpq's modes that do so are not among its own.
    sslmode = parts.get("sslmode", "require")
    if sslmode not in ("disable", "require", "verify-ca", "verify-full"):
        raise UserError("the sslmode in --data-source-url must be disable, require, verify-ca or verify-full")
    host = str(parts["host"])
    return {
        "uid": UID,
        "name": "Heartward",
        "type": PLUGIN,
        "access": "proxy",
        "url": f"{f'[{host}]' if ':' in host else host}:{parts.get('port', 5432)}",
        "user": parts["user"],
        "jsonData": {"database": parts["dbname"], "sslmode": sslmode, "postgresVersion": 1500, "maxOpenConns": 10},
        "secureJsonData": {"password": parts.get("password", "")},
    }


def push(url: str, token: str | None, ca_file: Path | None, console_url: str, source: Json | None) -> Iterator[str]:
    """Yields a line for each thing that it has installed. Doing it again replaces them."""
    address = urlsplit(url)
    origin = f"{address.scheme}://{address.netloc.rpartition('@')[2]}"
    login = (unquote(address.username), unquote(address.password or "")) if address.username else None
    if not (token or login):
        raise UserError("give --grafana-token, or a user and password in --grafana-url")
    grafana = GrafanaApi(
        token or login,
        protocol=address.scheme,
        host=address.netloc.rpartition("@")[2],
        url_path_prefix=f"{address.path.rstrip('/')}/".lstrip("/"),
        verify=str(ca_file) if ca_file else True,
        timeout=TIMEOUT_S,
    )
    dashboards, doing = shipped_dashboards(), "set up the data source"
    try:
        if not _is_grafana(grafana):
            raise UserError(f"{origin}{address.path} does not answer like Grafana; check --grafana-url")
        yield from _ensure_data_source(grafana, source)
        doing = "make the folder"
        if _find(grafana.folder.get_folder) is None:
            grafana.folder.create_folder("Heartward", UID)
        for dashboard in dashboards:
            doing = f"save {dashboard['title']}"
            body = {"dashboard": _linked_to(console_url, dashboard), "folderUid": UID, "overwrite": True}
            yield f"{dashboard['title']}: {origin}{grafana.dashboard.update_dashboard(body)['url']}"
        doing = "reach the database"
        grafana.datasource.health(UID)
    except GrafanaException as error:
        raise UserError(_explain(error, origin, doing)) from error
    except OSError as error:  # the HTTP library's errors are among these
        advice = "give its authority with --grafana-ca-file" if "CERTIFICATE" in str(error) else "check --grafana-url"
        raise UserError(f"cannot reach Grafana at {origin} ({_root_cause(error)}); {advice}") from error
    finally:
        grafana.client.s.close()


def _is_grafana(grafana: GrafanaApi) -> bool:
    health = _find(lambda _: grafana.client.GET("/health"))
    return isinstance(health, dict) and "database" in health


def _ensure_data_source(grafana: GrafanaApi, source: Json | None) -> Iterator[str]:
    existing = _find(grafana.datasource.get_datasource_by_uid)
    if source is None:
        if existing is None:
            raise UserError(f"Grafana has no data source with the uid {UID}; give --data-source-url to make it")
        return
    if existing is None:
        grafana.datasource.create_datasource(source)
    else:
        grafana.datasource.update_datasource_by_uid(UID, source)
    yield f"Data source: {source['user']} at {source['url']}"


def _find(get: Any) -> Any:
    try:
        return get(UID)
    except GrafanaException as error:
        if error.status_code == 404:
            return None
        raise


def _linked_to(console_url: str, dashboard: Json) -> Json:
    fixed = {"type": "constant", "name": CONSOLE_VARIABLE, "hide": 2, "query": console_url.rstrip("/")}
    variables = [fixed if each["name"] == CONSOLE_VARIABLE else each for each in dashboard["templating"]["list"]]
    return {**dashboard, "templating": {"list": variables}}


def _explain(error: GrafanaException, origin: str, doing: str) -> str:
    if error.status_code == 0:
        return f"Grafana at {origin} did not answer within {TIMEOUT_S:g} s"
    if error.status_code == 401:
        return f"Grafana at {origin} refused the login; check --grafana-token, or the password in --grafana-url"
    said = error.response.get("message") if isinstance(error.response, dict) else None
    advice = "; the account needs the Admin role" if error.status_code == 403 else ""
    return f"Grafana could not {doing}: {said or f'status {error.status_code}'}{advice}"


def _root_cause(error: BaseException) -> BaseException:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return error
