"""A FHIR R4 Bundle: the Patient, and Observations of waveforms, heart rate, SpO2 and episodes."""

import itertools
import math
import uuid
from collections.abc import Iterator
from typing import Any

import msgspec

from heartward.messages.readings import MISSING, Waveform
from heartward.recordings.export.selection import Selection
from heartward.recordings.stored import Period
from heartward.store.database import from_us
from heartward.store.waveforms import read_waveforms

Json = dict[str, Any]

LOINC, UCUM, MDC = "http://loinc.org", "http://unitsofmeasure.org", "urn:iso:std:iso:11073:10101"
TERMINOLOGY = "http://terminology.hl7.org/CodeSystem"
# Ids follow from the content, so that a receiver can tell a second export of the same data.
NAMESPACE = uuid.UUID("6f0c1f0e-5d1b-4c53-9a55-8f1f6d7b2a41")
PAGE_S = 3600
BATCH_BYTES = 262_144

WAVEFORM_CODES = {"ecg": ("131328", "MDC_ECG_ELEC_POTL"), "pleth": ("150452", "MDC_PULS_OXIM_PLETH")}
HEART_RATE = [{"system": LOINC, "code": "8867-4", "display": "Heart rate"}]
SPO2 = [
    {"system": LOINC, "code": "2708-6", "display": "Oxygen saturation in Arterial blood"},
    {"system": LOINC, "code": "59408-5", "display": "Oxygen saturation in Arterial blood by Pulse oximetry"},
]
VITALS = {
    "spo2": ({"coding": SPO2, "text": "SpO2"}, "%"),
    "pulse": ({"coding": HEART_RATE, "text": "Pulse"}, "/min"),
    "heart_rate": ({"coding": HEART_RATE, "text": "Heart rate from the sensor"}, "/min"),
}


def as_fhir(selection: Selection) -> Iterator[bytes]:
    period = selection.asked
    patient_id = uuid.uuid5(NAMESPACE, period.patient.id)
    patient: Json = {"resourceType": "Patient", "identifier": [{"value": period.patient.id}]}
    if name := period.patient.name.strip():
        patient["name"] = [{"text": name}]
    out = bytearray(b'{"resourceType":"Bundle","type":"collection","entry":[\n' + _entry(patient_id, patient))
    waveforms = (
        _waveform(waveform)
        for track in selection.tracks
        for waveform in read_waveforms(
            period.connection, period.patient.id, track.signal, period.start_us, period.end_us
        )
    )
    for fields in itertools.chain(_episodes(period), _heart_rates(period), _vitals(period), waveforms):
        observation = {"resourceType": "Observation", "subject": {"reference": patient_id.urn}} | fields
        out += b",\n" + _entry(uuid.uuid5(patient_id, msgspec.json.encode(fields).decode()), observation)
        if len(out) > BATCH_BYTES:
            yield bytes(out)
            out.clear()
    yield bytes(out) + b"]}\n"


def _entry(identity: uuid.UUID, resource: Json) -> bytes:
    return msgspec.json.encode({"fullUrl": identity.urn, "resource": resource | {"id": str(identity)}})


def _observation(category: str, code: Json, status: str = "final") -> Json:
    categories = [{"coding": [{"system": f"{TERMINOLOGY}/observation-category", "code": category}]}]
    return {"status": status, "category": categories, "code": code}


def _quantity(value: float, unit: str) -> Json:
    return {"value": value, "unit": unit, "system": UCUM, "code": unit}


def _vital(code: Json, unit: str, time_us: int, value: float) -> Json:
    fields = _observation("vital-signs", code) | {"effectiveDateTime": from_us(time_us)}
    if math.isnan(value):
        return fields | {
            "dataAbsentReason": {"coding": [{"system": f"{TERMINOLOGY}/data-absent-reason", "code": "error"}]}
        }
    return fields | {"valueQuantity": _quantity(round(value, 1), unit)}


def _vitals(period: Period) -> Iterator[Json]:
    for (signal, (code, unit)), page in itertools.product(VITALS.items(), period.pages(PAGE_S)):
        for t, value in period.measurements(signal, *page).tolist():
            yield _vital(code, unit, period.start_us + round(t * 1e6), value)


def _heart_rates(period: Period) -> Iterator[Json]:
    rows = period.connection.execute(
        "SELECT to_us(start_at), heart_rate FROM trends WHERE patient_id = %(patient)s"
        " AND start_at >= %(start)s AND start_at < %(end)s AND heart_rate IS NOT NULL ORDER BY start_at",
        period.bounds,
    )
    for time_us, rate in rows:
        yield _vital({"coding": HEART_RATE, "text": "Heart rate from the ECG"}, "/min", time_us, rate)


def _episodes(period: Period) -> Iterator[Json]:
    """Preliminary, since no clinician has reviewed them."""
    for episode in period.episodes():
        start, end = (from_us(period.start_us + round(t * 1e6)) for t in (episode.start, episode.end or 0.0))
        fields = _observation("procedure", {"text": "ECG episode"}, "preliminary")
        yield fields | {"effectivePeriod": {"start": start, "end": end}, "valueCodeableConcept": {"text": episode.kind}}


def _waveform(waveform: Waveform) -> Json:
    code: Json = {"text": waveform.signal}
    if known := WAVEFORM_CODES.get(waveform.signal):
        code["coding"] = [{"system": MDC, "code": known[0], "display": known[1]}]
    origin = _quantity(round(-waveform.zero * waveform.scale, 9), "mV" if waveform.signal == "ecg" else "1")
    period_ms = round((waveform.end_us - waveform.start_us) / len(waveform) / 1000, 7)
    sampling = {"origin": origin, "period": period_ms, "factor": waveform.scale, "dimensions": 1}
    # A sensor does not say where its electrodes are, so leads are numbered and not coded as I or II.
    components = [
        {
            "code": code | {"text": f"{waveform.signal} {number}"},
            "valueSampledData": sampling | {"data": " ".join(map(str, lead)).replace(str(MISSING), "E")},
        }
        for number, lead in enumerate(waveform.as_counts().T.tolist(), 1)
    ]
    return _observation("procedure", code) | {"effectiveDateTime": from_us(waveform.start_us), "component": components}
