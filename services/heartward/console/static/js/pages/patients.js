// The list of patients.

import { MARKS } from "../alarm_parts.js";
import { get, keepFresh, path } from "../api.js";
import { button, fill, h, refill, select, table, tag } from "../dom.js";
import { feed } from "../feed.js";
import { admit, importPatients } from "../patient_forms.js";
import { may, session } from "../session.js";
import { presentState, silence } from "../tile.js";
import { date, number } from "../words.js";

const PAGE = 100;

function status(patient) {
  const alarm = feed.alarms.find((each) => each.patient_id === patient.id);
  if (alarm) return h(`a.tag.${alarm.priority}`, { href: path`/alarms/${alarm.id}` }, `${MARKS[alarm.priority]} ${alarm.title}`);
  if (patient.discharged_at) return tag(`Discharged ${date(patient.discharged_at)}`);
  return patient.state.stale ? tag(silence(patient, patient.state), "warn") : [tag("Monitored", "good"), " ", patient.state.rhythm];
}

const COLUMNS = {
  Patient: (patient) => [h("a", { href: path`/patients/${patient.id}` }, patient.name || patient.id), patient.name && h("small", patient.id)],
  Ward: (patient) => patient.ward,
  Bed: (patient) => patient.bed,
  Status: status,
  Rate: (patient) => number(patient.state.rate),
  "SpO₂": (patient) => number(patient.state.spo2),
  Devices: (patient) => patient.devices.join(", "),
  Admitted: (patient) => date(patient.admitted_at),
};

export default async function patients(view, { signal }) {
  const [list, pager] = [h(""), h(".row")];
  const search = h("input", { type: "search", placeholder: "Search name, id or bed", "aria-label": "Search", maxlength: 200 });
  let [discharged, offset, asked] = [false, 0, 0];
  async function load() {
    const turn = ++asked;
    const found = await get("/api/patients", { ward: session.ward, search: search.value, discharged, offset, limit: PAGE + 1 });
    if (turn !== asked) return;
    const rows = found.slice(0, PAGE).map((patient) => ({ ...patient, state: presentState(patient) }));
    refill(list, table(COLUMNS, rows, search.value ? "Nobody matches." : `No ${discharged ? "discharged" : "admitted"} patients.`));
    refill(pager, offset > 0 && button("Previous", () => from(offset - PAGE)), found.length > PAGE && button("Next", () => from(offset + PAGE)));
  }
  const from = (first) => { offset = first; return load(); };
  search.oninput = () => from(0);
  const which = select("Which patients", [["", "Admitted"], ["yes", "Discharged"]], "", (chosen) => { discharged = Boolean(chosen); from(0); });
  await keepFresh(3, signal, load);
  fill(view,
    h(".row", h("h1.grow", "Patients"), may("clinician") && [button("Import CSV", importPatients), button("Admit patient", () => admit(), "primary")]),
    h("section.card", h(".row", search, which, h(".grow"), pager), list));
}
