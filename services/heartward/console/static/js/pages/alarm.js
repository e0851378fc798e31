// One alarm: the ECG behind it, what has been done, and what can be.

import { acknowledgeButton, awaitsAnswer, course, priorityTag, standing, whose, worstValue } from "../alarm_parts.js";
import { get, keepFresh, path, post, put } from "../api.js";
import { button, card, facts, fill, h, refill, table, tag, toast } from "../dom.js";
import { refreshFeed } from "../feed.js";
import { form } from "../forms.js";
import { may } from "../session.js";
import { Viewer } from "../signal/viewer.js";
import { loneTile } from "../tile.js";
import { moment, ms, nameOf, number, sentence, unitOf } from "../words.js";

const OUTCOMES = { delivered: "good", pending: "warn", failed: "bad" };

function details(alarm) {
  const vitals = Object.entries(alarm.vitals).map(([signal, value]) => `${nameOf(signal)} ${typeof value === "number" ? number(value, 1) : value} ${unitOf(signal)}`.trim());
  return facts({
    State: standing(alarm),
    Started: `${moment(alarm.started_at)}; ${course(alarm)}`,
    Raised: [moment(alarm.raised_at), " ", alarm.late && tag("Found late, in a backlog")],
    "Worst value": worstValue(alarm),
    Limit: alarm.threshold != null && `${alarm.threshold} ${alarm.unit}`,
    "At the time": vitals.join(", "),
    Detail: alarm.detail,
    "Covered by": alarm.covered_by && h("a", { href: path`/alarms/${alarm.covered_by}` }, "a graver alarm"),
    Patients: alarm.patients.length > 0 && h(".row", alarm.patients.map((id) => h("a", { href: path`/patients/${id}` }, id))),
    Verdict: alarm.verdict != null && `A ${alarm.verdict} alarm`,
    Note: !may("clinician") && alarm.note,
  });
}

const history = ({ events, messages }) => [
  h("ol.trail", events.map((each) => h("li", h("b", sentence(each.event)), each.detail && `: ${each.detail}`, h("small", `${moment(each.at)} · ${each.actor}`)))),
  table({
    Called: (message) => [message.receiver_id, h("small", message.type.replace("alarm.", ""))],
    Delivery: (message) => [tag(sentence(message.outcome), OUTCOMES[message.outcome]), h("small", [message.answer, message.attempts > 1 && `${message.attempts} attempts`].filter(Boolean).join(", "))],
  }, messages, "No message was sent for this alarm."),
];

export default async function alarmPage(view, { parts: [id], signal }) {
  const url = path`/api/alarms/${id}`;
  const [heading, summary, trail, verdicts] = [h(".row"), h(""), h(".stack.list"), h(".row")];
  let alarm, patient;
  async function load() {
    const story = await get(url);
    alarm = story.alarm;
    patient = alarm.patient_id && await get(path`/api/patients/${alarm.patient_id}`);
    const pause = async () => { await post(`${url}/pause`, {}); await Promise.all([load(), refreshFeed()]); };
    refill(heading, priorityTag(alarm.priority), h("h1", alarm.title),
      h(".grow", patient ? h("a", { href: path`/patients/${patient.id}` }, whose(alarm)) : whose(alarm)),
      patient && h("a.button", { href: path`/patients/${patient.id}/review?at=${ms(alarm.started_at)}` }, "Open in review"),
      awaitsAnswer(alarm) && button("Pause 2 min", pause), acknowledgeButton(alarm, "Acknowledge", load, "primary"));
    const mark = (verdict, label) => button(label, async () => {
      await put(`${url}/verdict`, { verdict: alarm.verdict === verdict ? null : verdict });
      await load();
    }, "", { "aria-pressed": String(alarm.verdict === verdict) });
    refill(verdicts, may("clinician") && [mark(true, "True alarm"), mark(false, "False alarm")]);
    refill(summary, details(alarm));
    refill(trail, history(story));
  }
  await keepFresh(2, signal, load);

  const saveNote = async (values) => { await put(`${url}/note`, values); toast("Note saved"); await load(); };
  const wearer = patient?.id ?? (may("clinician") && alarm.wearer_id);
  const viewer = wearer ? new Viewer(wearer, ms(alarm.started_at), null, signal) : null;
  fill(view, heading, viewer?.element, h(".columns",
    h(".stack",
      patient && !patient.discharged_at && alarm.state !== "resolved" && card("Live now", null, loneTile(() => patient, signal)),
      card("History", null, trail)),
    card("Details", verdicts, summary, may("clinician") && form([{ name: "note", label: "Note", type: "textarea", value: alarm.note }], "Save note", saveNote))));
  if (!viewer) return;
  viewer.showEvent(ms(alarm.started_at));
  await viewer.ready;
}
