"""Typed messages and their encodings.

Times are whole microseconds since 1970 in UTC, and named `*_us`. Messages are MessagePack, with the format's version
in the tag of the outermost type. A later release may add a field at the end of a type, with a default.
"""
