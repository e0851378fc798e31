"""Messages to bytes and back."""

import functools
from typing import TypeVar

import msgspec

from heartward.messages.pipeline import MAX_RECORD_BYTES

Message = TypeVar("Message", bound=msgspec.Struct)


class BadMessage(Exception):
    """The sender's mistake. The text is the reason that goes into the dead letter."""


encode = msgspec.msgpack.Encoder().encode
_decoder = functools.cache(msgspec.msgpack.Decoder)


def decode(payload: bytes, kind: type[Message], max_bytes: int = MAX_RECORD_BYTES) -> Message:
    if len(payload) > max_bytes:
        raise BadMessage(f"{len(payload)} bytes, over the limit of {max_bytes}")
    try:
        message: Message = _decoder(kind).decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise BadMessage(f"not a {kind.__struct_config__.tag} message: {error}") from error
    return message
