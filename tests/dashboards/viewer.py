"""Reads the committed dashboards as Grafana would, short of drawing them."""

import json
import re
from datetime import timedelta

from psycopg.rows import dict_row

from dashboards.expand import expand, queries
from dashboards.generate import FOLDER

BOARDS = {file.stem: json.loads(file.read_text("utf-8")) for file in sorted(FOLDER.glob("*.json"))}
ASKED = {(board, asked.name): asked for board, dashboard in BOARDS.items() for asked in queries(dashboard)}
CONSOLE = "https://console.example:8443"


class Viewer:
    def __init__(self, connection):
        self.connection = connection
        [(self.now,)] = connection.execute("SELECT now()")

    def ago(self, seconds):
        return self.now - timedelta(seconds=seconds)

    def ask(self, board, name, since=None, until=None, **variables):
        variables = {"patient": "calm", "ward": "all", "lead": "1"} | variables
        sql = expand(ASKED[board, name], variables, since or self.ago(3600), until or self.now)
        with self.connection.transaction():
            return self.connection.cursor(row_factory=dict_row).execute(sql.encode())

    def rows(self, *what, **how):
        return self.ask(*what, **how).fetchall()

    def column(self, column, *what, **how):
        return [row[column] for row in self.rows(*what, **how)]


def settings_of(panel, column):
    settings = dict(panel["fieldConfig"]["defaults"])
    for override in panel["fieldConfig"]["overrides"]:
        if override["matcher"] == {"id": "byName", "options": column}:
            settings |= {each["id"]: each["value"] for each in override["properties"]}
    return settings


def colour_of(board, name, column, text):
    for mapping in settings_of(ASKED[board, name].panel, column).get("mappings", []):
        if re.search(mapping["options"]["pattern"].strip("/"), text):
            return mapping["options"]["result"]["color"]
    return None


def click(board, name, column, row):
    [link] = settings_of(ASKED[board, name].panel, column)["links"]  # with two, Grafana would open a menu
    url = re.sub(r"\$\{__data\.fields\.(\w+)\}", lambda match: row[match[1]], link["url"])
    return url.replace("${console:raw}", CONSOLE)
