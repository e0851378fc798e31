// How an alarm is shown and answered, wherever it appears.

import { path, post } from "./api.js";
import { button, h, table, tag } from "./dom.js";
import { refreshFeed } from "./feed.js";
import { may } from "./session.js";
import { age, clock, count, duration, moment, ms, number, place, sentence } from "./words.js";

// Priority is never told by colour alone.
export const MARKS = { high: "!!!", medium: "!!", low: "!" };

export const priorityTag = (priority) => tag(`${MARKS[priority]} ${sentence(priority)}`, priority);

export function whose(alarm) {
  if (alarm.patient_id) return [alarm.patient_name || alarm.patient_id, place(alarm)].filter(Boolean).join(" · ");
  return [alarm.subject, alarm.patients.length > 0 && count(alarm.patients.length, "patient")].filter(Boolean).join(" · ");
}

export const worstValue = (alarm) => (alarm.worst_value == null ? "" : `${number(alarm.worst_value, alarm.unit === "°C" ? 1 : 0)} ${alarm.unit}`);

export function standing(alarm) {
  if (alarm.state === "paused") return `Paused until ${clock(alarm.paused_until)}`;
  if (alarm.state === "acknowledged") return `Acknowledged by ${alarm.acknowledged_by}`;
  if (alarm.state === "resolved") return "Resolved";
  if (alarm.covered_by) return "Covered by a graver alarm";
  return alarm.state === "escalated" ? "Escalated, not acknowledged" : "Not acknowledged";
}

export function course(alarm) {
  const times = alarm.occurrences > 1 ? `, ${alarm.occurrences} times` : "";
  const ongoing = !alarm.cleared_at && alarm.state !== "resolved";
  return ongoing ? `ongoing for ${duration(age(alarm.started_at))}${times}` : `lasted ${duration(ms(alarm.last_at) - ms(alarm.started_at))}${times}`;
}

export const awaitsAnswer = (alarm) => may("clinician") && !["acknowledged", "resolved"].includes(alarm.state);

export function acknowledgeButton(alarm, label = "Acknowledge", after = null, style = "") {
  async function acknowledge() {
    await post(path`/api/alarms/${alarm.id}/acknowledge`);
    await Promise.all([refreshFeed(), after?.()]);
  }
  // The id makes a redrawn button a new element, so that a click cannot land on another alarm.
  return awaitsAnswer(alarm) && button(label, acknowledge, style, { "data-alarm": alarm.id, "aria-label": `Acknowledge ${alarm.title}` });
}

export function alarmTable(alarms, whenEmpty, after, withPatient = true) {
  return table({
    Priority: (alarm) => priorityTag(alarm.priority),
    Alarm: (alarm) => [h("a", { href: path`/alarms/${alarm.id}` }, alarm.title), " ", alarm.late && tag("Found late"), h("small", worstValue(alarm))],
    ...(withPatient && {
      Patient: (alarm) => (alarm.patient_id ? [h("a", { href: path`/patients/${alarm.patient_id}` }, alarm.patient_name || alarm.patient_id), h("small", place(alarm))] : whose(alarm)),
    }),
    Started: (alarm) => [moment(alarm.started_at), h("small", course(alarm))],
    State: (alarm) => [alarm.sounding ? h("b", standing(alarm)) : standing(alarm), alarm.verdict != null && h("small", `Marked as a ${alarm.verdict} alarm`)],
    "": (alarm) => h(".row", acknowledgeButton(alarm, "Acknowledge", after)),
  }, alarms, whenEmpty);
}
