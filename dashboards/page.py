"""What every dashboard has: its links, its variables, and rows of panels that fill the width."""

from collections.abc import Sequence

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models import dashboard as model

from dashboards.links import CONSOLE, Link
from dashboards.sql import SOURCE
from heartward.operations.grafana import CONSOLE_VARIABLE

TAG = "heartward"

# Its height, then each panel with its share of the 24 columns.
Row = tuple[int, Sequence[tuple[int, Builder[model.Panel]]]]


def choice(name: str, sql: str) -> dashboard.QueryVariable:
    """The first row is the default."""
    return (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(SOURCE)
        .query(" ".join(sql.split()))
        .refresh(model.VariableRefresh.ON_DASHBOARD_LOAD)
        .sort(model.VariableSort.DISABLED)
        .allow_custom_value(False)
    )


def ward_choice() -> dashboard.QueryVariable:
    # Grafana's own "All" lists the wards at the time of loading, and would miss the patients of a new one.
    return choice(
        "ward",
        """SELECT __text, __value FROM (
               SELECT 0 AS place, 'All wards' AS __text, 'all' AS __value UNION
               SELECT 1, coalesce(nullif(ward, ''), 'No ward'), ward_key FROM dashboards.patients WHERE ward IS NOT NULL
           ) AS wards ORDER BY place, __text""",
    )


def page(
    name: str,
    description: str,
    rows: Sequence[Row],
    *,
    period: str,
    refresh: str,
    console: Sequence[Link],
    variables: Sequence[Builder[model.VariableModel]] = (),
) -> dashboard.Dashboard:
    address = choice(CONSOLE_VARIABLE, "SELECT url FROM dashboards.console").hide(model.VariableHide.HIDE_VARIABLE)
    address.build().skip_url_sync = True  # or a crafted link could send staff to another site's login
    board = (
        dashboard.Dashboard(name)
        .uid(f"{TAG}-{name.lower()}")
        .description(description)
        .tags([TAG])
        .readonly()
        .timezone("browser")
        .time(f"now-{period}", "now")
        .refresh(refresh)
        .timepicker(dashboard.TimePicker().refresh_intervals(["2s", "5s", "10s", "30s", "1m", "5m"]))
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .variables([*variables, address])
        .link(dashboard.DashboardLink("").type(model.DashboardLinkType.DASHBOARDS).tags([TAG]).include_vars(True))
    )
    for title, path in console:
        link = dashboard.DashboardLink(title).type(model.DashboardLinkType.LINK).icon("external link")
        board.link(link.url(CONSOLE + path).target_blank(True))
    number = top = 0
    for height, panels in rows:
        left = 0
        for width, builder in panels:
            number += 1
            builder.build().id_val = number
            builder.build().grid_pos = model.GridPos(height, width, left, top)
            board.with_panel(builder)
            left += width
        top += height
    return board
