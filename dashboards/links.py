"""Where a click leads. Grafana follows a cell's link at once only if the cell has just one."""

from typing import NamedTuple

from heartward.operations.grafana import CONSOLE_VARIABLE


class Link(NamedTuple):
    title: str
    url: str

    def to_field_config(self) -> dict[str, object]:
        return {"title": self.title, "url": self.url, "targetBlank": self.url.startswith(CONSOLE)}


def _cell(column: str) -> str:
    return f"${{__data.fields.{column}}}"


CONSOLE = f"${{{CONSOLE_VARIABLE}:raw}}"

PATIENT = Link("Open the patient", f"/d/heartward-patient?var-patient={_cell('patient_id')}")
ECG = Link("The ECG when it began", f"{PATIENT.url}&from={_cell('strip_from')}&to={_cell('strip_to')}")
ALARM = Link("Open in the console", f"{CONSOLE}/alarms/{_cell('alarm_id')}")
LIVE = Link("Live in the console", f"{CONSOLE}/patients/{_cell('patient_id')}")
