from datetime import UTC, datetime, timedelta

from heartward.store import alarm_keeping, registry
from heartward.store.database import connect, to_us
from heartward.store.gateways import Sightings, record_sightings


def test_a_json_devices_interval_leaves_out_its_time_on_the_shelf_and_is_at_most_a_day(database_url, role_urls):
    start = datetime.now(UTC) - timedelta(days=30)
    with connect(database_url) as connection, connect(role_urls["ingest"]) as ingest:

        def interval_after(**elapsed):
            heard = {"j1": ("g1", to_us(start + timedelta(**elapsed)))}
            record_sightings(ingest, Sightings(json_devices=heard, claims={"j1": "g1"}))
            return connection.execute("SELECT interval_s FROM devices").fetchone()[0]

        assert [interval_after(days=0), interval_after(minutes=1), interval_after(days=7)] == [None, 60, 60]
        registry.admit(connection, registry.Patient("p1"))
        registry.assign(connection, "j1", "p1", start + timedelta(days=14))
        assert interval_after(days=14, hours=1) == 60
        assert interval_after(days=14, hours=5) == 4 * 3600
        assert interval_after(days=21) == 86_400
        assert [(each.sensor, each.interval_s) for each in alarm_keeping.survey(connection).devices] == [
            ("json", 86_400)
        ]
