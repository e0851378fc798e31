"""Gateways and the nodes that they hear."""

from grafana_foundation_sdk.builders import common, geomap, table
from grafana_foundation_sdk.builders.dashboard import Dashboard
from grafana_foundation_sdk.models.common import FrameGeometrySourceMode
from grafana_foundation_sdk.models.geomap import TooltipMode

from dashboards import colours, links
from dashboards.links import Link
from dashboards.page import page, ward_choice
from dashboards.panels import (
    CLOCK,
    CLOCK_FIELD,
    HIDDEN,
    Column,
    by_thresholds,
    listing,
    lit,
    showing,
    thresholds,
    tiles,
)
from dashboards.sql import IN_WARD_OR_NONE, WARD, aged

SILENT = "state IN ('Silent', 'Never heard')"
GATEWAYS = f"""dashboards.gateways LEFT JOIN (
                SELECT gateway_id, count(DISTINCT patient_id) AS patients
                FROM dashboards.devices WHERE {IN_WARD_OR_NONE} GROUP BY 1
            ) AS served USING (gateway_id) WHERE ({WARD} = 'all' OR patients > 0)"""


def dashboard() -> Dashboard:
    counts = tiles(
        "",
        f"""SELECT (SELECT count(*) FROM {GATEWAYS} AND patients > 0 AND state IN ('Offline', 'Radio dead'))
                       AS "Gateways down",
                   count(patient_id) FILTER (WHERE {SILENT}) AS "Silent",
                   count(patient_id) FILTER (WHERE battery IN ('low', 'flat')) AS "Low battery",
                   count(*) FILTER (WHERE patient_id IS NULL AND NOT stale) AS "Sending, unassigned",
                   count(patient_id) AS "Worn", {CLOCK}
            FROM dashboards.devices WHERE {IN_WARD_OR_NONE}""",
        {
            "Gateways down": lit(colours.HIGH),
            "Silent": lit(colours.HIGH),
            "Low battery": lit(colours.MEDIUM),
            "Sending, unassigned": lit(colours.LOW),
            **CLOCK_FIELD,
        },
        filled=True,
    ).description("Only gateways and devices that a patient depends on count as trouble.")
    return page(
        "Devices",
        "Gateways and nodes: battery, signal, loss, backlog and position.",
        [(3, [(24, counts)]), (10, [(15, _gateways()), (9, _map())]), (14, [(24, _nodes())])],
        period="1h",
        refresh="10s",
        console=[Link("Devices in the console", "/devices")],
        variables=[ward_choice()],
    )


def _reading(value: str, unit: str) -> str:
    """Empty for a device that does not report it."""
    return f"CASE WHEN {value} IS NOT NULL THEN " + aged(f"{value} || '{unit}'") + " END"


def _gateways() -> table.Panel:
    return listing(
        "Gateways, worst first",
        f"""SELECT state AS "State", gateway_id AS "Gateway", coalesce(patients, 0) AS "Patients",
                   dashboards.duration(age_s) AS "Last heard",
                   {aged("dashboards.duration(backlog_s)")} AS "Backlog",
                   {aged("round(100 * spool_used) || '%'")} AS "Spool used",
                   {aged("round(clock_error_s::numeric, 1) || ' s'")} AS "Clock ahead", problem AS "Problem"
            FROM {GATEWAYS}
            ORDER BY coalesce(patients, 0) = 0, state NOT IN ('Offline', 'Radio dead'), state = 'OK', gateway_id""",
        {
            "State": Column(120, fill=colours.EQUIPMENT),
            **dict.fromkeys(["Backlog", "Spool used", "Clock ahead"], Column(ink=colours.AGED)),
        },
        "No gateway has connected yet.",
    )


def _nodes() -> table.Panel:
    battery = "nullif(concat_ws(', ', round(battery_v::numeric, 2) || ' V', nullif(battery, 'unknown')), '')"
    return listing(
        "Nodes, worst first",
        f"""SELECT state AS "State", device_id AS "Device", label AS "Patient", gateway_id AS "Gateway",
                   sensor AS "Sensor", dashboards.duration(age_s) AS "Last heard",
                   {_reading(battery, "")} AS "Battery",
                   {_reading("round(rssi_dbm)", " dBm")} AS "Signal",
                   {_reading("round(100 * loss::numeric, 1)", "%")} AS "Loss", parent AS "Relayed by", patient_id
            FROM dashboards.devices WHERE {IN_WARD_OR_NONE}
            ORDER BY patient_id IS NULL AND stale IS NOT FALSE, NOT {SILENT},
                     patient_id IS NOT NULL AND state IN ('OK', 'Resting'), device_id""",
        {
            "State": Column(130, fill=colours.EQUIPMENT),
            "Patient": Column(link=links.PATIENT),
            **dict.fromkeys(["Battery", "Signal", "Loss"], Column(ink=colours.AGED)),
            "patient_id": HIDDEN,
        },
        "No device has been heard yet.",
    )


def _map() -> geomap.Panel:
    # Many nodes share a position, so the worst comes last and is drawn on top.
    sql = f"""SELECT label AS "Patient", device_id AS "Device", gateway_id AS "Gateway", state AS "State",
                     CASE WHEN {SILENT} THEN 2 WHEN state IN ('OK', 'Resting') THEN 0 ELSE 1 END AS "Trouble",
                     latitude, longitude
              FROM dashboards.devices WHERE latitude IS NOT NULL AND {IN_WARD_OR_NONE} ORDER BY "Trouble", device_id"""
    style = {
        "color": {"field": "Trouble", "fixed": colours.WELL},
        "size": {"field": "Trouble", "fixed": 6, "min": 5, "max": 11},
        "opacity": 0.9,
    }
    place = (
        common.FrameGeometrySource().mode(FrameGeometrySourceMode.COORDS).latitude("latitude").longitude("longitude")
    )
    markers = common.MapLayerOptions().type("markers").name("Nodes").location(place).tooltip(True)
    return (
        showing(geomap.Panel(), "Where the nodes are", [sql], {"Trouble": {"min": 0, "max": 2}})
        .description("The last reported position, or else the patient's registered one. Larger is worse.")
        .color_scheme(by_thresholds())
        .thresholds(thresholds(colours.WELL, (1, colours.MEDIUM), (2, "red")))
        .basemap(common.MapLayerOptions().type("default").name("Base map"))
        .layers([markers.config({"style": style, "showLegend": False})])
        .view(geomap.MapViewConfig().id("fit").all_layers(True).zoom(14).padding(10))
        .controls(geomap.ControlsOptions().show_zoom(True).show_attribution(True).mouse_wheel_zoom(False))
        .tooltip(geomap.TooltipOptions().mode(TooltipMode.DETAILS))
    )
