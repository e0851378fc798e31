"""A bridge in a thread, on a simulated ward, with the server's end of the protocol in memory."""

import asyncio
import contextlib
import itertools
import threading
import time

import numpy as np

from heartward.bridge.service import run_bridge
from heartward.messages.encoding import decode, encode
from heartward.messages.gateway import Channel, Command, GatewayStatus, Receipt, Uplink
from heartward.runtime.health import Health
from heartward.transport.ports import Delivery

GATEWAY = "demo"


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


class Server:
    """A `Link` that keeps what is published, and answers as ingest does."""

    unsent = 0

    def __init__(self, connected=True, confirming=True, clock_ahead_s=0.0):
        self.connected, self.confirming, self.clock_ahead_s = connected, confirming, clock_ahead_s
        self.uplinks, self.statuses, self.states = [], [], {}
        self._deliver = None
        self._ids = itertools.count(1)

    def start(self, subscriptions, deliver, will=None):
        self._deliver, self.will = deliver, will

    def stop(self):
        pass

    def now_us(self):
        return time.time_ns() // 1000 + round(self.clock_ahead_s * 1e6)

    def publish(self, topic, payload):
        if not self.connected:
            return False
        channel = Channel(topic.split("/", 3)[3])
        if channel is Channel.STATUS:
            self.statuses.append(status := decode(payload, GatewayStatus))
            for result in status.results:
                self.states.setdefault(result.id, []).append(result)
            self.say(Channel.RECEIPTS, encode(Receipt(self.now_us(), status_us=status.sent_us)))
        else:
            self.uplinks.append((channel, uplink := decode(payload, Uplink)))
            if self.confirming:
                ranges = [(uplink.sequence - uplink.merged, uplink.sequence)]
                self.say(Channel.RECEIPTS, encode(Receipt(self.now_us(), uplink.spool, ranges)))
        return True

    def say(self, channel, payload):
        until(lambda: self._deliver)(Delivery(channel.topic(GATEWAY), payload, lambda: None))

    def command(self, name, target=None, lifetime_s=60, **arguments):
        command = Command(next(self._ids), target, name, arguments, self.now_us() + round(lifetime_s * 1e6))
        self.say(Channel.COMMANDS, encode(command))
        return command

    def result(self, command, *states):
        """Waits for one of these states, or else for a final one."""
        wanted = states or ("confirmed", "failed", "expired")
        return until(lambda: next((each for each in self.states.get(command.id, []) if each.state in wanted), None))

    def waveforms(self, device, signal="ecg"):
        found = {
            waveform.start_us: waveform
            for _, uplink in list(self.uplinks)
            for waveform in uplink.waveforms
            if (waveform.device, waveform.signal) == (device, signal)
        }
        return [found[start_us] for start_us in sorted(found)]

    def counts(self, device, signal="ecg"):
        """Without those that are missing."""
        pieces = [waveform.as_counts() for waveform in self.waveforms(device, signal)]
        counts = np.concatenate(pieces) if pieces else np.empty((0, 1))
        return counts[counts[:, 0] != -32768]

    def values(self, device, signal):
        everything = [each for _, uplink in list(self.uplinks) for each in uplink.measurements]
        return [each.value for each in everything if (each.device, each.signal) == (device, signal)]

    def node(self, device):
        return next((node for status in self.statuses[-1:] for node in status.nodes if node.device == device), None)


@contextlib.contextmanager
def running(config, link):
    loop, stop, failures = asyncio.new_event_loop(), asyncio.Event(), []

    def run():
        try:
            loop.run_until_complete(run_bridge(config, link, stop, Health()))
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
        loop.close()
        if failures:
            raise failures[0]
