// A patient's reports, exports and imported recordings.

import { get, path, post, request, withQuery } from "../api.js";
import { button, card, fill, h } from "../dom.js";
import { ask, form } from "../forms.js";
import { may, now, reload, session } from "../session.js";
import { count, moment, ms, sentence, zone } from "../words.js";
import { reportLists } from "./reports.js";

const DAY_MS = 86400000;

const periodFields = (start, end) => [
  { name: "start", label: "From", type: "time-point", half: true, required: true, value: start },
  { name: "end", label: "To", type: "time-point", half: true, required: true, value: end },
];

/** Fetched first, so that a refusal is shown beside the form instead of replacing the page. */
async function download(url) {
  const response = await request(url);
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: response.headers.get("Content-Disposition").match(/filename="(.*)"/)[1] }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

/** An export may be gigabytes, so only its start is fetched here, and the browser then streams it to disk. */
async function downloadLarge(href) {
  await (await request(href)).body.cancel();
  h("a", { href, download: "" }).click();
}

function reportForm(url, start, end) {
  return form(periodFields(start, end), ["Open report", "Download PDF"], async (period, label) => {
    const address = (format) => withQuery(`${url}/report`, { ...period, time_zone: zone, format });
    if (label === "Download PDF") return download(address("pdf"));
    await get(`${url}/episodes`, { ...period, limit: 1 });  // the same check of the period, without the wait
    open(address("html"), "_blank");
  });
}

function exportForm(url, start, end) {
  const options = [["wfdb", "WFDB with annotations (zip)"], ["edf", "EDF+"], ["csv", "CSV"], ["fhir", "FHIR R4 Observations"]];
  return form([...periodFields(start, end), { name: "format", label: "Format", type: "select", options }], "Export",
    (values) => downloadLarge(withQuery(`${url}/export`, values)));
}

function importForm(patient, url) {
  const outcome = h("p.notice", { role: "status", hidden: true });
  const fields = [
    { name: "file", label: "File", type: "file", accept: ".edf,.csv,.tsv,.txt,.zip", required: true, hint: "EDF, CSV, or a zip of a WFDB record. It is analysed and stored, and raises no alarm." },
    { name: "start", label: "Start", type: "time-point", hint: "Needed if the file has no date." },
    { name: "fs", label: "Sampling rate in Hz", type: "number", half: true },
    { name: "units", label: "Unit", type: "select", half: true, options: [["", "As the file says"], ["mV", "mV"], ["uV", "µV"]] },
  ];
  return [form(fields, "Import", async ({ file, units, ...options }) => {
    Object.assign(outcome, { hidden: false, textContent: "Uploading and analysing. Keep this page open." });
    const done = await post(withQuery(`${url}/recordings`, { ...options, units: units || null, filename: file.name, time_zone: zone }), file)
      .catch((error) => { outcome.hidden = true; throw error; });
    fill(outcome, `Stored ${moment(done.start_at)} to ${moment(done.end_at)}, with ${count(done.beats, "beat")} and ${count(done.episodes, "event")}. `,
      done.notes.map((note) => `${sentence(note)}. `), h("a", { href: path`/patients/${patient.id}/review?at=${ms(done.start_at) + 7000}` }, "Review it"));
  }), outcome];
}

async function schedule(patient, url) {
  const providers = await get(`${url}/providers`);
  const tomorrow = new Date(now() + DAY_MS).setHours(7, 0, 0, 0);
  ask(`Schedule reports for ${patient.name || patient.id}`, [
    { name: "provider", label: "Provider", type: "select", value: session.user.name, options: providers.map(({ name, email }) => [name, email ? `${name} (${email})` : name]), hint: "Each report waits on the provider's Reports page, and is announced by e-mail where that is set up." },
    { name: "every_days", label: "Every", type: "select", half: true, options: [[1, "Day"], [7, "Week"], [14, "Two weeks"], [30, "30 days"]] },
    { name: "first_at", label: "First at", type: "time-point", half: true, required: true, value: tomorrow },
    { name: "attach", label: "Attach the PDF to the e-mail", type: "checkbox", hint: "It names the patient. Otherwise the e-mail has only a link." },
  ], "Schedule", async (values) => {
    await post(`${url}/report-schedules`, { ...values, every_days: Number(values.every_days), time_zone: zone });
    reload();
  });
}

export async function patientFiles(patient, { signal }) {
  const url = path`/api/patients/${patient.id}`;
  const extent = await get(`${url}/extent`);
  const end = extent.end_at ? Math.ceil(ms(extent.end_at) / 1000) * 1000 : now();
  const since = (spanMs) => Math.max(end - spanMs, extent.start_at ? ms(extent.start_at) : 0);
  const add = may("clinician") && !patient.discharged_at && button("Schedule", () => schedule(patient, url));
  return h(".columns.even",
    h(".stack", card("Report", h("small", "At most 31 days"), reportForm(url, since(DAY_MS), end)), await reportLists(signal, patient.id, add)),
    may("clinician") && h(".stack", card("Export", null, exportForm(url, since(DAY_MS / 24), end)), card("Import a recording", null, importForm(patient, url))));
}
