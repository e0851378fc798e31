"""Registering a simulated ward's patients."""

from heartward.simulation.ward import SimulatedWard
from heartward.store import registry
from heartward.store.database import Connection


def admit_ward(connection: Connection, ward: SimulatedWard) -> None:
    with connection.transaction():
        for bed, patient in enumerate(ward.patients, 1):
            registry.admit(connection, registry.Patient(patient.id, patient.name, "Demo ward", str(bed)))
            for device in patient.devices:
                registry.assign(connection, device, patient.id)
