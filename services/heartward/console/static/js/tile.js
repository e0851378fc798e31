// One patient as a monitor shows them: waveforms, numbers and the gravest alarm.

import { path } from "./api.js";
import { acknowledgeButton, MARKS } from "./alarm_parts.js";
import { h, refill } from "./dom.js";
import { feed } from "./feed.js";
import { LiveStream } from "./signal/live.js";
import { animate, Sweep } from "./signal/sweep.js";
import { age, duration, ms, nameOf, number } from "./words.js";

const WAVEFORM_STALE_MS = 5000;
const ANALYSIS_STALE_MS = 9000;  // a gateway that triages reports every five seconds
const VITAL_STALE_MS = 30000;
// The stored state is written in batches.
const STORED_SLACK_MS = 7000;
const NOT_RHYTHMS = ["gap", "couplet"];

const fresh = (vital) => (vital && age(vital.measured_at) < VITAL_STALE_MS && typeof vital.value === "number" ? vital.value : null);

/** What to show, from the stored state and whatever is newer on the live stream. Old numbers are never shown. */
export function presentState(patient, live) {
  const vital = (signal) => live?.vitals.get(signal) ?? patient.vitals[signal];
  const analysedAt = live?.analysis ? live.analysis.time_us / 1000 : patient.analysed_at && ms(patient.analysed_at);
  const current = analysedAt && age(analysedAt) < ANALYSIS_STALE_MS + (live?.analysis ? 0 : STORED_SLACK_MS);
  const analysis = current ? live?.analysis ?? patient : null;
  const pulse = fresh(vital("heart_rate")) ?? fresh(vital("pulse"));
  const measured = ["heart_rate", "pulse", "spo2"].map(vital).filter(Boolean).map((each) => ms(each.measured_at));
  const runs = Object.values(live?.runs ?? {}).flatMap((each) => each.slice(-1));
  const newest = Math.max(analysedAt ?? 0, ...measured, ...runs.map((run) => run.end));
  const triaged = Boolean(analysis) && runs.every((run) => analysedAt - run.end > 1000);
  // A device that sends long pieces is not late until the next is due.
  const flowing = runs.length
    ? triaged || age(newest) < WAVEFORM_STALE_MS + Math.max(...runs.map((run) => run.end - run.start))
    : Boolean(analysis) || measured.some((time) => age(time) < VITAL_STALE_MS);
  return {
    newest: newest || null,
    stale: !flowing,
    numbersOnly: Boolean(live) && age(live.since) > WAVEFORM_STALE_MS && runs.every((run) => age(run.end) > 2 * WAVEFORM_STALE_MS),
    rate: analysis?.conditions.includes("vf") ? null : analysis?.heart_rate ?? pulse,
    rateSource: analysis?.heart_rate == null && pulse !== null ? "Pulse" : "HR",
    spo2: fresh(vital("spo2")),
    rhythm: (analysis?.conditions ?? []).filter((kind) => !NOT_RHYTHMS.includes(kind)).map(nameOf).join(", "),
  };
}

export function silence(patient, { newest }) {
  if (patient.discharged_at) return "Discharged";
  if (!patient.devices.length) return "No device assigned";
  return newest ? `No signal for ${duration(age(newest))}` : "Waiting for signal";
}

export class Tile {
  #header = h("header");
  #numbers = h(".numbers");
  #cause = h("span.cause");
  #sweep = new Sweep(h("canvas", { role: "img", "aria-label": "Live ECG and pleth" }));

  constructor(id, stream, { alone = false, linked = true } = {}) {
    Object.assign(this, { id, stream, alone, href: linked && path`/patients/${id}` });
    const waves = h("a.waves", { href: this.href, tabindex: -1 }, this.#sweep.canvas, this.#cause);
    this.element = h("article", { "data-patient": id }, this.#header, waves, this.#numbers);
  }

  draw() {
    const live = this.stream.patient(this.id);
    if (live) this.#sweep.draw(live);
  }

  show(patient) {
    const state = presentState(patient, this.stream.patient(this.id));
    const [alarm, ...more] = feed.alarms.filter((each) => each.patient_id === this.id && (!each.covered_by || !feed.alarms.some(({ id }) => id === each.covered_by)));
    const classes = ["tile dark", this.alone && "alone", state.stale && "stale", alarm?.priority, alarm?.sounding && "sounding"];
    this.element.className = classes.filter(Boolean).join(" ");
    const name = patient.name || patient.id;
    refill(this.#header,
      h("a.who", { href: this.href, title: name }, patient.bed && h("b", patient.bed), name),
      alarm
        ? h("a.alarm", { href: path`/alarms/${alarm.id}` }, `${MARKS[alarm.priority]} ${alarm.title}`, more.length > 0 && ` +${more.length}`)
        : h("span.rhythm", state.stale ? "" : state.rhythm),
      alarm && acknowledgeButton(alarm, "Ack"));
    const reading = (style, label, value) => h(`.number.${style}`, h("small", label), h("b", number(state.stale ? null : value)));
    refill(this.#numbers, reading("rate", `${state.rateSource} bpm`, state.rate), reading("spo2", "SpO₂ %", state.spo2));
    this.#cause.hidden = !state.stale && !state.numbersOnly;
    refill(this.#cause, state.stale ? silence(patient, state) : "Numbers only, no live waveform");
  }
}

/** A tile with a stream of its own. `current` returns the patient's newest stored state. */
export function loneTile(current, signal, linked = false) {
  const stream = new LiveStream(signal);
  const tile = new Tile(current().id, stream, { alone: true, linked });
  stream.watch([tile.id]);
  tile.show(current());
  feed.addEventListener("change", () => tile.show(current()), { signal });
  animate(signal, () => tile.draw());
  return tile.element;
}
