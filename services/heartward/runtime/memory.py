"""Hands freed memory back to the system. glibc would keep whatever the largest batch so far has needed."""

import asyncio
import ctypes
import platform

GIVE_BACK_EVERY_S = 30.0
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from malloc.h
LARGE_BYTES = 4 * 2**20  # more than a usual batch needs in one piece, so those still reuse their pages


async def keep_giving_back() -> None:
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    # Left alone, both rise with the largest block that was ever freed.
    libc.mallopt(M_MMAP_THRESHOLD, LARGE_BYTES)
    libc.mallopt(M_TRIM_THRESHOLD, LARGE_BYTES)
    while True:
        await asyncio.sleep(GIVE_BACK_EVERY_S)
        libc.malloc_trim(0)
