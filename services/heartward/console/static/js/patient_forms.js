// The dialogs that admit, change and discharge patients, and give them devices.

import { get, path, post, put, remove } from "./api.js";
import { h, toast } from "./dom.js";
import { ask, confirm } from "./forms.js";
import { go, loadSession, reload, session } from "./session.js";
import { count } from "./words.js";

const freeDevices = async () => (await get("/api/devices")).filter((device) => !device.patient_id).map((device) => device.id);

const details = (patient) => [
  { name: "name", label: "Name", value: patient.name },
  { name: "ward", label: "Ward", half: true, value: patient.ward ?? session.ward ?? session.user.wards?.[0], suggestions: session.user.wards ?? session.wards },
  { name: "bed", label: "Bed", half: true, value: patient.bed },
  { name: "address", label: "Address", value: patient.address, hint: "For a patient at home. It goes out with alarms." },
  { name: "latitude", label: "Latitude", type: "number", half: true, value: patient.latitude },
  { name: "longitude", label: "Longitude", type: "number", half: true, value: patient.longitude },
];

export async function admit(known = {}) {
  const fields = [
    { name: "id", label: "Patient id", required: true, value: known.id, hint: "Such as the record number. It cannot be changed later." },
    ...details(known),
    { name: "device", label: "Device", suggestions: await freeDevices(), hint: "It can also be assigned later." },
  ];
  ask("Admit a patient", fields, "Admit", async (values) => {
    const { id } = await post("/api/patients", values);
    await loadSession();
    go(path`/patients/${id}`);
  });
}

export function change(patient) {
  ask("Transfer or edit", details(patient), "Save", async (values) => {
    await put(path`/api/patients/${patient.id}`, values);
    await loadSession();
    if (session.user.wards?.includes(values.ward) ?? true) return reload();
    toast("Transferred out of your wards");
    go("/patients");
  });
}

export function discharge(patient) {
  confirm(`Discharge ${patient.name || patient.id}?`, "Monitoring and alarms end, and the devices become free. The recording is kept.", "Discharge",
    async () => { await post(path`/api/patients/${patient.id}/discharge`); reload(); });
}

export function erase(patient) {
  ask(`Erase ${patient.name || patient.id}?`, [{ name: "id", label: "Type the patient's id", hint: patient.id }], "Erase for good", async ({ id }) => {
    if (id !== patient.id) throw { field: "id", problem: "does not match" };
    await remove(path`/api/patients/${id}`);
    toast("Erased");
    go("/patients");
  }, { intro: "This deletes the recording, the alarms, the reports and the details. It cannot be undone.", danger: true });
}

export async function assignTo(patient, after) {
  const field = { name: "device", label: "Device", required: true, suggestions: await freeDevices(), hint: "The id on the device. Those that have joined and are free are offered." };
  ask(`Assign a device to ${patient.name || patient.id}`, [field], "Assign",
    async (values) => { await post(path`/api/patients/${patient.id}/devices`, values); await after(); });
}

export function importPatients() {
  const intro = h("p", "A CSV file with a header row: ", h("code", "id"), ", and any of ", h("code", "name, ward, bed, address, latitude, longitude, device"),
    ". Patients who are already admitted are updated. At most 10,000 rows.");
  ask("Import patients", [{ name: "file", label: "File", type: "file", accept: ".csv,.tsv,.txt", required: true }], "Import", async ({ file }) => {
    const outcome = await post("/api/patient-lists", file).catch((error) => {
      const rows = (error.answer?.bad_rows ?? []).map(({ row, field, problem }) => `Row ${row}, ${field}: ${problem}`);
      throw rows.length ? new Error([`${error.message}.`, ...rows].join("\n")) : error;
    });
    const ignored = outcome.ignored_columns.length ? ` Ignored columns: ${outcome.ignored_columns.join(", ")}.` : "";
    toast(`Admitted ${count(outcome.admitted, "patient")}, updated ${outcome.updated}.${ignored}`);
    await loadSession();
    reload();
  }, { intro });
}
