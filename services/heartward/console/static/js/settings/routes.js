// Which alarms call whom, and whom next when nobody acknowledges.

import { MARKS } from "../alarm_parts.js";
import { get } from "../api.js";
import { card, h, table } from "../dom.js";
import { session } from "../session.js";
import { duration, sentence } from "../words.js";
import { Editor } from "./editing.js";

const PRIORITIES = ["high", "medium", "low"];
const CATEGORIES = ["clinical", "technical", "system"];

export async function routes() {
  const [all, receivers, rotas] = await Promise.all([get("/api/routes"), get("/api/receivers"), get("/api/rotas")]);
  const targets = [...receivers.map(({ id }) => id), ...rotas.map(({ id }) => `rota:${id}`)];
  const boxes = (names, chosen, noun) => names.map((name) => ({ name, label: `${sentence(name)} ${noun}`, type: "checkbox", half: true, value: chosen?.includes(name) ?? true }));
  const editor = new Editor("route", "/api/routes", all, (route) => [
    { name: "ward", label: "Only for the ward", half: true, value: route.ward, suggestions: session.wards },
    { name: "patient_id", label: "Or only for the patient", half: true, value: route.patient_id },
    ...boxes(PRIORITIES, route.priorities, "priority").flatMap((box, place) => [box, boxes(CATEGORIES, route.categories, "alarms")[place]]),
    { name: "steps", label: "Whom to call", type: "textarea", required: true, value: route.steps?.map((step) => step.join(", ")).join("\n"), hint: `One step on each line, with commas between its contacts. There are: ${targets.join(", ") || "none yet"}.` },
    { name: "escalate_after_s", label: "Seconds until the next step", type: "number", required: true, value: route.escalate_after_s ?? 120 },
  ], (values) => ({
    ward: values.ward || null, patient_id: values.patient_id || null, escalate_after_s: values.escalate_after_s,
    priorities: PRIORITIES.filter((name) => values[name]), categories: CATEGORIES.filter((name) => values[name]),
    steps: values.steps.split("\n").map((line) => line.split(/[\s,]+/).filter(Boolean)).filter((step) => step.length),
  }));
  return card("Routes", editor.addButton(), h("p.soft", "Every route that matches an alarm applies. The fallback contacts end every chain, and stand in when a step reaches no staff."), table({
    Route: (route) => h("b", route.id),
    For: (route) => (route.patient_id ? `Patient ${route.patient_id}` : route.ward ?? "Everyone"),
    Alarms: (route) => [route.priorities.map((name) => `${MARKS[name]} ${name}`).join(", "), h("small", route.categories.join(", "))],
    Calls: (route) => [route.steps.map((step) => step.join(" + ")).join(" → "), h("small", `next step after ${duration(1000 * route.escalate_after_s)}`)],
    "": (route) => editor.actions(route),
  }, all, "No routes. Every alarm goes to the fallback contacts."));
}
