"""A real console on a real port, in a thread of the test's process."""

import asyncio
import contextlib
import threading
from datetime import UTC, datetime, timedelta

import httpx

from heartward.alarms import links
from heartward.alarms.alarm import Alarm
from heartward.console.service import run_console
from heartward.console.settings import ConsoleSettings, Listener
from heartward.messages.encoding import encode
from heartward.runtime.health import Health
from heartward.store import registry, users
from heartward.store.database import to_us
from heartward.store.rows import insert
from heartward.store.waveforms import write_waveforms
from heartward.transport.local import LocalLog
from heartward.transport.ports import Record
from tests.support.signals import ecg_counts, in_pieces

PASSWORD = "correct horse battery"
MARKUP = '<img src=x onerror="alert(1)"> O\'Neil =1+1'


class Console:
    """`db` is the superuser's connection, for seeding and looking."""

    def __init__(self, database_url, db, listener=None, **settings):
        self.db, self.log, self.health = db, LocalLog(), Health()
        self.settings = ConsoleSettings(database_url, listener or Listener.open(port=0), **settings)
        self.url = self.settings.listener.url
        self._clients = contextlib.ExitStack()
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        service = run_console(self.settings, self.log, self._stop, self.health)
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=[service])
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._clients.close()
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()
        self._loop.close()

    def client(self, verify=False, **options):
        client = httpx.Client(base_url=self.url, verify=verify, trust_env=False, timeout=120, **options)
        return self._clients.enter_context(client)

    def user(self, name, role, wards=None, email=""):
        """Adds a user, and returns a client with their token."""
        users.add_user(self.db, users.User(name, role, wards, email))
        token = users.issue(self.db, "token", name, timedelta(hours=1))
        return self.client(headers={"Authorization": f"Bearer {token}"})

    def publish(self, topic, message):
        record = Record(topic, 0, message if isinstance(message, bytes) else encode(message))
        asyncio.run_coroutine_threadsafe(self.log.send([record]), self._loop).result()

    def admit(self, patient_id, ward="north", device=None, **details):
        registry.admit(self.db, registry.Patient(patient_id, ward=ward, **details))
        if device:
            registry.assign(self.db, device, patient_id, datetime.now(UTC) - timedelta(days=1))
            self.db.execute("INSERT INTO gateways (id, online) VALUES ('g1', true) ON CONFLICT DO NOTHING")
            registry.move_device(self.db, device, "g1")

    def record_ecg(self, patient_id, start, seconds):
        counts = ecg_counts(seconds)
        write_waveforms(self.db, in_pieces(counts, 2500, to_us(start), patient=patient_id))
        return counts

    def raise_alarm(self, alarm_id, patient_id, kind="vf", priority="high", at=None, **fields):
        times = dict.fromkeys(("started_at", "last_at", "raised_at", "stated_at"), at or datetime.now(UTC))
        fields = {"category": "clinical", "announced": True, **times, **fields}
        insert(self.db, "alarms", [Alarm(id=alarm_id, patient_id=patient_id, kind=kind, priority=priority, **fields)])

    def ack_path(self, alarm_id, signed_at=None):
        [(key,)] = self.db.execute("SELECT key FROM alarm_link_key")
        return f"/ack/{links.sign(key, links.Link(alarm_id, 'default'), signed_at or datetime.now(UTC))}"


def minutes_ago(minutes):
    return datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=minutes)


def period(start, seconds):
    return {"start": start.isoformat(), "end": (start + timedelta(seconds=seconds)).isoformat()}


def refused(response, status=422):
    """The field that a refusal names."""
    assert response.status_code == status, response.text
    assert response.json()["problem"]
    return response.json().get("field")
