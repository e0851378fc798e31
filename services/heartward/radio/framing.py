"""Finding frames in a stream: incomplete means wait, and invalid means skip to the next start byte."""

from typing import ClassVar

from heartward.radio.link import Tally

INCOMPLETE = 0
INVALID = -1


class Framer:
    """Frames have a greatest length, so the buffer is bounded and the time is linear in the input."""

    start: ClassVar[int]

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._buffer = b""
        self.skipping_bytes = 0  # since the last good frame

    def measure(self, buffer: bytes, at: int) -> int:
        """The length of the frame whose start byte is at `at`, or INCOMPLETE, or INVALID."""
        raise NotImplementedError

    def feed(self, data: bytes, final: bool = False) -> list[bytes]:
        return [frame for _, frame in self.feed_with_skips(data, final)]

    def feed_with_skips(self, data: bytes, final: bool = False) -> list[tuple[int, bytes]]:
        """Each frame, after the number of bytes that were skipped just before it."""
        buffer, at, frames = self._buffer + data, 0, []
        while at < len(buffer):
            length = self.measure(buffer, at) if buffer[at] == self.start else INVALID
            if length > 0:
                frames.append((self.skipping_bytes, buffer[at : at + length]))
                self.skipping_bytes = 0
            elif length == INCOMPLETE and not final:
                break
            else:
                following = buffer.find(self.start, at + 1)
                length = (len(buffer) if following < 0 else following) - at
                self._tally.corrupt += not self.skipping_bytes
                self._tally.skipped_bytes += length
                self.skipping_bytes += length
            at += length
        self._buffer = buffer[at:]
        self._tally.frames += len(frames)
        return frames
