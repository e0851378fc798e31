// The live stream, and the last seconds of each watched patient.

import { withQuery } from "../api.js";
import { reportOutage } from "../feed.js";
import { now } from "../session.js";
import { continues, decodeRun } from "./runs.js";

const KEEP_MS = 30000;
const QUIET_MS = 4000;
const GRACE_MS = 7000;
const JITTER_WINDOW_MS = 4000;
const BASELINE_HZ = 0.5;

export class LivePatient {
  runs = { ecg: [], pleth: [] };
  beats = [];
  analysis = null;
  since = now();
  vitals = new Map();
  #arrivals = [];
  #baseline = NaN;
  #delay = null;
  #drawnAt = 0;

  addRun(run, replayed) {
    const runs = Object.hasOwn(this.runs, run.signal) && this.runs[run.signal];
    const last = runs && runs.at(-1);
    // A second device with the same signal waits until the first falls silent; a repeat is dropped.
    if (!runs || (last && last.device !== run.device && run.start < last.end + QUIET_MS)) return;
    if (last && run.end <= last.end && run.end > last.end - KEEP_MS) return;
    if (run.signal === "ecg") this.#levelBaseline(run, continues(last, run));
    while (runs.length && Math.abs(run.end - runs[0].end) > KEEP_MS) runs.shift();
    if (runs.at(-1)?.end > run.end) runs.length = 0;  // the gateway's clock was set back
    runs.push(run);
    if (replayed) return;
    const at = Date.now();
    while (this.#arrivals[0]?.at < at - JITTER_WINDOW_MS) this.#arrivals.shift();
    this.#arrivals.push({ at, waited: at - run.start });
  }

  #levelBaseline(run, continuing) {
    const share = (2 * Math.PI * BASELINE_HZ) / run.fs;
    if (!continuing) this.#baseline = NaN;
    run.leads[0] = run.leads[0].map((value) => {
      this.#baseline = Number.isNaN(this.#baseline) ? value : this.#baseline + share * (value - this.#baseline);
      return value - this.#baseline;
    });
  }

  addAnalysis(analysis) {
    if (analysis.time_us < this.analysis?.time_us && analysis.time_us > this.analysis.time_us - KEEP_MS * 1000) return;
    this.analysis = analysis;
    this.beats = [...this.beats.filter((beat) => beat.time_us > analysis.time_us - KEEP_MS * 1000), ...analysis.beats];
  }

  /** The sample time to draw up to. It trails by just enough for pieces that come in bursts to sweep smoothly. */
  head() {
    const at = Date.now();
    if (!this.#arrivals.length) return now() - 1000;
    const wanted = Math.max(...this.#arrivals.map((each) => each.waited));
    const slew = 0.2 * (at - this.#drawnAt);
    const far = this.#delay === null || Math.abs(wanted - this.#delay) > 1000;
    this.#delay = far ? wanted : this.#delay + Math.max(-slew, Math.min(slew, wanted - this.#delay));
    this.#drawnAt = at;
    return at - this.#delay;
  }
}

export class LiveStream {
  #patients = new Map();
  #signal;
  #source = null;
  #url = null;
  #heardAt = 0;
  #flowedAt = 0;

  /** It runs until `signal` aborts. A hidden page lets go, since a browser has only six connections to a host. */
  constructor(signal) {
    this.#signal = signal;
    if (signal.aborted) return;
    const timer = setInterval(() => this.#supervise(), 1000);
    document.addEventListener("visibilitychange", () => this.#restart(), { signal });
    signal.addEventListener("abort", () => {
      clearInterval(timer);
      this.watch([]);
    });
  }

  patient(id) {
    return this.#patients.get(id);
  }

  watch(ids) {
    this.#patients = new Map(ids.map((id) => [id, this.#patients.get(id) ?? new LivePatient()]));
    const url = ids.length && !this.#signal.aborted ? withQuery("/api/live", { patient: ids.toSorted() }) : null;
    if (url === this.#url) return;
    this.#url = url;
    this.#restart();
  }

  #restart() {
    this.#flowedAt = Date.now();
    reportOutage("live", null);
    this.#connect();
  }

  #connect() {
    this.#source?.close();
    this.#heardAt = Date.now();
    this.#source = this.#url && !document.hidden ? new EventSource(this.#url) : null;
    let replaying = true;
    const on = (name, handle) => this.#source?.addEventListener(name, ({ data }) => {
      this.#heardAt = Date.now();  // any event counts, or a slow computer would reconnect in the middle of each replay
      const message = JSON.parse(data);
      handle(message, this.#patients.get(message.patient_id));
    });
    on("waveform", (message, patient) => patient.addRun(decodeRun(message), replaying));
    on("analysis", (message, patient) => patient.addAnalysis(message));
    on("measurement", ({ signal, value, time_us }, patient) => patient.vitals.set(signal, { value, measured_at: time_us / 1000 }));
    on("tick", ({ flowing }) => {
      replaying = false;
      if (flowing) this.#flowedAt = Date.now();
    });
  }

  #supervise() {
    if (!this.#source) return;
    const broken = Date.now() - this.#flowedAt > GRACE_MS;
    reportOutage("live", broken && ["Live waveforms have stopped", "The console is not receiving the signals. Trying again."]);
    if (Date.now() - this.#heardAt > QUIET_MS) this.#connect();
  }
}
