"""The few kinds of panel that the dashboards are made of, with their house style."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from grafana_foundation_sdk.builders import common, dashboard, geomap, stat, statetimeline, table, timeseries
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models.dashboard import (
    DynamicConfigValue,
    FieldColorModeId,
    Threshold,
    ThresholdsMode,
    ValueMapping,
)

from dashboards.links import Link
from dashboards.sql import SOURCE, Query

Panel = TypeVar("Panel", geomap.Panel, stat.Panel, statetimeline.Panel, table.Panel, timeseries.Panel)
Settings = Mapping[str, object]


@dataclass(frozen=True)
class Column:
    width: int | None = None
    link: Link | None = None
    fill: Sequence[ValueMapping] = ()  # colours of the cell
    ink: Sequence[ValueMapping] = ()  # or of its text
    unit: str | None = None
    hidden: bool = False  # there only for links

    def settings(self) -> Settings:
        settings: dict[str, object] = {
            "custom.width": self.width,
            "custom.hideFrom.viz": self.hidden,
            "links": self.link and [self.link.to_field_config()],
            "mappings": self.fill or self.ink,
            "unit": self.unit,
        }
        if self.fill:
            settings["custom.cellOptions"] = {"type": "color-background", "mode": "basic"}
            settings["thresholds"] = thresholds("transparent").build()
        elif self.ink:
            settings["custom.cellOptions"] = {"type": "color-text"}
        return {name: value for name, value in settings.items() if value}


HIDDEN = Column(hidden=True)


def thresholds(base: str, *steps: tuple[float, str]) -> dashboard.ThresholdsConfig:
    every = [Threshold(None, base), *(Threshold(value, colour) for value, colour in steps)]
    return dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(every)


def by_thresholds() -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(FieldColorModeId.THRESHOLDS)


def colour(name: str) -> Settings:
    return {"color": {"mode": "fixed", "fixedColor": name}}


def showing(panel: Panel, title: str, queries: Sequence[str], fields: Mapping[str, Settings]) -> Panel:
    panel.title(title).datasource(SOURCE).targets([Query(sql, chr(ord("A") + n)) for n, sql in enumerate(queries)])
    for field, settings in fields.items():
        panel.override_by_name(field, [DynamicConfigValue(name, value) for name, value in settings.items()])
    return panel


def listing(title: str, sql: str, columns: Mapping[str, Column], empty: str) -> table.Panel:
    return (
        showing(table.Panel(), title, [sql], {name: column.settings() for name, column in columns.items()})
        .cell_height(kinds.TableCellHeight.SM)
        .min_width(70)
        .cell_options(kinds.TableAutoCellOptions())
        .color_scheme(by_thresholds())
        .thresholds(thresholds("text"))
        # The words for an empty table would also fill each empty cell.
        .no_value(empty)
        .override_by_regexp("/.*/", [DynamicConfigValue("noValue", " ")])
    )


def tiles(title: str, sql: str, fields: Mapping[str, Settings], filled: bool = False) -> stat.Panel:
    """A tile for each column of a query that gives one row."""
    return (
        showing(stat.Panel(), title, [sql], fields)
        .reduce_options(common.ReduceDataOptions().calcs(["last"]).fields("/.*/"))
        .text_mode(kinds.BigValueTextMode.VALUE_AND_NAME)
        .color_mode(kinds.BigValueColorMode.BACKGROUND_SOLID if filled else kinds.BigValueColorMode.VALUE)
        .graph_mode(kinds.BigValueGraphMode.NONE)
        .orientation(kinds.VizOrientation.VERTICAL)
        .color_scheme(by_thresholds())
        .thresholds(thresholds(QUIET_TILE if filled else "text"))
        .no_value("–")
    )


QUIET_TILE = "#3d424d"
# A page that has stopped refreshing shows young ages for ever. Its clock gives it away.
CLOCK = 'now() AS "As of"'
CLOCK_FIELD = {"As of": {"unit": "time:HH:mm:ss"}}


def lit(name: str) -> Settings:
    """For a filled tile that counts trouble."""
    return {"thresholds": thresholds(QUIET_TILE, (1, name)).build()}


def tooltip(mode: kinds.TooltipDisplayMode) -> common.VizTooltipOptions:
    return common.VizTooltipOptions().mode(mode).sort(kinds.SortOrder.NONE)


def legend(shown: bool) -> common.VizLegendOptions:
    return common.VizLegendOptions().show_legend(shown).display_mode(kinds.LegendDisplayMode.LIST)


def graph(title: str, queries: Sequence[str], fields: Mapping[str, Settings], unit: str = "none") -> timeseries.Panel:
    """A line is never drawn across a null."""
    return (
        showing(timeseries.Panel(), title, queries, fields)
        .unit(unit)
        .span_nulls(False)
        .line_width(1)
        .show_points(kinds.VisibilityMode.AUTO)
        .point_size(3)
        .axis_width(60)
        .legend(legend(True))
        .tooltip(tooltip(kinds.TooltipDisplayMode.MULTI))
    )


def bars(title: str, sql: str, fields: Mapping[str, Settings]) -> timeseries.Panel:
    return (
        graph(title, [sql], fields)
        .draw_style(kinds.GraphDrawStyle.BARS)
        .bar_alignment(kinds.BarAlignment.AFTER)
        .stacking(common.StackingConfig().mode(kinds.StackingMode.NORMAL))
        .show_points(kinds.VisibilityMode.NEVER)
        .fill_opacity(80)
        .decimals(0)
        .min(0)
    )
