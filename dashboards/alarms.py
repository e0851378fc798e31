"""Open and past alarms, how fast they are answered, and where the noise comes from."""

from grafana_foundation_sdk.builders import table
from grafana_foundation_sdk.builders.dashboard import Dashboard

from dashboards import colours, links
from dashboards.links import Link
from dashboards.page import page, ward_choice
from dashboards.panels import CLOCK, CLOCK_FIELD, HIDDEN, Column, bars, colour, graph, listing, tiles
from dashboards.sql import IN_WARD, IN_WARD_OR_NONE, PERIOD, strip_around

MOST_LISTED = 1000
RAISED = f"$__timeFilter(raised_at) AND kind <> 'test' AND {IN_WARD_OR_NONE}"
STEP = "$__interval_ms * interval '1 ms'"
PATIENT_DAYS = f"(SELECT sum(days) FROM dashboards.patient_days({PERIOD}) WHERE {IN_WARD})"


def alarm_list(title: str, where: str, order: str, empty: str) -> table.Panel:
    return listing(
        title,
        f"""SELECT status AS "Status", started_at AS "Began",
                   title || CASE WHEN late THEN ' (found late)' WHEN covered THEN ' (covered)' ELSE '' END AS "Alarm",
                   CASE WHEN patient_id IS NOT NULL THEN 'ECG' END AS "Strip",
                   CASE WHEN patient_id IS NULL AND patients <> '{{}}'
                        THEN label || ', ' || cardinality(patients) || ' affected' ELSE label END AS "Who",
                   ward AS "Ward", bed AS "Bed", round(worst_value::numeric, 1)::float8 AS "Worst",
                   coalesce(dashboards.duration(date_part('epoch', ended_at - started_at)), 'ongoing') AS "Lasted",
                   dashboards.duration(acknowledge_s) AS "Acknowledged in",
                   CASE verdict WHEN true THEN 'True' WHEN false THEN 'False' END AS "Verdict",
                   CASE WHEN sounding THEN 'Acknowledge' ELSE 'Open' END AS "Console", alarm_id, patient_id,
                   {strip_around("started_at")}
            FROM (SELECT * FROM dashboards.alarms WHERE {where} ORDER BY {order} LIMIT {MOST_LISTED}) AS listed
            ORDER BY {order}""",
        {
            "Status": Column(190, fill=colours.STATUS),
            "Began": Column(170, unit="dateTimeAsIsoNoDateIfToday"),
            "Alarm": Column(260),
            "Strip": Column(70, links.ECG),
            "Console": Column(120, links.ALARM),
            **dict.fromkeys(["alarm_id", "patient_id", "strip_from", "strip_to"], HIDDEN),
        },
        empty,
    ).description(f"At most {MOST_LISTED:,}. A covered alarm is silent because a graver one speaks for it.")


def dashboard() -> Dashboard:
    figures = tiles(
        "",
        f"""SELECT count(*) AS "Alarms in this period",
                   count(ward_key) / {PATIENT_DAYS} AS "Per patient-day",
                   count(ward_key) FILTER (WHERE audible) / {PATIENT_DAYS} AS "Audible per patient-day",
                   percentile_cont(0.5) WITHIN GROUP (ORDER BY acknowledge_s) AS "Median time to acknowledge",
                   count(*) FILTER (WHERE audible AND acknowledge_s IS NULL) AS "Audible, not acknowledged",
                   avg((NOT verdict)::integer)::float8 AS "False, of those judged", {CLOCK}
            FROM dashboards.alarms WHERE {RAISED}""",
        {
            "Per patient-day": {"decimals": 1},
            "Audible per patient-day": {"decimals": 1},
            "Median time to acknowledge": {"unit": "s", "decimals": 0},
            "False, of those judged": {"unit": "percentunit", "decimals": 0},
            **CLOCK_FIELD,
        },
    ).description("A patient-day is 24 hours of wearing a device. Audible alarms are medium or high, and not covered.")
    priorities = {"High": colour("red"), "Medium": colour(colours.MEDIUM), "Low": colour(colours.LOW)}
    raised = bars("Alarms raised", _by_priority("count(*)", "coalesce({}, 0)"), priorities)
    median = "percentile_cont(0.5) WITHIN GROUP (ORDER BY acknowledge_s)"
    answered = graph("Median time to acknowledge", [_by_priority(median, "{}")], priorities, "s").min(0)
    for panel in (raised, answered):
        panel.max_data_points(48).interval("1m")
    still_open = f"resolved_at IS NULL AND {IN_WARD_OR_NONE}"
    past = f"resolved_at IS NOT NULL AND $__timeFilter(raised_at) AND {IN_WARD_OR_NONE}"
    return page(
        "Alarms",
        "Open and past alarms, the time to acknowledge them, and their noisiest sources.",
        [
            (3, [(24, figures)]),
            (9, [(24, alarm_list("Open now", still_open, "covered, urgency, raised_at, kind", "No alarm is open."))]),
            (7, [(12, raised), (12, answered)]),
            (9, [(14, _noisiest_sources()), (10, _noisiest_kinds())]),
            (12, [(24, alarm_list("Past", past, "raised_at DESC", "No past alarm in this period."))]),
        ],
        period="24h",
        refresh="10s",
        console=[Link("Alarms in the console", "/alarms")],
        variables=[ward_choice()],
    )


def _by_priority(aggregate: str, shown: str) -> str:
    names = ("high", "medium", "low")
    inner = ", ".join(f"{aggregate} FILTER (WHERE priority = '{name}') AS {name}" for name in names)
    outer = ", ".join(f'{shown.format(name)} AS "{name.capitalize()}"' for name in names)
    return f"""
        SELECT "time", {outer}
        FROM generate_series(date_bin({STEP}, $__timeFrom()::timestamptz, 'epoch'), $__timeTo(), {STEP}) AS "time"
        LEFT JOIN (
            SELECT date_bin({STEP}, raised_at, 'epoch') AS "time", {inner}
            FROM dashboards.alarms WHERE {RAISED} GROUP BY 1
        ) AS steps USING ("time") ORDER BY 1"""


_TALLIES = """count(*) AS "Alarms", count(*) FILTER (WHERE audible) AS "Audible",
                   count(*) FILTER (WHERE NOT verdict) AS "Judged false\""""


def _noisiest_sources() -> table.Panel:
    return listing(
        "Noisiest sources",
        f"""SELECT label AS "Who", dashboards.title(kind) AS "Alarm", {_TALLIES},
                   CASE WHEN patient_id IS NOT NULL THEN 'Patient' END AS "Open", patient_id
            FROM dashboards.alarms WHERE {RAISED}
            GROUP BY patient_id, label, kind ORDER BY "Audible" DESC, "Alarms" DESC, 1, 2 LIMIT 20""",
        {"Who": Column(200), "Alarm": Column(220), "Open": Column(80, links.PATIENT), "patient_id": HIDDEN},
        "No alarm in this period.",
    )


def _noisiest_kinds() -> table.Panel:
    return listing(
        "Noisiest kinds",
        f"""SELECT dashboards.title(kind) AS "Alarm", {_TALLIES}
            FROM dashboards.alarms WHERE {RAISED} GROUP BY kind ORDER BY "Audible" DESC, "Alarms" DESC, 1""",
        {"Alarm": Column(220)},
        "No alarm in this period.",
    )
