// Alarm limits, for everyone, for a ward or for one patient.

import { priorityTag } from "../alarm_parts.js";
import { get, path, post, put, remove, withQuery } from "../api.js";
import { button, card, h, select, table, tag } from "../dom.js";
import { ask } from "../forms.js";
import { go, may, reload, session } from "../session.js";
import { sentence } from "../words.js";

function change(rule, address) {
  const own = rule.own ?? {};
  const amount = (name, label) => ({ name, label, type: "number", half: true, value: own[name], hint: rule.inherited[name] != null && `Empty inherits ${rule.inherited[name]}.` });
  ask(rule.title, [
    { name: "enabled", label: "Alarm", type: "select", half: true, value: String(own.enabled ?? ""), options: [["", `Inherit (${rule.inherited.enabled ? "on" : "off"})`], ["true", "On"], ["false", "Off"]] },
    { name: "priority", label: "Priority", type: "select", half: true, value: own.priority ?? "", options: [["", `Inherit (${rule.inherited.priority})`], ...["high", "medium", "low"].map((name) => [name, sentence(name)])] },
    rule.direction && amount("threshold", `${sentence(rule.direction)} (${rule.unit})`),
    amount("delay_s", "Delay (s)"),
    amount("hysteresis", `Hysteresis (${rule.direction ? rule.unit : "s"})`),
  ], "Save", async (values) => {
    await put(address(`/${rule.kind}`), { ...values, enabled: values.enabled ? values.enabled === "true" : null, priority: values.priority || null });
    reload();
  });
}

function addVital(address) {
  ask("Limit another vital sign", [
    { name: "kind", label: "Signal", required: true, hint: "As the device names it, such as weight." },
    { name: "side", label: "Alarm when", type: "select", half: true, options: [["high", "Above"], ["low", "Below"]] },
    { name: "threshold", label: "Threshold", type: "number", half: true, required: true },
  ], "Save", async ({ kind, side, threshold }) => { await put(address(path`/${`${side}_${kind}`}`), { threshold }); reload(); });
}

function applyPreset(presets, address) {
  const options = presets.map(({ name, summary }) => [name, `${name}: ${summary}`]);
  ask("Use a preset", [{ name: "preset", label: "Preset", type: "select", options }], "Use",
    async (values) => { await post(address(""), values); reload(); }, { intro: "It replaces the limits that have been changed here." });
}

export async function limits({ patient, ward }) {
  const address = (rest) => (patient ? path`/api/patients/${patient.id}/limits` + rest : withQuery(`/api/limits${rest}`, { ward }));
  const { rules, presets } = await get(address(""));
  const editable = may(patient ? "clinician" : "administrator");
  const wards = [...new Set([...session.wards, ward])].filter(Boolean).map((name) => [name, name]);
  const scope = !patient && select("Whose limits", [["", "Everyone"], ...wards], ward ?? "", (of) => go(withQuery("/settings/limits", { of: of || null })));
  const reset = (rule) => async () => { await remove(address(`/${rule.kind}`)); reload(); };
  return card("Alarm limits", [scope, editable && [button("Other vital sign", () => addVital(address)), button("Use a preset", () => applyPreset(presets, address))]],
    h("p.soft", "A patient inherits from the ward, and the ward from everyone. Changes take effect within seconds."), table({
      Alarm: (rule) => [rule.title, " ", rule.own && tag("Changed here", "warn")],
      Priority: ({ effective }) => (effective.enabled ? priorityTag(effective.priority) : tag("Off")),
      When: ({ direction, unit, effective }) => direction && `${direction} ${effective.threshold} ${unit}`,
      For: ({ effective }) => (effective.delay_s ? `${effective.delay_s} s` : "at once"),
      Hysteresis: ({ direction, unit, effective }) => effective.hysteresis > 0 && `${effective.hysteresis} ${direction ? unit : "s"}`,
      "": (rule) => h(".row", editable && [rule.own && button("Reset", reset(rule)), button("Change", () => change(rule, address), "", { "aria-label": `Change ${rule.title}` })]),
    }, rules, ""));
}
