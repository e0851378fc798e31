"""The demo's patients: admitting them, playing them, and showing them in the terminal."""

import asyncio
import contextlib
import time
from datetime import datetime

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from heartward.runtime.clock import Every
from heartward.runtime.lifecycle import run_together, sleep_unless
from heartward.simulation.admission import admit_ward
from heartward.simulation.ward import SimulatedWard
from heartward.store import registry, users
from heartward.store.database import Connection, Database, Unavailable

GATEWAY = "demo"
REFRESH_S = 0.5
PLAIN_EVERY_S = 10.0  # between tables, where the output is no terminal
RESOLVE_WITHIN_S = 5.0

_PATIENTS = """
    SELECT p.name,
           coalesce(CASE WHEN s.received_at > now() - interval '10 s' THEN s.heart_rate END, rate.value),
           spo2.value,
           CASE WHEN s.received_at > now() - interval '10 s' THEN array_to_string(s.conditions, ' ') END,
           (SELECT string_agg(kind || ' (' || priority || ')', ', ' ORDER BY raised_at) FROM alarms
            WHERE patient_id = p.id AND resolved_at IS NULL AND announced)
    FROM patients p
    LEFT JOIN patient_status s ON s.patient_id = p.id
    LEFT JOIN latest_measurements rate ON (rate.patient_id, rate.signal) = (p.id, 'heart_rate')
        AND rate.measured_at > now() - interval '60 s'
    LEFT JOIN latest_measurements spo2 ON (spo2.patient_id, spo2.signal) = (p.id, 'spo2')
        AND spo2.measured_at > now() - interval '10 s'
    WHERE p.id = ANY(%(ids)s) ORDER BY array_position(%(ids)s, p.id)
"""
_ALARMS = """
    SELECT a.id, raised_at, priority, kind, coalesce(p.name, nullif(subject, ''), 'the system')
    FROM alarms a LEFT JOIN patients p ON p.id = a.patient_id WHERE raised_at >= %s AND announced ORDER BY raised_at
"""


async def play(
    ward: SimulatedWard, database_url: str, console_url: str, seconds: float | None, stop: asyncio.Event
) -> None:
    with contextlib.closing(Database(database_url)) as database:
        await database.run(_end_earlier_demo)
        await database.run(admit_ward, ward)
        link = await database.run(users.login_link, console_url)
        terminal = Console(highlight=False, markup=False)
        terminal.print(f"Heartward is ready. This link logs in to the console, once:\n{link}", soft_wrap=True)
        terminal.print("Ctrl-C stops it. This is not a certified medical device.\n")
        ward.start()
        await run_together(_show(ward, database, terminal, stop), _stop_after(ward, seconds, stop))


async def _stop_after(ward: SimulatedWard, seconds: float | None, stop: asyncio.Event) -> None:
    while seconds and not await sleep_unless(stop, 0.02):
        if ward.played_s >= seconds:
            stop.set()


def _end_earlier_demo(connection: Connection) -> None:
    """In a folder that is kept, its patients would count as unwatched, and its latched alarms would hide new ones."""
    earlier = connection.execute(
        "SELECT DISTINCT patient_id FROM assignments JOIN devices d ON d.id = device_id"
        " WHERE gateway_id = %s AND ended_at IS NULL",
        [GATEWAY],
    )
    patients = [patient for (patient,) in earlier]
    for patient in patients:
        registry.discharge(connection, patient)
    deadline = time.monotonic() + RESOLVE_WITHIN_S
    still_open = "SELECT FROM alarms WHERE patient_id = ANY(%s) AND resolved_at IS NULL"
    while connection.execute(still_open, [patients]).rowcount and time.monotonic() < deadline:
        time.sleep(0.1)


async def _show(ward: SimulatedWard, database: Database, terminal: Console, stop: asyncio.Event) -> None:
    began, shown, plain = datetime.now().astimezone(), set(), Every(PLAIN_EVERY_S)
    ids = [patient.id for patient in ward.patients]

    def look(connection: Connection) -> tuple[list[tuple[object, ...]], list[tuple[str, datetime, str, str, str]]]:
        return connection.execute(_PATIENTS, {"ids": ids}).fetchall(), connection.execute(_ALARMS, [began]).fetchall()

    with Live(console=terminal, auto_refresh=False) as live:
        while not await sleep_unless(stop, REFRESH_S):
            with contextlib.suppress(Unavailable):
                patients, alarms = await database.run(look)
                for alarm_id, at, priority, kind, who in alarms:
                    if alarm_id not in shown:
                        shown.add(alarm_id)
                        line = f"{at.astimezone():%H:%M:%S} ALARM {priority}: {kind}, {who}"
                        terminal.print(line, style="bold red" if priority == "high" else "yellow")
                if terminal.is_terminal:
                    live.update(_table(patients, ward.played_s), refresh=True)
                elif plain.due():
                    terminal.print(_table(patients, ward.played_s))


def _table(patients: list[tuple[object, ...]], played_s: float) -> Table:
    table = Table(f"After {played_s:.0f} s", "Rate", "SpO2", "Findings", "Open alarms")
    for name, rate, spo2, conditions, alarms in patients:
        table.add_row(
            Text(str(name)),
            "-" if rate is None else f"{rate:.0f} bpm",
            "-" if spo2 is None else f"{spo2:.0f}%",
            str(conditions or ""),
            Text(str(alarms or ""), "bold red" if "(high)" in str(alarms) else "yellow"),
        )
    return table
