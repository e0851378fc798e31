"""Who needs help."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

from dashboards import colours, links
from dashboards.links import Link
from dashboards.page import page, ward_choice
from dashboards.panels import CLOCK, CLOCK_FIELD, HIDDEN, Column, listing, lit, tiles
from dashboards.sql import IN_WARD, aged, strip_around

# The cells of `dashboards.ward`, which the patient's page repeats.
RATE = aged("round(rate) || CASE rate_source WHEN 'pulse' THEN ' pulse' ELSE '' END", "rate_age_s", "rate_stale")
SPO2 = aged("round(spo2) || '%'", "spo2_age_s", "spo2_stale")
RHYTHM = aged("rhythm", "rhythm_age_s", "rhythm_stale")
DATA_AGE = "coalesce(dashboards.duration(age_s), 'no data')"


def dashboard() -> Dashboard:
    counts = tiles(
        "",
        f"""SELECT count(*) FILTER (WHERE status LIKE 'HIGH%' OR status = 'CHECK RHYTHM') AS "High",
                   count(*) FILTER (WHERE status LIKE 'MEDIUM%') AS "Medium",
                   count(*) FILTER (WHERE NOT watched) AS "Not watched", count(*) AS "Patients", {CLOCK}
            FROM dashboards.ward WHERE {IN_WARD}""",
        {"High": lit(colours.HIGH), "Medium": lit(colours.MEDIUM), "Not watched": lit(colours.UNWATCHED)} | CLOCK_FIELD,
        filled=True,
    )
    system = tiles(
        "",
        """SELECT coalesce(
               (SELECT 'NOT RUNNING: ' || string_agg(service, ', ' ORDER BY service)
                FROM dashboards.services WHERE NOT running),
               (SELECT 'ALARM: ' || title FROM dashboards.alarms
                WHERE resolved_at IS NULL AND ended_at IS NULL AND category = 'system' AND kind <> 'test'
                ORDER BY urgency LIMIT 1),
               'Running') AS "System"
        """,
        {
            "System": {
                "mappings": colours.by_words({"^(NOT RUNNING|ALARM)": colours.HIGH}),
                "links": [Link("Open the pipeline", "/d/heartward-pipeline").to_field_config()],
            }
        },
        filled=True,
    )
    patients = listing(
        "Patients, sickest first",
        f"""SELECT status AS "Status", label AS "Patient", ward AS "Ward", bed AS "Bed", alarms AS "Open alarms",
                   {RATE} AS "Rate",
                   {SPO2} AS "SpO2",
                   {RHYTHM} AS "Rhythm",
                   {DATA_AGE} AS "Data age", 'Live' AS "Console", patient_id,
                   {strip_around("alarm_started_at")}
            FROM dashboards.ward WHERE {IN_WARD} ORDER BY urgency, ward, length(bed), bed, patient_id""",
        {
            "Status": Column(190, fill=colours.STATUS),
            "Patient": Column(link=links.PATIENT),
            "Ward": Column(110),
            "Bed": Column(70),
            "Open alarms": Column(link=links.ECG),
            "Rate": Column(170, ink=colours.AGED),
            "SpO2": Column(150, ink=colours.AGED),
            "Rhythm": Column(ink=colours.RHYTHM),
            "Data age": Column(90),
            "Console": Column(80, links.LIVE),
            **dict.fromkeys(["patient_id", "strip_from", "strip_to"], HIDDEN),
        },
        "Nobody is admitted here. Admit patients in the console.",
    ).description("Each value has its age in brackets. A question mark: the sensor is there and cannot measure.")
    return page(
        "Ward",
        "Every admitted patient, sickest first.",
        [(3, [(16, counts), (8, system)]), (24, [(24, patients)])],
        period="1h",
        refresh="2s",
        console=[Link("Central station", "/")],
        variables=[ward_choice()],
    )
