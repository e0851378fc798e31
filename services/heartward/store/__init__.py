"""SQL and migrations. There is one dialect: PostgreSQL, with hypertables where TimescaleDB is installed."""
