// A monitor's sweep: the trace stands still, and a moving gap writes over it.

import { extremes, prepare, strokeRuns } from "./runs.js";

const PIXELS_PER_S = 100;
const SHORTEST_WINDOW_S = 5;
const ERASER_PX = 14;
const LABELS_PX = 15;
const LEFT_PX = 14;
const WHOLE_EVERY_MS = 1000;  // for beat labels, which come late, and for the scale
// Millivolts over the height of the trace. There is no finer step, so that a flat line's noise stays flat.
const SPANS_MV = [1.5, 2, 3, 4, 6, 10];
const BEAT_COLOURS = { N: "#7f8ea1", V: "#ff8a8a", F: "#ff8a8a", S: "#ffd75e", Q: "#7f8ea1" };

export class Sweep {
  #size = [0, 0];
  #last = {};
  #scales = { ecg: [-0.75, 0.75], pleth: [0, 1] };

  constructor(canvas) {
    this.canvas = canvas;
    new ResizeObserver(([{ contentRect }]) => { this.#size = [contentRect.width, contentRect.height]; }).observe(canvas);
  }

  /** Most frames repaint only the few pixels that the gap has passed, so that a slow computer keeps up. */
  draw(patient) {
    const [width, height] = this.#size;
    if (width <= LEFT_PX) return;
    const { ecg, pleth } = patient.runs;
    const pixelsPerMs = Math.min(PIXELS_PER_S, (width - LEFT_PX) / SHORTEST_WINDOW_S) / 1000;
    const [head, span] = [patient.head(), (width - LEFT_PX) / pixelsPerMs];
    const turn = head - (head % span);
    const last = this.#last;
    const whole = last.turn !== turn || last.size !== this.#size || Math.abs(head - last.wholeAt) > WHOLE_EVERY_MS;
    const until = Math.min(head, ...[ecg, pleth].map((runs) => Math.max(runs.at(-1)?.end ?? head, head - WHOLE_EVERY_MS)));
    this.#last = { turn, until, size: this.#size, wholeAt: whole ? head : last.wholeAt };
    const pen = whole ? prepare(this.canvas, width, height).pen : this.canvas.getContext("2d");
    const eraserMs = ERASER_PX / pixelsPerMs;
    let passes = [[turn, head, turn], [head - span + eraserMs, turn, turn - span]];
    pen.save();
    if (whole) this.#rescale(ecg, pleth, head - span, head + span);
    else {
      const from = Math.min(last.until, head);
      const left = Math.max(LEFT_PX, Math.floor(LEFT_PX + (from - turn) * pixelsPerMs) - 2);
      const box = [left, 0, Math.ceil(LEFT_PX + (head - turn) * pixelsPerMs) + ERASER_PX - left, height];
      pen.clearRect(...box);
      pen.beginPath();
      pen.rect(...box);
      pen.clip();
      passes = [[Math.max(turn, from - eraserMs), head, turn]];
    }

    const split = pleth.length ? (ecg.length ? 0.68 * height : 0) : height;
    const lanes = [[ecg, this.#scales.ecg, LABELS_PX, split - 3, "#3be07d"], [pleth, this.#scales.pleth, split + 3, height - 5, "#4cc9f5"]];
    pen.lineWidth = 1.5;
    for (const [from, to, origin] of passes) {
      const x = (time) => LEFT_PX + (time - origin) * pixelsPerMs;
      for (const [runs, [low, high], top, bottom, colour] of lanes) {
        pen.strokeStyle = colour;
        strokeRuns(pen, runs, 0, from, to, x, (value) => Math.max(top, Math.min(bottom, bottom - ((value - low) / (high - low)) * (bottom - top))));
      }
      for (const { time_us, label } of patient.beats.filter((beat) => beat.time_us >= from * 1000 && beat.time_us <= to * 1000)) {
        pen.fillStyle = BEAT_COLOURS[label];
        pen.fillText(label, x(time_us / 1000) - 4, 12);
      }
    }
    if (ecg.length) {
      const millivolt = (split - 3 - LABELS_PX) / (this.#scales.ecg[1] - this.#scales.ecg[0]);
      pen.fillStyle = "#566373";
      pen.fillRect(5, (split + LABELS_PX - millivolt) / 2, 2, millivolt);
    }
    pen.restore();
  }

  /** A scale stays while the trace fits it and fills enough of it, so that the picture is steady. */
  #rescale(ecg, pleth, from, to) {
    const fit = (name, [low, high], span) => {
      const [bottom, top] = this.#scales[name];
      if (low < bottom || high > top || span < 0.6 * (top - bottom)) this.#scales[name] = [(low + high - span) / 2, (low + high + span) / 2];
    };
    const [beat, pulse] = [extremes(ecg, 0, from, to), extremes(pleth, 0, from, to)];
    fit("ecg", beat, SPANS_MV.find((span) => span >= 1.1 * (beat[1] - beat[0])) ?? SPANS_MV.at(-1));
    fit("pleth", pulse, 1.15 * (pulse[1] - pulse[0]) || 1);
  }
}

const [REST_MS, MAX_REST_MS] = [16, 300];

/** A computer that is behind gets fewer frames, which leaves it time for alarms and clicks. */
export function animate(signal, draw) {
  function frame() {
    if (signal.aborted) return;
    const began = performance.now();
    // This runs once the frame has been painted and waiting messages have been handled.
    setTimeout(() => setTimeout(() => requestAnimationFrame(frame), Math.max(REST_MS, Math.min(MAX_REST_MS, performance.now() - began))));
    draw();
  }
  requestAnimationFrame(frame);
}
