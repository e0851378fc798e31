"""Queries of the one data source, and the pieces of SQL that several of them share."""

import inspect
from dataclasses import dataclass

from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.runtime import UnknownDataquery
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models.common import DataSourceRef

from heartward.operations.grafana import PLUGIN, UID

SOURCE = DataSourceRef(PLUGIN, UID)

PERIOD = "$__timeFrom(), $__timeTo()"
PATIENT = "${patient:sqlstring}"
WARD = "${ward:sqlstring}"
IN_WARD = f"{WARD} IN ('all', ward_key)"
# What belongs to no patient, such as the system's own alarms, concerns every ward.
IN_WARD_OR_NONE = f"({IN_WARD} OR ward_key IS NULL)"


@dataclass(frozen=True)
class Query(Builder[Dataquery]):
    """Always in the table format, which reaches the panel as it is. The SDK has no builder for PostgreSQL."""

    sql: str
    name: str = "A"

    def build(self) -> Dataquery:
        return UnknownDataquery(
            {
                "refId": self.name,
                "datasource": SOURCE,
                "editorMode": "code",
                "format": "table",
                "rawQuery": True,
                "rawSql": inspect.cleandoc(self.sql),
            }
        )


def aged(value: str, age_s: str = "age_s", stale: str = "stale") -> str:
    return f"dashboards.aged({value}, {age_s}, {stale})"


def strip_around(time: str) -> str:
    """The columns that `links.ECG` needs. As text, since a link takes a value as it is displayed."""
    milliseconds = f"(1000 * date_part('epoch', {time}))::bigint"
    return f"({milliseconds} - 10000)::text AS strip_from, ({milliseconds} + 20000)::text AS strip_to"
