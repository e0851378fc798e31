// How devices and commands are shown and sent, on the set-up page and on a patient's.

import { get, path, post, remove } from "./api.js";
import { button, h, table, tag, toast } from "./dom.js";
import { ask, confirm, dialog } from "./forms.js";
import { may, now } from "./session.js";
import { age, ago, clock, moment, ms, number, sentence } from "./words.js";

export const SILENT_AFTER_MS = 15000;
const STATES = { queued: ["Waiting", ""], sent: ["Under way", "warn"], confirmed: ["Done", "good"], failed: ["Failed", "bad"], expired: ["No answer", "bad"] };

function signal(device) {
  if (!device.heard_at) return tag("Never heard", "warn");
  if (device.stopped) return tag("Stopped");
  if (device.silent_until && ms(device.silent_until) > now()) return tag(`Resting until ${clock(device.silent_until)}`);
  const arriving = age(device.heard_at) < SILENT_AFTER_MS + 2000 * (device.interval_s ?? 0);
  return arriving ? tag("Arriving", "good") : [tag("Silent", "bad"), h("small", `heard ${ago(device.heard_at)}`)];
}

function battery({ battery: state, battery_v }) {
  const volts = battery_v != null && `${battery_v.toFixed(2)} V`;
  return state === "low" || state === "flat" ? [tag(sentence(state), "bad"), " ", volts] : volts || (state === "ok" ? "OK" : "–");
}

export const DEVICE_COLUMNS = {
  Device: (device) => [h("b", device.id), h("small", [device.sensor, device.gateway_id && `via ${device.gateway_id}`].filter(Boolean).join(" "))],
  Signal: signal,
  Battery: battery,
  Radio: ({ rssi_dbm, loss }) => [rssi_dbm != null && `${number(rssi_dbm)} dBm`, loss != null && `${number(100 * loss, 1)}% lost`].filter(Boolean).join(", ") || "–",
};

/** Offers the commands that the device or gateway at `url` takes. */
export async function chooseCommand(name, url, forGateway, after) {
  const kinds = (await get("/api/command-kinds")).filter((kind) => kind.for_gateway === forGateway);
  const box = dialog(`Send to ${name}`,
    h("dl", kinds.map((kind) => [h("dt", button(sentence(kind.name), () => { box.close(); askCommand(kind, name, url, after); })), h("dd", kind.summary)])),
    h(".row", button("Cancel", () => box.close())));
}

function askCommand(kind, name, url, after) {
  const fields = kind.arguments.map(({ name: argument, numeric, required, rule }) => (
    { name: argument, label: sentence(argument), type: numeric ? "number" : "text", required, hint: sentence(required ? rule : `optional: ${rule}`) }));
  ask(`${sentence(kind.name)}: ${name}`, fields, "Send", async (values) => {
    const given = Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null && value !== ""));
    await post(`${url}/commands`, { name: kind.name, arguments: given });
    toast("Queued. Its progress is shown under Commands.");
    await after();
  }, { intro: kind.summary, danger: ["shut_down", "stop", "unbind"].includes(kind.name) });
}

export function wornDeviceActions(device, after) {
  const url = path`/api/devices/${device.id}`;
  const unassign = () => confirm(`Unassign ${device.id}?`, `${device.patient_name || device.patient_id} will no longer be monitored by it.`, "Unassign",
    async () => { await remove(`${url}/assignment`); await after(); });
  async function text() {
    const kind = (await get("/api/command-kinds")).find(({ name }) => name === "text");
    askCommand(kind, device.patient_name || device.patient_id, url, after);
  }
  return may("clinician") && [button("Text", text), button("Command", () => chooseCommand(device.id, url, false, after)), button("Unassign", unassign, "danger")];
}

export function commandProgress({ state, progress, detail }) {
  const open = state === "queued" || state === "sent";
  return [tag(...STATES[state]), " ", open && progress != null && [h("progress", { value: progress }), ` ${Math.round(100 * progress)}%`], detail && h("small", detail)];
}

function describe({ name, arguments: given }) {
  if (name === "fetch") return `${moment(given.start_us / 1000)} to ${clock(given.end_us / 1000)}`;
  return Object.entries(given).map(([argument, value]) => `${argument}: ${value}`).join(", ");
}

export const commandTable = (commands) => table({
  Command: (command) => [sentence(command.name), h("small", describe(command))],
  To: (command) => command.device_id ?? command.gateway_id,
  Sent: (command) => [moment(command.created_at), h("small", `by ${command.created_by}`)],
  State: commandProgress,
}, commands, "No commands have been sent.");
