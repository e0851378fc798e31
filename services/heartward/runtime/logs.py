"""Structured logs on standard error: JSON lines for a collector, aligned text for a terminal."""

import logging
import sys

import structlog

# These repeat a failed connection many times a second, or print URLs that hold secrets. Our own lines say it once.
SILENCED = ("aiokafka", "httpx", "httpcore", "psycopg.pool")
WARNINGS_ONLY = ("faust", "mode", "numba", "matplotlib", "uvicorn", "asyncio")


class _CurrentStderr(logging.Handler):
    """Looks `sys.stderr` up for each line, since a live display replaces it while it runs."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


def configure_logging(level: str) -> None:
    fields: list[structlog.typing.Processor] = [
        structlog.stdlib.add_log_level,
        structlog.stdlib.add_logger_name,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        structlog.processors.format_exc_info,
    ]
    structlog.configure(
        processors=[structlog.stdlib.filter_by_level, *fields, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )
    renderer: structlog.typing.Processor = (
        structlog.dev.ConsoleRenderer(colors=False) if sys.stderr.isatty() else structlog.processors.JSONRenderer()
    )
    handler = _CurrentStderr()
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(processor=renderer, foreign_pre_chain=fields))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    for name in SILENCED:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    for name in WARNINGS_ONLY:
        logging.getLogger(name).setLevel(logging.WARNING)


def get_logger(name: str) -> structlog.stdlib.BoundLogger:
    return structlog.stdlib.get_logger(name)


class Outage:
    """Logs a failing dependency once when it fails and once when it is back, however often it is retried."""

    def __init__(self, log: structlog.stdlib.BoundLogger, what: str, advice: str) -> None:
        self._log, self._what, self._advice = log, what, advice
        self.ongoing = False

    def failed(self, cause: object) -> None:
        if not self.ongoing:
            text = " ".join(str(cause).split()) or type(cause).__name__
            self._log.warning(f"{self._what} is unavailable; {self._advice}. Retrying.", cause=text)
        self.ongoing = True

    def recovered(self) -> None:
        if self.ongoing:
            self._log.info(f"{self._what} is back")
        self.ongoing = False
