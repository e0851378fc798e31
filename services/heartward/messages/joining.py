"""Many short waveforms as one, since what handles them costs by the waveform and not by the sample."""

import msgspec

from heartward.messages.readings import Waveform


class Run:
    __slots__ = ("_counts", "_end_us", "_first", "_form", "_latest_us", "_tolerance_us", "_us_a_byte")

    def __init__(self, first: Waveform, longest_us: int) -> None:
        self._first, self._counts, self._end_us = first, bytearray(first.counts), first.end_us
        self._form = (first.device, first.signal, first.fs, first.leads, first.scale, first.zero, first.analysed)
        self._latest_us = first.start_us + (0 if first.deflated else longest_us)
        self._us_a_byte = (first.end_us - first.start_us) / max(1, len(first.counts))
        self._tolerance_us = first.slack_us / 4

    def takes(self, new: Waveform) -> bool:
        """Adds it if it continues the run at the same true rate. Repeats are told by time, so no sample may move."""
        if new.start_us != self._end_us or new.end_us > self._latest_us or new.deflated:
            return False
        due_us = self._first.start_us + self._us_a_byte * (len(self._counts) + len(new.counts))
        form = (new.device, new.signal, new.fs, new.leads, new.scale, new.zero, new.analysed)
        if form != self._form or abs(new.end_us - due_us) > self._tolerance_us:
            return False
        self._end_us = new.end_us
        self._counts += new.counts
        return True

    def whole(self) -> Waveform:
        return msgspec.structs.replace(self._first, end_us=self._end_us, counts=bytes(self._counts))
