"""What alerting is told at its start. Limits and routes live in the database, and change without a restart."""

from dataclasses import dataclass, field

from heartward.alarms.lifecycle import Timing
from heartward.alarms.routing import DEFAULT_RECEIVER, Receiver
from heartward.alarms.watchdog import Patience


@dataclass(frozen=True)
class Retries:
    first_s: float = 1.0
    longest_s: float = 30.0
    # Shorter than the 15 s that Standard Webhooks suggests, since an alarm cannot wait that long to move on.
    timeout_s: float = 10.0
    # A receiver that has failed for this long is an alarm, and its alarms move along their chains.
    failing_s: float = 15.0
    give_up_s: float = 86_400.0


@dataclass(frozen=True, repr=False)
class AlertingSettings:
    database_url: str = ""
    public_url: str | None = None
    webhook: str | None = None
    webhook_secret: str | None = None
    heartbeat_url: str | None = None
    heartbeat_every_s: float = 30.0
    smtp_url: str | None = None
    mail_from: str = "heartward@localhost"
    weather_url: str | None = None
    time_zone: str = "UTC"
    timing: Timing = field(default_factory=Timing)
    patience: Patience = field(default_factory=Patience)
    retries: Retries = field(default_factory=Retries)

    @property
    def default_receiver(self) -> Receiver | None:
        if not self.webhook:
            return None
        return Receiver(DEFAULT_RECEIVER, "webhook", self.webhook, self.webhook_secret or "", fallback=True)
