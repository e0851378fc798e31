"""A database's contents, read in a way that shares nothing with the backup."""

from heartward.store.database import connect


def contents(url):
    with connect(url) as connection:
        connection.execute("SET timezone = 'UTC'")
        tables = connection.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").fetchall()
        found = {
            table: sorted(row for (row,) in connection.execute(f"SELECT t::text FROM {table} t"))
            for (table,) in tables
            if table != "schema_migrations"
        }
        sequences = "SELECT sequencename, last_value FROM pg_sequences WHERE schemaname = 'public'"
        return found | dict(connection.execute(sequences).fetchall())
