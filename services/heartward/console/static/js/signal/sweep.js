// A monitor's sweep: the trace stands still, and a moving gap writes over it.

import { extremes, prepare, strokeRuns } from "./runs.js";

const PIXELS_PER_S = 100;
const SHORTEST_WINDOW_S = 5;
const ERASER_PX = 14;
const LABELS_PX = 15;
const LEFT_PX = 14;
// Millivolts over the height of the trace. There is no finer step, so that a flat line's noise stays flat.
const SPANS_MV = [1.5, 2, 3, 4, 6, 10];
const BEAT_COLOURS = { N: "#7f8ea1", V: "#ff8a8a", F: "#ff8a8a", S: "#ffd75e", Q: "#7f8ea1" };

export class Sweep {
  #size = [0, 0];
  #scales = { at: 0, ecg: [-0.75, 0.75], pleth: [0, 1] };

  constructor(canvas) {
    this.canvas = canvas;
    new ResizeObserver(([{ contentRect }]) => { this.#size = [contentRect.width, contentRect.height]; }).observe(canvas);
  }

  draw(patient) {
    const { pen, width, height } = prepare(this.canvas, ...this.#size);
    if (width <= LEFT_PX) return;
    const { ecg, pleth } = patient.runs;
    const pixelsPerMs = Math.min(PIXELS_PER_S, (width - LEFT_PX) / SHORTEST_WINDOW_S) / 1000;
    const [head, span] = [patient.head(), (width - LEFT_PX) / pixelsPerMs];
    const turn = head - (head % span);
    const passes = [[turn, head, turn], [head - span + ERASER_PX / pixelsPerMs, turn, turn - span]];
    this.#rescale(ecg, pleth, head - span, head + span);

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
  }

  /** A scale stays while the trace fits it and fills enough of it, so that the picture is steady. */
  #rescale(ecg, pleth, from, to) {
    if (Date.now() - this.#scales.at < 500) return;
    this.#scales.at = Date.now();
    const fit = (name, [low, high], span) => {
      const [bottom, top] = this.#scales[name];
      if (low < bottom || high > top || span < 0.6 * (top - bottom)) this.#scales[name] = [(low + high - span) / 2, (low + high + span) / 2];
    };
    const [beat, pulse] = [extremes(ecg, 0, from, to), extremes(pleth, 0, from, to)];
    fit("ecg", beat, SPANS_MV.find((span) => span >= 1.1 * (beat[1] - beat[0])) ?? SPANS_MV.at(-1));
    fit("pleth", pulse, 1.15 * (pulse[1] - pulse[0]) || 1);
  }
}

const FRAME_MS = 32;

export function animate(signal, draw) {
  let drawnAt = 0;
  requestAnimationFrame(function frame(time) {
    if (signal.aborted) return;
    requestAnimationFrame(frame);
    if (time - drawnAt < FRAME_MS) return;
    drawnAt = time;
    draw();
  });
}
