// Stored ECG on paper, with scrolling, replay, calipers, filters and jumps between events.

import { get, keepFresh, path } from "../api.js";
import { button, h, select, toast } from "../dom.js";
import { now } from "../session.js";
import { iso, localInput, ms, nameOf } from "../words.js";
import { filterRuns } from "./filters.js";
import { CONTEXT_MS, drawContext, drawPaper, MM, paperHeight } from "./paper.js";
import { decodeRun, eachSample } from "./runs.js";
import { animate } from "./sweep.js";

const LOADED_MS = 180000;
// Stored waveforms trail the live ones, so a period this recent is asked for again.
const SETTLED_AFTER_MS = 30000;
const EARLIEST_MS = LOADED_MS;

export class Viewer extends EventTarget {
  #paper = h("canvas.paper", { tabindex: 0, role: "img", "aria-label": "ECG strip. The arrow keys scroll it." });
  #context = h("canvas.context", { role: "img", "aria-label": "The minute around the strip" });
  #time = h("input", { type: "datetime-local", step: 1, "aria-label": "Time at the middle of the strip" });
  #measure = h("output", { "aria-label": "Caliper reading" });
  #replay = button("Replay", () => this.#setPlaying(!this.#playedAt), "", { "aria-pressed": "false" });
  #filters = { baseline: true, muscle: false, mains: "" };
  #stored = { from: 0, to: 0, ecg: [], pleth: [], beats: [], episodes: [] };
  #shown = { ...this.#stored, middles: [] };
  #loading = false;
  #dirty = true;
  #playedAt = null;

  /** Fires "move" when the user goes to another time. `marker` is a moment to rule a line at. */
  constructor(patientId, centre, marker, signal) {
    super();
    this.url = path`/api/patients/${patientId}`;
    this.view = { centre, marker, speed: 25, gain: 10, calipers: null };
    this.element = h("section.card", this.#navigation(), this.#paper, this.#context, this.#display());
    this.#listen();
    new ResizeObserver(() => { this.#dirty = true; }).observe(this.#paper);
    animate(signal, () => this.#frame());
    this.ready = keepFresh(2, signal, async () => {
      const unsettled = this.view.centre + CONTEXT_MS / 2 > this.#stored.at - SETTLED_AFTER_MS && this.view.centre - CONTEXT_MS / 2 < now();
      if (unsettled || !this.#covered()) await this.load();
    });
  }

  get shownMs() {
    return (this.#paper.clientWidth / MM / this.view.speed) * 1000;
  }

  goTo(centre, marker = this.view.marker) {
    Object.assign(this.view, { centre: Math.max(EARLIEST_MS, Math.min(centre, now() + CONTEXT_MS)), marker });
    this.#dirty = true;
    if (!this.#covered()) this.load().catch((error) => toast(error.message, true));
    this.dispatchEvent(new Event("move"));
  }

  /** Shows an event with a little of what led up to it. */
  showEvent(start) {
    this.goTo(start + this.shownMs / 4, start);
  }

  #covered() {
    return this.view.centre - CONTEXT_MS * 0.75 >= this.#stored.from && this.view.centre + CONTEXT_MS * 0.75 <= this.#stored.to;
  }

  async load() {
    if (this.#loading) return;
    this.#loading = true;
    const [from, to, at] = [this.view.centre - LOADED_MS / 2, this.view.centre + LOADED_MS / 2, now()];
    try {
      const { waveforms, beats, episodes } = await get(`${this.url}/signals`, { start: iso(from), end: iso(to) });
      const runs = waveforms.map(decodeRun);
      const only = (signal) => runs.filter((run) => run.signal === signal);
      this.#stored = { from, to, at, ecg: only("ecg"), pleth: only("pleth"), beats, episodes };
      this.#refilter();
    } finally {
      this.#loading = false;
    }
    if (!this.#covered()) await this.load();
  }

  #refilter() {
    const { baseline, muscle, mains } = this.#filters;
    const ecg = filterRuns(this.#stored.ecg, [baseline && "baseline", muscle && "muscle", mains].filter(Boolean));
    const middles = [0, 1, 2].map((lead) => {
      let [sum, samples] = [0, 0];
      eachSample(ecg, lead, -Infinity, Infinity, (_, value) => { if (!Number.isNaN(value)) { sum += value; samples++; } });
      return baseline || !samples ? 0 : sum / samples;
    });
    this.#shown = { ...this.#stored, ecg, middles };
    this.#dirty = true;
  }

  #frame() {
    if (this.#playedAt) {
      const at = performance.now();
      this.goTo(this.view.centre + Math.min(at - this.#playedAt, 1000));
      this.#playedAt = at;
      if (this.view.centre > now()) this.#setPlaying(false);
    }
    if (!this.#dirty) return;
    this.#dirty = false;
    this.#paper.style.height = `${paperHeight(this.#shown)}px`;
    drawPaper(this.#paper, this.#shown, this.view);
    drawContext(this.#context, this.#shown, this.view, this.shownMs);
    if (document.activeElement !== this.#time) this.#time.value = localInput(this.view.centre);
    this.#measure.value = this.view.calipers ? this.#reading(...this.view.calipers) : "";
  }

  #reading(first, second) {
    const [lengthMs, millivolts] = [Math.abs(second.time - first.time), Math.abs(second.y - first.y) / MM / this.view.gain];
    return [`${Math.round(lengthMs)} ms`, lengthMs >= 150 && `${Math.round(60000 / lengthMs)} bpm`, `${millivolts.toFixed(2)} mV`].filter(Boolean).join(" · ");
  }

  #setPlaying(playing) {
    this.#playedAt = playing ? performance.now() : null;
    this.#replay.setAttribute("aria-pressed", playing);
  }

  async #jump(backwards) {
    const { centre, marker } = this.view;
    const from = marker && Math.abs(marker - centre) < this.shownMs / 2 ? marker : centre;
    const episode = await get(`${this.url}/next-episode`, { at: iso(from + (backwards ? -1 : 1)), backwards, kind: this.kind });
    if (episode) this.showEvent(ms(episode.start_at));
    else toast(`No ${backwards ? "earlier" : "later"} ${this.kind ? `event of this kind: ${nameOf(this.kind)}` : "event"}`);
  }

  async #latest() {
    const { end_at } = await get(`${this.url}/extent`);
    if (!end_at) return toast("No waveform is stored for this patient");
    this.goTo(ms(end_at) - this.shownMs / 2);
  }

  #navigation() {
    const page = (direction) => () => this.goTo(this.view.centre + direction * 0.9 * this.shownMs);
    this.#time.onchange = () => this.#time.value && this.goTo(ms(this.#time.value));
    return h(".row.tools",
      button("‹ Event", () => this.#jump(true), "", { "aria-label": "Previous event" }),
      button("‹", page(-1), "", { "aria-label": "Earlier" }), this.#time, button("›", page(1), "", { "aria-label": "Later" }),
      button("Event ›", () => this.#jump(false), "", { "aria-label": "Next event" }),
      button("Latest", () => this.#latest()), this.#replay, h(".grow"), this.#measure, this.#calipers());
  }

  #calipers() {
    const toggle = button("Calipers", () => {
      toggle.setAttribute("aria-pressed", this.#paper.classList.toggle("measuring"));
      this.#change({ calipers: null });
    }, "", { "aria-pressed": "false", title: "Drag on the strip to measure" });
    return toggle;
  }

  #change(view) {
    Object.assign(this.view, view);
    this.#dirty = true;
  }

  #display() {
    const filter = (name, value) => { this.#filters[name] = value; this.#refilter(); };
    const check = (name, label) => h("label", h("input", { type: "checkbox", checked: this.#filters[name], onchange: ({ target }) => filter(name, target.checked) }), label);
    return h(".row.tools",
      select("Paper speed", [12.5, 25, 50].map((speed) => [speed, `${speed} mm/s`]), 25, (speed) => this.#change({ speed: Number(speed) })),
      select("Gain", [5, 10, 20].map((gain) => [gain, `${gain} mm/mV`]), 10, (gain) => this.#change({ gain: Number(gain), calipers: null })),
      select("Mains filter", [["", "No mains filter"], ["50", "50 Hz filter"], ["60", "60 Hz filter"]], "", (hertz) => filter("mains", hertz)),
      check("baseline", "Baseline filter (0.5 Hz)"), check("muscle", "Muscle filter (40 Hz)"),
      h(".grow"), h("small", "Drag or use the arrow keys to scroll. Numbers between beats are RR in ms."));
  }

  #listen() {
    const paper = this.#paper;
    const msPerPixel = () => 1000 / MM / this.view.speed;
    const point = ({ offsetX, offsetY }) => ({ time: this.view.centre + (offsetX - paper.clientWidth / 2) * msPerPixel(), y: offsetY });
    paper.onpointerdown = (down) => {
      const [first, centre] = [point(down), this.view.centre];
      this.#setPlaying(false);
      paper.setPointerCapture(down.pointerId);
      paper.onpointermove = paper.classList.contains("measuring") || down.shiftKey
        ? (move) => this.#change({ calipers: [first, point(move)] })
        : (move) => this.goTo(centre - (move.clientX - down.clientX) * msPerPixel());
    };
    paper.onlostpointercapture = () => { paper.onpointermove = null; };
    paper.onwheel = (event) => {
      const pixels = event.shiftKey ? event.deltaX || event.deltaY : event.deltaX;
      if (Math.abs(pixels) < Math.abs(event.deltaY) || !pixels) return;
      event.preventDefault();
      this.goTo(this.view.centre + pixels * msPerPixel());
    };
    paper.onkeydown = (event) => {
      const by = { ArrowLeft: -1000, ArrowRight: 1000, PageUp: -this.shownMs, PageDown: this.shownMs }[event.key];
      if (!by) return;
      event.preventDefault();
      this.goTo(this.view.centre + by);
    };
    this.#context.onclick = ({ offsetX }) => this.goTo(this.view.centre + (offsetX / this.#context.clientWidth - 0.5) * CONTEXT_MS);
  }
}
