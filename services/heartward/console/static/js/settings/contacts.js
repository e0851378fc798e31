// The receivers of alarms: staff, hospitals and relatives.

import { get, path, post, put } from "../api.js";
import { button, card, h, table, tag, toast } from "../dom.js";
import { go, may } from "../session.js";
import { Editor } from "./editing.js";

const CHANNELS = { webhook: "Webhook", slack: "Slack", pagerduty: "PagerDuty", alertmanager: "Alertmanager format", email: "E-mail" };
const AUDIENCES = { care_team: "Care team", hospital: "Hospital", relative: "Relative" };
const ROUTINGS = { "": "No: I will add a route", high: "For high-priority alarms", "high,medium": "For high and medium alarms" };

function editorFor(receivers) {
  const kept = "It is not shown. Leave it empty to keep it.";
  const editor = new Editor("contact", "/api/receivers", receivers, (receiver) => [
    { name: "name", label: "Name", half: true, value: receiver.name },
    { name: "phone", label: "Phone", half: true, value: receiver.phone },
    { name: "channel", label: "Channel", type: "select", half: true, options: Object.entries(CHANNELS), value: receiver.channel },
    { name: "audience", label: "Who it is", type: "select", half: true, options: Object.entries(AUDIENCES), value: receiver.audience },
    { name: "address", label: "URL or e-mail address", hint: receiver.id && kept },
    { name: "secret", label: "Signing secret or PagerDuty routing key", type: "password", autocomplete: "new-password", hint: receiver.has_secret && kept },
    { name: "patient_id", label: "Only for the patient", value: receiver.patient_id },
    !receiver.id && receiver.patient_id && { name: "routing", label: "Call this contact", type: "select", options: Object.entries(ROUTINGS), value: "high" },
    { name: "with_names", label: "Send patients' names", type: "checkbox", half: true, value: receiver.with_names },
    { name: "fallback", label: "Fallback for all alarms", type: "checkbox", half: true, value: receiver.fallback },
  ], ({ routing, ...values }) => ({ ...values, address: values.address || null, secret: values.secret || null, patient_id: values.patient_id || null }));
  editor.saved = (id, { routing, patient_id }) => routing
    && put(path`/api/routes/${id}`, { steps: [[id]], patient_id, priorities: routing.split(","), categories: ["clinical"] });
  return editor;
}

async function test({ id }) {
  const alarm = await post(path`/api/receivers/${id}/test`);
  toast("A test alarm is on its way. Its delivery is shown under History.");
  go(path`/alarms/${alarm.id}`);
}

export async function contacts() {
  const all = await get("/api/receivers");
  const editor = editorFor(all);
  return card("Contacts", editor.addButton(), h("p.soft", "Who can be called with an alarm. Routes say when; a fallback is called when no route reaches staff."), table({
    Contact: (receiver) => [h("b", receiver.name || receiver.id), h("small", [receiver.name && receiver.id, receiver.phone].filter(Boolean).join(" · "))],
    Channel: (receiver) => [CHANNELS[receiver.channel], h("small", receiver.destination)],
    Who: (receiver) => [AUDIENCES[receiver.audience], receiver.patient_id && h("small", `of patient ${receiver.patient_id}`)],
    Notes: (receiver) => h("", receiver.fallback && tag("Fallback", "good"), " ", receiver.with_names && tag("Gets names"), " ", !receiver.fallback && !receiver.routed && tag("No route calls it", "warn")),
    "": (receiver) => editor.actions(receiver, button("Test", () => test(receiver))),
  }, all, "No contacts. Alarms are shown here, and go only to the webhook that Heartward was started with, if any."));
}

export async function patientContacts(patient) {
  const [own, all] = await Promise.all([get(path`/api/patients/${patient.id}/contacts`), may("administrator") && get("/api/receivers")]);
  const add = all && editorFor(all).addButton({ patient_id: patient.id, audience: "relative", channel: "email" }, "");
  return card("Contacts", add, table({
    Name: (contact) => [contact.name || contact.id, h("small", AUDIENCES[contact.audience])], Phone: (contact) => contact.phone,
  }, own, "No contacts of their own."));
}
