from concurrent.futures import ThreadPoolExecutor

import pytest

from heartward.errors import UserError
from heartward.store.database import connect
from heartward.store.migrate import migrate, migrations


def test_services_that_start_together_apply_each_migration_once(empty_database_url):
    with ThreadPoolExecutor(4) as pool:
        applied = list(pool.map(migrate, [empty_database_url] * 4))
    assert sorted(applied) == [[], [], [], list(migrations())]
    with connect(empty_database_url) as connection:
        hypertables = connection.execute("SELECT hypertable_name FROM timescaledb_information.hypertables").fetchall()
    assert {("waveform_blocks",), ("beat_blocks",), ("trends",), ("measurements",)} <= set(hypertables)


def test_a_database_from_a_newer_release_is_left_alone(database_url):
    with connect(database_url) as connection:
        connection.execute("INSERT INTO schema_migrations (version) VALUES (999)")
    with pytest.raises(UserError, match=r"migration 999.*upgrade Heartward"):
        migrate(database_url)
