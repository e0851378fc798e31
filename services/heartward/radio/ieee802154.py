"""A sniffer's view of a ZigBee network. It hears each retry and each hop, and passes a packet on once."""

import collections
import struct

from heartward.radio import zigbee
from heartward.radio.link import Event, Joined, Left, LinkSettings, Packet, Radio
from heartward.radio.pcap import Captured, CaptureReader

WITH_FCS, WITH_PHY, WITHOUT_FCS, TAP = 195, 215, 230, 283
PHY_HEADER_BYTES = 6
TAP_FCS_OPTION = 0
ASSOCIATED, NWK_LEAVE, ZDO_ANNOUNCE = 0x02, 0x04, 0x0013
BARE_BYTES = 4  # system A puts its record straight after the NWK header; no APS frame is this short
RECENT_FRAMES = 64
MAX_ADDRESSES = 4096


class Ieee802154(Radio):
    usual_sensor = "system-a"
    reuses_addresses = carries_any_sensor = True
    advice = "expected pcap or pcapng from its first byte"

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self._reader = CaptureReader(self.tally)
        self._by_short: dict[tuple[int, int], str] = {}
        self._recent: collections.deque[tuple[zigbee.Mac, zigbee.Nwk]] = collections.deque(maxlen=RECENT_FRAMES)
        self._relaying: collections.deque[tuple[int, int, bytes]] = collections.deque(maxlen=RECENT_FRAMES)

    def receive(self, data: bytes) -> list[Event]:
        return self._events(self._reader.feed(data))

    def finish(self) -> list[Event]:
        return self._events(self._reader.feed(b"", final=True))

    @property
    def is_capture(self) -> bool:
        return bool(self._reader.link_types & {WITH_FCS, WITH_PHY, WITHOUT_FCS, TAP})

    def is_global(self, address: str) -> bool:
        return "-" not in address

    def hint(self, recent: bytes) -> str:
        if self._reader.link_types:
            return "if the sniffer puts its own data where the FCS belongs, as TI's do, set ignore_fcs = true"
        return self.advice

    def _events(self, frames: list[Captured]) -> list[Event]:
        if (kinds := self._reader.link_types) and not self.is_capture:
            self.problem = f"the capture's link type is {min(kinds)}, and IEEE 802.15.4 is 195, 215, 230 or 283"
        events: list[Event] = []
        for captured in frames:
            try:
                if (frame := self._checked(captured)) is not None:
                    events += self._understand(zigbee.parse_mac(frame), captured.time_s)
                    self.tally.frames += 1
            except struct.error:
                self.tally.corrupt += 1
                self.tally.skipped_bytes += len(captured.data) + 16
        return events

    def _checked(self, captured: Captured) -> bytes | None:
        frame, has_fcs = captured.data, captured.link_type != WITHOUT_FCS
        if captured.link_type == WITH_PHY:
            frame = frame[PHY_HEADER_BYTES:]
        elif captured.link_type == TAP:
            frame, has_fcs = _without_tap(frame)
        elif captured.link_type not in (WITH_FCS, WITHOUT_FCS):
            return None
        if has_fcs and not self.settings.ignore_fcs and zigbee.fcs(frame[:-2]) != frame[-2:]:
            raise struct.error("a wrong FCS")
        return frame[:-2] if has_fcs else frame

    def _understand(self, mac: zigbee.Mac, time_s: float | None) -> list[Event]:
        if mac.kind == zigbee.MAC_COMMAND and mac.long_destination and mac.payload.startswith(bytes([ASSOCIATED])):
            short, status = struct.unpack_from("<xHB", mac.payload)
            parent = f"{mac.source:016x}" if mac.long_source else None
            return [] if status else [Joined(self._learn(mac.pan, short, mac.destination or 0), parent)]
        if mac.kind != zigbee.MAC_DATA:
            return []
        nwk = None if mac.secured else zigbee.parse_nwk(mac.payload)
        if nwk is None or nwk.secured:
            self.problem = "the network is encrypted, and cannot be read by listening; use its coordinator instead"
            return []
        if nwk.version not in (zigbee.ZIGBEE_2004, zigbee.ZIGBEE_2006) or not nwk.source or self._is_repeat(mac, nwk):
            return []
        if nwk.source_ieee is not None:
            self._learn(mac.pan, nwk.source, nwk.source_ieee)
        address = self._by_short.get((mac.pan, nwk.source), f"{mac.pan:04x}-{nwk.source:04x}")
        if not nwk.is_data:
            leaves = len(nwk.payload) > 1 and nwk.payload[0] == NWK_LEAVE and not nwk.payload[1] & 0x40
            return [Left(self._by_short.pop((mac.pan, nwk.source), address))] if leaves else []
        if self.settings.no_aps or _is_bare(nwk):
            return [] if self._is_relayed(mac.pan, nwk) else [self._packet(address, nwk.payload, time_s)]
        aps = zigbee.parse_aps(nwk.payload, nwk.version)
        if aps and aps.profile:
            return [self._packet(address, payload, time_s) for payload in aps.payloads]
        if aps and aps.cluster == ZDO_ANNOUNCE and nwk.version == zigbee.ZIGBEE_2006:
            return [Joined(self._learn(mac.pan, *struct.unpack_from("<xHQ", aps.payloads[0])))]
        return []

    def _packet(self, address: str, payload: bytes, time_s: float | None) -> Packet:
        self.problem = ""
        return Packet(address, payload, time_s=time_s)

    def _is_repeat(self, mac: zigbee.Mac, nwk: zigbee.Nwk) -> bool:
        """A retry keeps its MAC sequence number, and a later hop has another MAC source."""
        repeat = any(
            nwk == earlier_nwk and (mac.source != earlier.source or mac.sequence == earlier.sequence)
            for earlier, earlier_nwk in self._recent
        )
        self._recent.append((mac, nwk))
        return repeat

    def _is_relayed(self, pan: int, nwk: zigbee.Nwk) -> bool:
        """System A's router sends a record on as a packet of its own."""
        relayed = (pan, nwk.source, nwk.payload) in self._relaying
        if relayed:
            self._relaying.remove((pan, nwk.source, nwk.payload))
        if nwk.destination:
            self._relaying.append((pan, nwk.destination, nwk.payload))
        return relayed

    def _learn(self, pan: int, short: int, ieee: int) -> str:
        if len(self._by_short) >= MAX_ADDRESSES:
            self._by_short.clear()
        self._by_short[pan, short] = f"{ieee:016x}"
        return self._by_short[pan, short]


def _is_bare(nwk: zigbee.Nwk) -> bool:
    """Whether it holds records of one sender of system A, and no APS header."""
    payload = nwk.payload
    if nwk.version != zigbee.ZIGBEE_2004 or len(payload) % BARE_BYTES or len(set(payload[::BARE_BYTES])) != 1:
        return False
    return len(payload) == BARE_BYTES or zigbee.parse_aps(payload, nwk.version) is None


def _without_tap(data: bytes) -> tuple[bytes, bool]:
    (length,), at, has_fcs = struct.unpack_from("<2xH", data), 4, False
    while at < length:
        option, size = struct.unpack_from("<HH", data, at)
        if option == TAP_FCS_OPTION:
            has_fcs = struct.unpack_from("B", data, at + 4) == (1,)
        at += 4 + (size + 3) // 4 * 4
    return data[length:], has_fcs
