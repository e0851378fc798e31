// Forms that keep what was typed and point at the wrong field.

import { button, fill, h, select, toast } from "./dom.js";
import { iso, localInput } from "./words.js";

let serial = 0;

/**
 * A field is {name, label, type, value, hint, half, required, options, suggestions}. Its type is an input's, or else
 * "select", "textarea", "time-point" (an ISO time) or "list" (words with commas between).
 */
function control(field) {
  const { type = "text", value } = field;
  if (type === "select") return select(null, field.options, value ?? field.options[0]?.[0]);
  const input = type === "textarea" ? h("textarea", { rows: 3 }) : h("input", { autocomplete: field.autocomplete ?? "off" });
  if (type === "checkbox") Object.assign(input, { type, checked: Boolean(value) });
  else if (type === "file") Object.assign(input, { type, accept: field.accept });
  else if (type === "time-point") Object.assign(input, { type: "datetime-local", step: 1, value: value ? localInput(value) : "" });
  else if (type === "number") Object.assign(input, { inputMode: "decimal", value: value ?? "" });
  else if (type === "list") input.value = (value ?? []).join(", ");
  else Object.assign(input, type === "textarea" ? {} : { type }, { value: value ?? "" });
  return input;
}

function read(field, input) {
  const refuse = (problem) => { throw Object.assign(new Error(problem), { field: field.name, problem }); };
  const text = field.type === "password" ? input.value : input.value.trim();
  if (input.validity.badInput) refuse("is incomplete");
  if (field.required && !text) refuse("is required");
  switch (field.type) {
    case "checkbox": return input.checked;
    case "file": return input.files[0];
    case "time-point": return text ? iso(text) : null;
    case "list": return text.split(",").map((word) => word.trim()).filter(Boolean);
    case "number": {
      const value = text ? Number(text.replace(",", ".").replace("−", "-")) : null;
      return value === null || Number.isFinite(value) ? value : refuse("must be a number");
    }
    default: return text;
  }
}

/** `submit(values, buttonLabel)` may throw a Refusal. The first label is the main button. */
export function form(fields, labels, submit, { extra, danger } = {}) {
  const parts = fields.filter(Boolean).map((field) => {
    const id = `field-${serial++}`;
    const input = Object.assign(control(field), { id, name: field.name });
    const problem = h("span.problem", { id: `${id}-problem`, role: "alert" });
    input.setAttribute("aria-describedby", problem.id);
    if (field.suggestions) input.setAttribute("list", `${id}-list`);
    const element = h(`.field.${field.half ? "half" : ""}.${field.type === "checkbox" ? "check" : ""}`,
      h("label", { for: id }, field.label), input,
      field.suggestions && h("datalist", { id: `${id}-list` }, field.suggestions.map((value) => h("option", { value }))),
      field.hint && h("small", field.hint), problem);
    return { field, input, problem, element };
  });
  const general = h("p.problem", { role: "alert" });
  const buttons = [labels].flat().map((label, place) => h(place ? "button" : `button.primary.${danger ? "danger" : ""}`, label));

  async function onsubmit(event) {
    event.preventDefault();
    fill(general);
    parts.forEach(({ input, problem }) => { input.removeAttribute("aria-invalid"); fill(problem); });
    buttons.forEach((each) => { each.disabled = true; });
    try {
      const values = Object.fromEntries(parts.map(({ field, input }) => [field.name, read(field, input)]));
      await submit(values, (event.submitter ?? buttons[0]).textContent);
    } catch (error) {
      const wrong = parts.find(({ field }) => field.name === error.field);
      fill(wrong?.problem ?? general, wrong ? `${wrong.field.label}: ${error.problem}` : error.message);
      wrong?.input.setAttribute("aria-invalid", "true");
      wrong?.input.focus();
    }
    buttons.forEach((each) => { each.disabled = false; });
  }
  const inputs = parts.length > 0 && h(".fields", parts.map((part) => part.element));
  return h("form", { onsubmit, novalidate: true }, inputs, general, h(".row", extra, buttons));
}

export function dialog(title, ...content) {
  const element = h("dialog", { "aria-label": title }, h("h2", title), h(".stack", content));
  element.addEventListener("close", () => element.remove());
  document.body.append(element);
  element.showModal();
  return element;
}

/** A form in a dialog, which closes once `submit` succeeds. */
export function ask(title, fields, label, submit, { intro, danger } = {}) {
  const extra = button("Cancel", () => box.close());
  const send = async (values) => { await submit(values); box.close(); };
  const box = dialog(title, typeof intro === "string" ? h("p", intro) : intro, form(fields, label, send, { extra, danger }));
  return box;
}

export const confirm = (title, intro, label, action) => ask(title, [], label, action, { intro, danger: true });

export function showSecret(title, explanation, secret) {
  const input = h("input", { readonly: true, value: secret, "aria-label": title });
  async function copy() {
    input.select();
    if (!navigator.clipboard) return toast("Press Ctrl+C to copy");
    await navigator.clipboard.writeText(secret);
    toast("Copied");
  }
  const box = dialog(title, h("p", explanation), input, h(".row", button("Copy", copy, "primary"), button("Close", () => box.close())));
  input.select();
}
