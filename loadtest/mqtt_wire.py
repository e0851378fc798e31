"""Just enough MQTT 3.1.1 for thousands of gateways in one thread; paho would need a thread each, and our two cores."""

import asyncio
import math
from collections.abc import Callable

CONNECT, PUBLISH, SUBSCRIBE = 0x10, 0x30, 0x82
CLEAN_SESSION_NO_KEEPALIVE = b"\x00\x04MQTT\x04\x02\x00\x00"
MESSAGE_BYTES = 2**16


def _text(text: str) -> bytes:
    return len(text).to_bytes(2, "big") + text.encode()


def _packet(kind: int, body: bytes) -> bytes:
    head, rest = bytearray([kind]), len(body)
    while rest >= 128:
        head.append(rest & 127 | 128)
        rest >>= 7
    head.append(rest)
    return bytes(head) + body


class Session(asyncio.Protocol):
    """One connection, with one subscription, all at QoS 0."""

    def __init__(self, client_id: str, subscription: str, deliver: Callable[[bytes], None]) -> None:
        self._greeting = _packet(CONNECT, CLEAN_SESSION_NO_KEEPALIVE + _text(client_id))
        self._greeting += _packet(SUBSCRIBE, b"\x00\x01" + _text(subscription) + b"\x00")
        self._deliver, self._unread = deliver, b""
        self._transport: asyncio.Transport | None = None

    @property
    def connected(self) -> bool:
        return self._transport is not None and not self._transport.is_closing()

    @property
    def unsent(self) -> int:
        """Roughly: the transport counts only bytes."""
        return math.ceil(self._transport.get_write_buffer_size() / MESSAGE_BYTES) if self._transport else 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport, self._unread = transport, b""
        transport.write(self._greeting)

    def publish(self, topic: str, payload: bytes) -> bool:
        if self._transport is None or not self.connected:
            return False
        self._transport.write(_packet(PUBLISH, _text(topic) + payload))
        return True

    def close(self) -> None:
        if self._transport is not None:
            self._transport.close()

    def data_received(self, data: bytes) -> None:
        self._unread += data
        while True:
            unread, size, at = self._unread, 0, 1
            while at < len(unread) and unread[at] & 128:
                at += 1
            for byte in reversed(unread[1 : at + 1]):
                size = size << 7 | byte & 127
            if at + 1 + size > len(unread):
                return
            body, self._unread = unread[at + 1 : at + 1 + size], unread[at + 1 + size :]
            if unread[0] & 0xF0 == PUBLISH:
                self._deliver(body[2 + int.from_bytes(body[:2], "big") :])
