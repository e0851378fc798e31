"""Who is in a simulated ward, what each wears, and which radio hears it."""

import contextlib
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from heartward.radio.sensors.sensor import SensorSettings
from heartward.simulation import nodes, radios
from heartward.simulation.patients import Arrest, RecordedBody, SyntheticBody

NODES_ON_A_PORT = 10
DEMO_ARREST = Arrest("vf", 25.0, 45.0)
COUNTS = 1023
FINEST_MV, COARSEST_MV = 0.001, 0.012  # a count; an artefact that needs more is clipped, as a real amplifier would


@dataclass(frozen=True)
class Role:
    id: str
    name: str
    nodes: Sequence[nodes.Node]


@dataclass(frozen=True)
class Cast:
    roles: Sequence[Role]
    radios: Sequence[radios.SimulatedRadio]


def serial_of(gateway: str) -> int:
    """The part of its nodes' addresses that keeps one simulated ward apart from another."""
    return zlib.crc32(gateway.encode()) & 0xFFFFFF


def _demo_roles(worn: Sequence[Sequence[nodes.Node]]) -> list[Role]:
    return [Role(f"demo-{number}", f"Demo patient {number}", each) for number, each in enumerate(worn, 1)]


def synthetic_cast(serial: int = 0) -> Cast:
    """Five patients on a mix of systems. The second goes into ventricular fibrillation, and comes out of it."""
    first = serial << 16
    with_oximeter = SyntheticBody(72, seed=1)
    ecg, oximeter = nodes.SystemENode(with_oximeter, first + 1), nodes.NoninNode(with_oximeter, first + 2)
    arresting = nodes.SystemENode(SyntheticBody(84, seed=2, arrest=DEMO_ARREST), first + 3)
    three_leads = nodes.SystemCNode(SyntheticBody(66, seed=3), first + 4)
    native = nodes.NativeNode(SyntheticBody(78, seed=4), first + 5)
    rate_only = nodes.SystemDNode(SyntheticBody(70, seed=5), first + 6, SensorSettings(interval_s=2))
    return Cast(
        _demo_roles([[ecg, oximeter], [arresting], [three_leads], [native], [rate_only]]),
        [
            radios.XBeeCoordinator([ecg, oximeter, arresting]),
            radios.Trf6900Receiver([three_leads]),
            radios.ZnpCoordinator([native]),
            radios.CyFiHub([rate_only], seed=serial),
        ],
    )


def system_cast(system: str, patients: int, serial: int = 0) -> Cast:
    """Healthy synthetic patients who all wear one kind of sensor, on the radio that is usual for it."""
    kind = nodes.NODES.get(system)
    if kind is None:  # it needs numba
        from heartward.simulation.triaging_node import SystemBTriageNode

        kind = SystemBTriageNode
    numbers = range(1, patients + 1)
    worn = [kind(SyntheticBody(62 + 7 * number % 26, seed=number), serial << 16 | number) for number in numbers]
    radio, each = {
        "system-a": (radios.ZnpCoordinator, 4),
        "system-c": (radios.Trf6900Receiver, 1),
        "system-d": (radios.CyFiHub, 250),
        "heartward": (radios.ZnpCoordinator, NODES_ON_A_PORT),
        "nonin": (radios.NoninCable, 1),
    }.get(system, (radios.XBeeCoordinator, NODES_ON_A_PORT))
    receivers = [radio(worn[first : first + each], seed=serial + first) for first in range(0, patients, each)]
    return Cast(_demo_roles([[node] for node in worn]), receivers)


def recorded_cast(records: Sequence[Path], serial: int, stack: contextlib.ExitStack) -> Cast:
    """System E nodes that sample at each record's own rate, and an oximeter where the record has one."""
    from heartward.recordings import open_recording

    roles: list[Role] = []
    for index, path in enumerate(records):
        body = RecordedBody(stack.enter_context(open_recording(path)))
        number = serial << 16 | 2 * index + 1
        worn: list[nodes.Node] = [nodes.SystemENode(body, number, _calibration(body))]
        if body.has_oximeter:
            worn.append(nodes.NoninNode(body, number + 1))
        roles.append(Role(_patient_id(path.stem, {role.id for role in roles}), path.stem, worn))
    everything = [node for role in roles for node in role.nodes]
    starts = range(0, len(everything), NODES_ON_A_PORT)
    return Cast(roles, [radios.XBeeCoordinator(everything[first : first + NODES_ON_A_PORT]) for first in starts])


def _calibration(body: RecordedBody) -> SensorSettings:
    low, median, high = body.ecg_range()
    step_mv = min(COARSEST_MV, max(FINEST_MV, round((high - low) / (COUNTS - 20), 6)))
    middle = (low + high) / 2 if high - low < step_mv * COUNTS else median
    zero = max(-32767, min(32767, round(COUNTS / 2 - middle / step_mv)))
    return SensorSettings(fs=body.fs, mv_per_count=step_mv, zero=zero)


def _patient_id(stem: str, taken: set[str]) -> str:
    """The file's stem, as far as an id can hold it."""
    wanted = name = re.sub(r"[^A-Za-z0-9_.-]", "_", stem).lstrip("_.-")[:60] or "record"
    copy = 1
    while name in taken:
        copy += 1
        name = f"{wanted}-{copy}"
    return name
