"""How long each kind of data is kept. The SQL function `expire` knows which tables hold which kind."""

from dataclasses import asdict, dataclass

from heartward.store.database import Connection

METRICS_DAYS = 30


@dataclass(frozen=True)
class Retention:
    """In days; 0 is for ever."""

    waveforms: int = 0
    strips: int = 0
    beats: int = 0
    trends: int = 0
    summaries: int = 0


def expire(connection: Connection, retention: Retention) -> None:
    for kind, days in (asdict(retention) | {"metrics": METRICS_DAYS}).items():
        if days:
            connection.execute("SELECT expire(%s, %s)", [kind, days])
