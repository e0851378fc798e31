"""Whether Heartward itself is keeping up."""

from grafana_foundation_sdk.builders import table
from grafana_foundation_sdk.builders.dashboard import Dashboard

from dashboards import colours, links
from dashboards.alarms import alarm_list
from dashboards.links import Link
from dashboards.page import page
from dashboards.panels import CLOCK, CLOCK_FIELD, HIDDEN, Column, bars, colour, graph, listing, tiles
from dashboards.sql import PERIOD

SERVICES = ("ingest", "writer", "alerting")


def dashboard() -> Dashboard:
    states = ", ".join(f"""min(state) FILTER (WHERE service = '{name}') AS "{name.title()}\"""" for name in SERVICES)
    services = tiles(
        "",
        f"""SELECT {states}, {CLOCK}
            FROM dashboards.services, LATERAL (
                SELECT CASE WHEN running THEN 'Running' ELSE 'NOT RUNNING' END
                       || coalesce(' (' || dashboards.duration(age_s) || ')', '')) AS s (state)""",
        {name.title(): {"mappings": colours.EQUIPMENT} for name in SERVICES} | CLOCK_FIELD,
        filled=True,
    ).description("With the time since each last made progress. The worker shows in the reports judged.")
    samples = graph("Samples stored a second", [_metric("samples_per_s", "rate", "Samples")], {}, "short")
    reports = graph("Reports judged a second", [_metric("reports_per_s", "rate", "Reports")], {}, "short")
    reports.description("About one for each ECG that is being analysed.")
    lag = graph(
        "Lag, worst",
        [
            _metric("lag_s", "highest", "Findings at alerting"),
            _metric("findings_lag_s", "highest", "Findings at the writer"),
            _metric("readings_lag_s", "highest", "Readings at the writer"),
            _metric("backlog_lag_s", "highest", "Backlog at the writer"),
        ],
        {},
        "s",
    )
    delay = graph("Delay from alarm to delivery, worst", [_metric("delivery_delay_s", "highest", "Delay")], {}, "s")
    failures = bars("Failed attempts", _metric("failed_deliveries", "total", "Failed"), {"Failed": colour("red")})
    waiting = graph("Messages waiting", [_metric("waiting_deliveries", "highest", "Waiting")], {}).decimals(0)
    own = "patient_id IS NULL AND (resolved_at IS NULL OR $__timeFilter(raised_at))"
    alarms = alarm_list("Alarms of the system and gateways", own, "resolved_at IS NOT NULL, raised_at DESC", "None.")
    return page(
        "Pipeline",
        "Throughput, lag, delay and failed deliveries.",
        [
            (3, [(24, services)]),
            (7, [(8, samples.min(0)), (8, reports.min(0)), (8, lag.min(0))]),
            (7, [(8, delay.min(0)), (8, failures), (8, waiting.min(0))]),
            (8, [(24, _undelivered())]),
            (8, [(24, alarms)]),
        ],
        period="3h",
        refresh="10s",
        console=[Link("Alarms in the console", "/alarms")],
    )


def _metric(name: str, column: str, label: str) -> str:
    return f"""SELECT "time", {column} AS "{label}" FROM dashboards.metric('{name}', {PERIOD})"""


def _undelivered() -> table.Panel:
    return listing(
        "Failed deliveries",
        """SELECT CASE outcome WHEN 'pending' THEN 'Still trying' ELSE 'Given up' END AS "Outcome",
                  created_at AS "Due", receiver_id AS "Receiver", type AS "Message", priority AS "Priority",
                  attempts AS "Attempts", 'Open' AS "Console", alarm_id
           FROM dashboards.deliveries
           WHERE outcome = 'pending' AND attempts > 0 OR outcome = 'failed' AND $__timeFilter(created_at)
           ORDER BY outcome DESC, created_at DESC LIMIT 1000""",
        {
            "Outcome": Column(130, fill=colours.by_words({"^Given up": colours.HIGH, "^Still": colours.MEDIUM})),
            "Due": Column(170, unit="dateTimeAsIsoNoDateIfToday"),
            "Console": Column(90, links.ALARM),
            "alarm_id": HIDDEN,
        },
        "No delivery has failed in this period.",
    ).description("What the receiver answered is on the alarm's page in the console.")
