// One patient: the heading, the tabs, and the overview.

import { get, keepFresh, path } from "../api.js";
import { commandTable, DEVICE_COLUMNS, wornDeviceActions } from "../device_parts.js";
import { button, card, facts, fill, h, refill, select, table, tabs } from "../dom.js";
import { admit, assignTo, change, discharge, erase } from "../patient_forms.js";
import { go, may, now } from "../session.js";
import { patientContacts } from "../settings/contacts.js";
import { limits } from "../settings/limits.js";
import { TrendChart } from "../signal/trend.js";
import { loneTile } from "../tile.js";
import { age, ago, iso, moment, nameOf, number, place, unitOf } from "../words.js";
import { alarmLists } from "./alarms.js";
import { patientFiles } from "./patient_files.js";
import { HOUR_MS, review, spanFor, SPANS } from "./review.js";

const NOT_CHARTED = ["battery", "latitude", "longitude", "fall"];
const COLOURS = { ecg_rate: "#15803d", spo2: "#0a7ea4" };

async function trends(patient, signal) {
  const [charts, holder] = [new Map(), h(".stack")];
  let hours = spanFor(age(patient.admitted_at));
  async function load() {
    const to = patient.discharged_at ? Date.parse(patient.discharged_at) : now();
    const from = to - hours * HOUR_MS;
    const { step_s, signals } = await get(path`/api/patients/${patient.id}/trends`, { start: iso(from), end: iso(to) });
    const wanted = (name) => !NOT_CHARTED.includes(name) && !(signals.ecg_rate && name === "pulse");
    const names = Object.keys(signals).filter(wanted);
    for (const name of names.length || charts.size ? names : ["ecg_rate"]) {
      if (charts.has(name)) continue;
      const open = (time) => go(path`/patients/${patient.id}/review?at=${Math.round(time)}`);
      charts.set(name, new TrendChart(nameOf(name), COLOURS[name] ?? "#475569", open));
      holder.append(h("", h("b", nameOf(name), " ", h("small", unitOf(name))), charts.get(name).element));
    }
    charts.forEach((chart, name) => chart.show({ from, to, stepMs: step_s * 1000, points: signals[name] ?? [] }));
  }
  await keepFresh(10, signal, load);
  return card("Trends", select("Period", SPANS, hours, (chosen) => { hours = Number(chosen); load(); }), holder);
}

function particulars(patient) {
  const measured = Object.entries(patient.vitals).filter(([name]) => !NOT_CHARTED.includes(name)).map(([name, { value, measured_at }]) => (
    [nameOf(name), [value === null ? "cannot be measured" : `${typeof value === "number" ? number(value, 1) : value} ${unitOf(name)}`, " ", h("small", ago(measured_at))]]));
  return facts({
    ...Object.fromEntries(measured),
    "Usual rate": patient.baseline_bpm && `${number(patient.baseline_bpm)} bpm`,
    "V beats": patient.analysed_at && age(patient.analysed_at) < 30000 && `${number(patient.v_per_minute)} a minute`,
    Admitted: moment(patient.admitted_at),
    Discharged: moment(patient.discharged_at),
    Address: patient.address,
    Position: patient.latitude != null && `${patient.latitude}, ${patient.longitude}`,
  });
}

async function overview(first, { signal }) {
  const [about, worn, sent] = [h(""), h(""), h(".list")];
  let patient = first;
  async function load() {
    const scope = { patient: patient.id };
    const [state, devices, commands] = await Promise.all([get(path`/api/patients/${patient.id}`), get("/api/devices", scope), get("/api/commands", scope)]);
    patient = state;
    refill(about, particulars(patient));
    refill(worn, table({ ...DEVICE_COLUMNS, "": (device) => h(".row", wornDeviceActions(device, load)) }, devices, "No device is assigned, so this patient is not monitored."));
    refill(sent, commandTable(commands));
  }
  const [charts, contacts] = await Promise.all([trends(patient, signal), patientContacts(patient), keepFresh(2, signal, load)]);
  const assign = may("clinician") && !patient.discharged_at && button("Assign device", () => assignTo(patient, load));
  return [
    !patient.discharged_at && loneTile(() => patient, signal),
    h(".columns", h(".stack", charts, card("Devices", assign, worn), card("Commands", null, sent)), h(".stack", card("Details", null, about), contacts)),
  ];
}

const TABS = {
  "": ["Overview", overview],
  review: ["Review", review],
  alarms: ["Alarms", (patient, { signal }) => alarmLists(signal, patient.id)],
  limits: ["Limits", (patient) => limits({ patient })],
  reports: ["Reports and files", patientFiles],
};

export default async function patientPage(view, { parts: [id, tab = ""], query, signal }) {
  const patient = await get(path`/api/patients/${id}`);
  const home = path`/patients/${id}`;
  const href = (name) => (name ? `${home}/${name}` : home);
  const current = Object.hasOwn(TABS, tab) ? tab : "";
  const actions = patient.discharged_at
    ? [may("clinician") && button("Admit again", () => admit(patient)), may("administrator") && button("Erase", () => erase(patient), "danger")]
    : may("clinician") && [button("Transfer or edit", () => change(patient)), button("Discharge", () => discharge(patient), "danger")];
  const about = [patient.name && patient.id, place(patient), patient.discharged_at && "discharged"].filter(Boolean).join(" · ");
  fill(view,
    h(".row", h("h1", patient.name || patient.id), h("span.soft.grow", about), actions),
    tabs(Object.entries(TABS).map(([name, [label]]) => [href(name), label]), href(current)),
    await TABS[current][1](patient, { query, signal }));
}
