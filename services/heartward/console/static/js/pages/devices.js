// Setting up: is the gateway online, is its radio alive, is signal arriving, and who wears what.

import { get, keepFresh, path, post, put } from "../api.js";
import { chooseCommand, commandTable, DEVICE_COLUMNS, SILENT_AFTER_MS, wornDeviceActions } from "../device_parts.js";
import { button, card, fill, h, refill, table, tag, toast } from "../dom.js";
import { ask } from "../forms.js";
import { may, session } from "../session.js";
import { loneTile } from "../tile.js";
import { age, ago, count, duration, number, place } from "../words.js";

const MAX_ROWS = 200;

function link(gateway) {
  if (gateway.online === null) return [tag("Sends JSON"), h("small", `heard ${ago(gateway.seen_at)}`)];
  if (gateway.online && age(gateway.seen_at) < SILENT_AFTER_MS) return [tag("Online", "good"), Math.abs(gateway.clock_error_s) > 2 && h("small", `clock off by ${duration(1000 * Math.abs(gateway.clock_error_s))}`)];
  return [tag("Offline", "bad"), h("small", `heard ${ago(gateway.seen_at)}`)];
}

function radios(gateway) {
  const known = gateway.online && age(gateway.seen_at) < SILENT_AFTER_MS;
  return gateway.ports.map((port) => h("",
    known ? tag(...(port.alive ? ["Alive", "good"] : ["Not answering", "bad"])) : tag("Unknown"), ` ${port.name}`,
    h("small", `${port.radio}, ${count(port.frames, "frame")}, ${port.corrupt.toLocaleString()} corrupt`), port.problem && h("small.problem", port.problem)));
}

async function assign(device, after) {
  const patients = await get("/api/patients", { ward: session.ward, limit: 1000 });
  if (!patients.length) return toast("Admit the patient first", true);
  const label = (patient) => [patient.name || patient.id, patient.name && patient.id, place(patient), patient.devices.length > 0 && "has a device"].filter(Boolean).join(" · ");
  const options = [["", "Choose…"], ...patients.toSorted((a, b) => a.devices.length - b.devices.length).map((patient) => [patient.id, label(patient)])];
  const watching = new AbortController();
  const wearer = { id: `device:${device.id}`, name: "Signal from this device", devices: [device.id], vitals: {} };
  const box = ask(`Assign ${device.id}`, [{ name: "patient", label: "Patient", type: "select", options, required: true }], "Assign", async ({ patient }) => {
    await post(path`/api/patients/${patient}/devices`, { device: device.id });
    await after();
  }, { intro: loneTile(() => wearer, watching.signal) });
  box.addEventListener("close", () => watching.abort());
}

function move(device, gateways, after) {
  const field = { name: "gateway", label: "Gateway", required: true, value: device.gateway_id, suggestions: gateways.map(({ id }) => id) };
  ask(`Move ${device.id}`, [field], "Move", async (values) => { await put(path`/api/devices/${device.id}/gateway`, values); await after(); },
    { intro: "Only one gateway may speak for a device. Move it when the device has gone to another." });
}

export default async function devicesPage(view, { signal }) {
  const [gatewayList, free, worn, sent] = [h(""), h(""), h(""), h(".list")];
  const search = h("input", { type: "search", placeholder: "Search", "aria-label": "Search", oninput: () => draw() });
  let [gateways, devices, commands] = [[], [], []];

  function limited(columns, rows, whenEmpty) {
    const matching = rows.filter((row) => [row.id, row.gateway_id, row.patient_id, row.patient_name].join(" ").toLowerCase().includes(search.value.toLowerCase()));
    return [table(columns, matching.slice(0, MAX_ROWS), rows.length ? "Nothing matches." : whenEmpty), matching.length > MAX_ROWS && h("p.empty", `${matching.length - MAX_ROWS} more. Search to find them.`)];
  }
  function draw() {
    const moveButton = (device) => may("administrator") && gateways.length > 1 && button("Move", () => move(device, gateways, load));
    refill(gatewayList, limited({
      Gateway: (gateway) => h("b", gateway.id), Link: link, Radio: radios,
      Backlog: ({ backlog_s, spool_used }) => [backlog_s >= 10 ? duration(1000 * backlog_s) : "None", h("small", `spool ${number(100 * spool_used)}% full`)],
      "": ({ id, online }) => h(".row", may("administrator") && online !== null && button("Command", () => chooseCommand(id, path`/api/gateways/${id}`, true, load))),
    }, gateways, "No gateway has connected yet. Start `heartward bridge` beside the radio, and it appears here."));
    refill(free, limited({
      ...DEVICE_COLUMNS,
      "": (device) => h(".row", may("clinician") && [button("Assign", () => assign(device, load), "primary"), button("Command", () => chooseCommand(device.id, path`/api/devices/${device.id}`, false, load))], moveButton(device)),
    }, devices.filter((device) => !device.patient_id), "None. A device appears here when it joins a gateway's radio."));
    refill(worn, limited({
      ...DEVICE_COLUMNS,
      Patient: (device) => h("a", { href: path`/patients/${device.patient_id}` }, device.patient_name || device.patient_id),
      "": (device) => h(".row", wornDeviceActions(device, load), moveButton(device)),
    }, devices.filter((device) => device.patient_id), "No device is assigned."));
    refill(sent, commandTable(commands));
  }
  async function load() {
    [gateways, devices, commands] = await Promise.all([get("/api/gateways"), get("/api/devices"), get("/api/commands")]);
    draw();
  }
  await keepFresh(2, signal, load);
  fill(view, h(".row", h("h1.grow", "Devices"), search),
    card("Gateways", null, gatewayList), card("Free devices", null, free), card("Assigned devices", null, worn), card("Commands", null, sent));
}
