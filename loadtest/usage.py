"""What a process and its children use."""

import contextlib
from typing import NamedTuple

import psutil


class Usage(NamedTuple):
    cpu_s: float
    memory_mb: float


def usage(pid: int, children: bool = True) -> Usage:
    """Memory is the proportional set size, which counts PostgreSQL's shared buffers once."""
    cpu_s = memory = 0.0
    root = psutil.Process(pid)
    for process in [root, *(root.children(recursive=True) if children else ())]:
        with contextlib.suppress(psutil.NoSuchProcess):
            cpu_s += sum(process.cpu_times()[: 4 if children else 2])
            memory += process.memory_full_info().pss
    return Usage(cpu_s, memory / 1e6)
