"""One serial port, or a file that stands for one, read by a thread of its own so that arrival times stay true."""

import collections
import contextlib
import errno
import os
import selectors
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import serial

from heartward.bridge.config import PortConfig
from heartward.errors import UserError
from heartward.messages.gateway import PortStatus
from heartward.radio.link import Event, Packet, Radio, Tally
from heartward.radio.links import RADIOS
from heartward.runtime.logs import Outage, get_logger

REOPEN_AFTER_S = 0.5
POLL_S = 0.05
GATHER_S = 0.004  # between reads, so that a busy port costs a wake-up for each few packets, not for each few bytes
PAUSE_S = 0.5
PROBE_EVERY_S = 3.0
ANSWER_WITHIN_S = 7.0
LIVE_S = 10.0
JUDGE_BYTES = 256  # enough of the stream to tell a wrong setting from one bad frame
MAX_EVENTS = 50_000
READ_BYTES = 65_536

ADVICE = {
    errno.ENOENT: "plug the radio in, or correct the path",
    errno.EACCES: "add this user to the group that owns it, usually dialout",
    errno.EBUSY: "another program is using it",
    errno.EAGAIN: "another program is using it",
}

# epoll refuses plain files, and the poll of macOS refuses terminals.
TerminalSelector = selectors.SelectSelector if sys.platform == "darwin" else selectors.PollSelector

log = get_logger(__name__)


class Heard(NamedTuple):
    event: Event
    time_us: int
    replayed: bool = False  # it was in the file when that was opened, so it may have been sent up before
    live: bool = True


class Port:
    def __init__(self, config: PortConfig, steady_us: Callable[[], int]) -> None:
        self.config, self._steady_us = config, steady_us
        self.radio = RADIOS[config.radio](config.link)
        self._path = Path(config.path)
        self._lock = threading.Lock()
        self._heard: collections.deque[Heard] = collections.deque(maxlen=MAX_EVENTS)
        self._descriptor: int | None = None
        self._earlier = Tally()
        self._fault = self._garbled = ""
        self._recent, self._skipped_before = b"", 0
        self._frames_before, self._answered_s = 0, time.monotonic()
        self._outage = Outage(log, f"port {config.name}", "its patients are unwatched")
        self._capture: BinaryIO | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"port {config.name}", daemon=True)

    def start(self) -> None:
        if self.config.capture:
            try:
                self._capture = Path(self.config.capture).open("ab", buffering=0)  # noqa: SIM115
            except OSError as error:
                raise UserError(f"cannot write the capture {self.config.capture}: {error.strerror}") from error
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join()
        if self._capture:
            self._capture.close()

    def take(self) -> list[Heard]:
        return [self._heard.popleft() for _ in range(len(self._heard))]

    @property
    def is_open(self) -> bool:
        return self._descriptor is not None

    def ask(self, request: Callable[[Radio], None]) -> None:
        with self._lock, contextlib.suppress(OSError):  # the reading thread will meet the same fault, and report it
            request(self.radio)
            self._write()

    def status(self) -> PortStatus:
        problem = self._fault or self._garbled or self.radio.problem
        if not problem and self.radio.answers and time.monotonic() - self._answered_s > ANSWER_WITHIN_S:
            problem = f"the radio does not answer; {self.radio.advice}"
        tally, earlier = self.radio.tally, self._earlier
        frames, corrupt = earlier.frames + tally.frames, earlier.corrupt + tally.corrupt
        return PortStatus(self.config.name, self.config.radio, not problem, frames, corrupt, problem[:200])

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                with self._opened() as descriptor:
                    self._serve(descriptor)
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno else str(error)
                advice = ADVICE.get(error.errno or 0, "check that it is plugged in")
                self._failed(f"cannot read {self._path}: {cause}; {advice}")
            except Exception as error:  # the port must come back by itself whatever it met
                log.exception(f"port {self.config.name} failed")
                self._failed(f"cannot read {self._path}: {error}")
            self._stop.wait(REOPEN_AFTER_S)

    def _failed(self, fault: str) -> None:
        self._fault = fault
        self._outage.failed(fault)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[int]:
        with contextlib.ExitStack() as stack:
            if stat.S_ISCHR(self._path.stat().st_mode) and not self._path.resolve().name.startswith("hidraw"):
                line = serial.Serial(str(self._path), self.config.baud or self.radio.baud, timeout=0, exclusive=True)
                descriptor = stack.enter_context(line).fileno()
            else:
                mode = os.O_RDWR if self._path.is_char_device() else os.O_RDONLY
                descriptor = os.open(self._path, mode | os.O_NONBLOCK)
                stack.callback(os.close, descriptor)
            with self._lock:
                self._earlier.frames += self.radio.tally.frames
                self._earlier.corrupt += self.radio.tally.corrupt
                self.radio = type(self.radio)(self.config.link)  # it may be another radio, or have been reset
                self._recent, self._skipped_before, self._frames_before = b"", 0, 0
                self._descriptor, self._answered_s = descriptor, time.monotonic()
            try:
                yield descriptor
            finally:
                with self._lock:
                    self._descriptor = None

    def _serve(self, descriptor: int) -> None:
        mode = os.fstat(descriptor).st_mode
        if stat.S_ISREG(mode):
            self._read_history(descriptor)
        waiting = TerminalSelector()
        waiting.register(descriptor, selectors.EVENT_READ)
        probe_s, paused_s = 0.0, float("inf")
        while not self._stop.is_set():
            data = os.read(descriptor, READ_BYTES) if waiting.select(POLL_S) else None
            if data == b"" and stat.S_ISCHR(mode):
                raise OSError("the device has gone")
            if data == b"" and self._was_replaced(descriptor):
                return
            self._fault = ""
            self._outage.recovered()
            time_us, now_s = self._steady_us(), time.monotonic()
            with self._lock:
                if data:
                    self._receive(data, time_us)
                    paused_s = now_s + PAUSE_S
                elif now_s > paused_s:
                    self._heard.extend(Heard(event, time_us) for event in self.radio.finish())
                    paused_s = float("inf")
                if now_s >= probe_s:
                    self.radio.probe()
                    probe_s = now_s + PROBE_EVERY_S
                self.radio.poll(now_s)
                self._write()
            if data is not None:
                time.sleep(GATHER_S if data else POLL_S / 5)

    def _receive(self, data: bytes, time_us: int) -> None:
        self._heard.extend([Heard(event, time_us) for event in self.radio.receive(data)])
        tally = self.radio.tally
        if tally.frames > self._frames_before:
            self._frames_before, self._answered_s = tally.frames, time.monotonic()
        self._recent += data
        if len(self._recent) >= JUDGE_BYTES:
            garbled = tally.skipped_bytes - self._skipped_before > 0.6 * len(self._recent)
            if not garbled:
                self._garbled = ""
            else:
                self._garbled = f"bytes arrive but make no sense; {self.radio.hint(self._recent[-4096:])}"
            self._recent, self._skipped_before = b"", tally.skipped_bytes
        if self._capture:
            try:
                self._capture.write(data)
            except OSError as error:
                log.error(f"the capture of port {self.config.name} has ended: {error.strerror}")
                self._capture = None

    def _write(self) -> None:
        outgoing, self.radio.outgoing = self.radio.outgoing, []
        if outgoing and self._descriptor is not None and self._path.is_char_device():
            with contextlib.suppress(BlockingIOError):  # whatever matters is asked again
                for frame in outgoing:
                    os.write(self._descriptor, frame)

    def _read_history(self, descriptor: int) -> None:
        """What a file already holds. Its last row was written when the file last changed, which dates the others."""
        past: collections.deque[Packet] = collections.deque(maxlen=MAX_EVENTS if self.radio.has_history else 0)
        while (data := os.read(descriptor, READ_BYTES)) and not self._stop.is_set():
            past.extend(event for event in self.radio.receive(data) if isinstance(event, Packet))
        past.extend(event for event in self.radio.finish() if isinstance(event, Packet))
        age_s = max(0.0, time.time() - os.fstat(descriptor).st_mtime)
        now_us = self._steady_us()
        dated = [(packet, age_s + (self.radio.clock_s or 0.0) - (packet.time_s or 0.0)) for packet in past]
        self._heard.extend([Heard(each, now_us - round(ago_s * 1e6), True, ago_s < LIVE_S) for each, ago_s in dated])
        self._skipped_before = self.radio.tally.skipped_bytes

    def _was_replaced(self, descriptor: int) -> bool:
        """Rotated, cut short, or a pipe whose writer has left."""
        opened = os.fstat(descriptor)
        if not stat.S_ISREG(opened.st_mode):
            return True
        return self._path.stat().st_ino != opened.st_ino or opened.st_size < os.lseek(descriptor, 0, os.SEEK_CUR)
