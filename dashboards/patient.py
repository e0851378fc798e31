"""One patient: the signal, what was found in it, and the trends."""

from collections.abc import Mapping

from grafana_foundation_sdk.builders import dashboard as builders
from grafana_foundation_sdk.builders import stat, statetimeline, table, timeseries
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models.dashboard import DynamicConfigValue, ValueMap, ValueMappingResult, VariableOption

from dashboards import colours, ward
from dashboards.alarms import alarm_list
from dashboards.links import Link
from dashboards.page import Row, choice, page
from dashboards.panels import (
    CLOCK,
    CLOCK_FIELD,
    Column,
    Settings,
    by_thresholds,
    colour,
    graph,
    legend,
    listing,
    showing,
    thresholds,
    tiles,
    tooltip,
)
from dashboards.sql import PATIENT, PERIOD, SOURCE, Query, aged

BEATS = {
    "N": ("Normal", "text"),
    "S": ("Supraventricular", "orange"),
    "V": ("Ventricular", "red"),
    "F": ("Fusion", "purple"),
    "Q": ("Unclassified", colours.GREY),
}
# An open alarm is in every period since it began, and a past one until its condition ended.
DURING = f"patient_id = {PATIENT} AND started_at <= $__timeTo() AND (ended_at IS NULL OR ended_at >= $__timeFrom())"
ZOOM_IN = "Drag across any graph to zoom in, or click ECG beside an alarm."


def dashboard() -> builders.Dashboard:
    patients = choice(
        "patient",
        """SELECT CASE WHEN name = '' THEN label ELSE name || ' (' || patient_id || ')' END AS __text,
                  patient_id AS __value
           FROM dashboards.patients ORDER BY admitted DESC, ward IS NULL, label""",
    )
    lead = builders.CustomVariable("lead").label("ECG lead").values("1,2,3").allow_custom_value(False)
    listed = f"({DURING} OR patient_id = {PATIENT} AND resolved_at IS NULL)"
    alarms = alarm_list("Alarms", listed, "resolved_at IS NOT NULL, started_at DESC", "No alarm in this period.")
    board = page(
        "Patient",
        "One patient's ECG, pleth, rhythm, trends and alarms.",
        [
            (3, [(24, _present())]),
            (8, [(24, _ecg())]),
            (4, [(24, _pleth())]),
            (5, [(24, _timeline())]),
            *_trends(),
            (8, [(18, alarms), (6, _latest())]),
        ],
        period="3h",
        refresh="5s",
        console=[
            Link("Live", "/patients/${patient:percentencode}"),
            Link("Review on an ECG grid", "/patients/${patient:percentencode}/review?at=${__from}"),
        ],
        variables=[patients, lead.current(VariableOption(True, "1", "1"))],
    )
    for priority, shade in (("high", "red"), ("medium", colours.MEDIUM), ("low", colours.LOW)):
        board.annotation(_annotation(priority, shade))
    return board


def _annotation(priority: str, shade: str) -> builders.AnnotationQuery:
    # Grafana reads this text as HTML, so it holds nothing that a person typed.
    sql = f"""SELECT started_at AS "time", coalesce(ended_at, greatest(now(), started_at)) AS "timeEnd", title AS text,
                     priority || ',' || state AS tags
              FROM dashboards.alarms WHERE priority = '{priority}' AND {DURING} ORDER BY started_at DESC LIMIT 1000"""
    annotation = builders.AnnotationQuery().name(f"{priority.capitalize()} alarms").datasource(SOURCE)
    return annotation.icon_color(shade).enable(priority != "low").target(Query(sql))


def _present() -> stat.Panel:
    ink = {"mappings": colours.AGED}
    return tiles(
        "",
        f"""SELECT p.label AS "Patient", nullif(concat_ws(', ', nullif(p.ward, ''), nullif(p.bed, '')), '') AS "Place",
                   coalesce(status, 'Not admitted') AS "Status now",
                   {ward.RATE} AS "Rate",
                   {ward.SPO2} AS "SpO2",
                   {ward.RHYTHM} AS "Rhythm", {CLOCK}
            FROM dashboards.patients p LEFT JOIN dashboards.ward USING (patient_id) WHERE patient_id = {PATIENT}""",
        {
            "Status now": {
                "mappings": colours.by_words({"^(HIGH|CHECK)": "red", "^(MEDIUM|NOT)": "orange", "^LOW": "blue"})
            },
            "Rate": ink,
            "SpO2": ink,
            "Rhythm": {"mappings": colours.RHYTHM},
            **CLOCK_FIELD,
        },
    )


def _waveform(name: str, signal: str, lead: str, shade: str, unit: str) -> timeseries.Panel:
    samples = f"""SELECT "time", value AS "{name}" FROM dashboards.strip({PATIENT}, '{signal}', {lead}, {PERIOD})"""
    columns = ", ".join(f"""CASE label WHEN '{label}' THEN 1 END AS "{word}\"""" for label, (word, _) in BEATS.items())
    beats = f'SELECT "time", {columns} FROM dashboards.beats({PATIENT}, {PERIOD})'
    fields = {word: _beat_label(label, ink) for label, (word, ink) in BEATS.items()}
    return (
        graph(name, [samples, beats], {name: {**colour(shade), "unit": unit}, **fields})
        .description("The last 30 s, or the period that you have zoomed to. Storing takes up to 10 s.")
        .time_from("30s")
        .show_points(kinds.VisibilityMode.NEVER)
        .tooltip(tooltip(kinds.TooltipDisplayMode.SINGLE))
        .no_value(f"Nothing is stored here, or the period is over a minute, too long to draw. {ZOOM_IN}")
        .override_by_field_type("number", [DynamicConfigValue("noValue", " ")])
    )


def _beat_label(label: str, ink: str) -> Settings:
    """A point near the top of an axis of its own, whose value is shown as the letter."""
    return {
        **colour(ink),
        "custom.drawStyle": "points",
        "custom.showPoints": "always",
        "custom.showValues": True,
        "custom.axisPlacement": "hidden",
        "min": 0,
        "max": 1.15,
        "mappings": [ValueMap({"1": ValueMappingResult(text=label)})],
    }


def _ecg() -> timeseries.Panel:
    # Soft limits, so that the noise on a flat line is not magnified until it looks like fibrillation.
    limits = [DynamicConfigValue("custom.axisSoftMin", -1), DynamicConfigValue("custom.axisSoftMax", 2)]
    panel = _waveform("ECG", "ecg", "${lead:sqlstring}::integer", "green", "suffix: mV")
    return panel.title("ECG, lead ${lead}").override_by_name("ECG", limits)


def _pleth() -> timeseries.Panel:
    return _waveform("Pleth", "pleth", "1", "light-blue", "none").legend(legend(False))


def _timeline() -> statetimeline.Panel:
    sql = f"""SELECT "time", rhythm AS "Rhythm", ectopy AS "Ectopy", signal AS "Signal"
              FROM dashboards.rhythm({PATIENT}, {PERIOD})"""
    return (
        showing(statetimeline.Panel(), "Rhythm", [sql], {})
        .description("An episode is drawn at least 1/500 of the period wide, so that a short one is never hidden.")
        .mappings(colours.TIMELINE)
        .color_scheme(by_thresholds())
        .thresholds(thresholds("transparent"))
        .merge_values(True)
        .show_value(kinds.VisibilityMode.AUTO)
        .fill_opacity(90)
        .axis_width(60)
        .legend(legend(False))
        .tooltip(tooltip(kinds.TooltipDisplayMode.SINGLE))
    )


def _trend(columns: str) -> str:
    return f'SELECT "time", {columns} FROM dashboards.trend({PATIENT}, {PERIOD})'


def _measured(signal: str, columns: str) -> str:
    return f"""SELECT "time", {columns} FROM dashboards.measurement({PATIENT}, '{signal}', {PERIOD})"""


def _band(shade: str) -> Mapping[str, Settings]:
    edge = {**colour(shade), "custom.lineWidth": 0, "custom.showPoints": "never"}
    return {"Lowest": edge, "Highest": {**edge, "custom.fillBelowTo": "Lowest", "custom.fillOpacity": 25}}


def _spot(title: str, unit: str, *signals: str) -> timeseries.Panel:
    queries = [_measured(signal, f'mean AS "{signal.capitalize()}"') + " WHERE mean IS NOT NULL" for signal in signals]
    panel = graph(title, queries, {}, f"suffix: {unit}").draw_style(kinds.GraphDrawStyle.POINTS).point_size(5)
    return panel.legend(legend(len(signals) > 1)).no_value("Not measured in this period")


def _trends() -> list[Row]:
    rate = graph(
        "Heart rate",
        [
            _trend('heart_rate AS "ECG", heart_rate_min AS "Lowest", heart_rate_max AS "Highest"'),
            _measured("pulse", 'mean AS "Pulse"'),
            _measured("heart_rate", 'mean AS "Rate sensor"'),
        ],
        {"ECG": colour("green"), "Pulse": colour("light-blue"), "Rate sensor": colour("orange"), **_band("green")},
        "suffix: bpm",
    )
    spo2 = graph(
        "SpO2",
        [_measured("spo2", 'mean AS "SpO2", lowest AS "Lowest", highest AS "Highest"')],
        {"SpO2": colour("light-blue"), **_band("light-blue")},
        "percent",
    )
    ectopy = graph(
        "Ectopic beats a minute",
        [_trend('s_per_minute AS "Supraventricular", v_per_minute AS "Ventricular"')],
        {word: colour(ink) for word, ink in (BEATS["S"], BEATS["V"])},
    )
    shares = graph(
        "AF burden and coverage",
        [_trend('af_share AS "In AF", analysed_share AS "Analysed"')],
        {"In AF": colour("orange"), "Analysed": colour(colours.GREY)},
        "percentunit",
    )
    variability = graph("Variability", [_trend('sdnn_ms AS "SDNN", rmssd_ms AS "RMSSD"')], {}, "suffix: ms")
    for panel in (rate, spo2, ectopy, shares, variability):
        panel.description("A point is ten seconds. Over more than three hours it is ten minutes or more.")
    rate.decimals(0).axis_soft_min(50).axis_soft_max(110)
    spo2.decimals(0).axis_soft_min(85).max(100)
    others = [
        _spot("Blood pressure", "mmHg", "systolic", "diastolic"),
        _spot("Temperature", "°C", "temperature"),
        _spot("Breathing rate", "/min", "respiration"),
        _spot("Blood sugar", "mg/dL", "glucose"),
    ]
    return [
        (7, [(12, rate), (12, spo2)]),
        (6, [(8, ectopy.min(0).axis_soft_max(10)), (8, shares.min(0).max(1)), (8, variability.min(0))]),
        (6, [(6, panel) for panel in others]),
    ]


def _latest() -> table.Panel:
    value = aged("coalesce(text, trim_scale(round(value::numeric, 2))::text)")
    return listing(
        "Latest values",
        f"""SELECT dashboards.title(signal) AS "Signal", {value} AS "Value"
            FROM dashboards.vitals WHERE patient_id = {PATIENT} ORDER BY signal""",
        {"Value": Column(ink=colours.AGED)},
        "Nothing has been measured.",
    )
