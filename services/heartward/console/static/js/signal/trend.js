// One signal over hours or days: its mean as a line, its range as a band, and episodes as ticks above.

import { h } from "../dom.js";
import { clock, day, ms, number } from "../words.js";
import { prepare } from "./runs.js";

const [LEFT, TOP, BOTTOM] = [38, 14, 20];
const HOUR_MS = 3600000;
const TICKS_MS = [1 / 60, 1 / 12, 1 / 6, 0.5, 1, 2, 3, 6, 12, 24, 48, 168].map((hours) => hours * HOUR_MS);

export class TrendChart {
  #state = null;

  constructor(label, colour, onPick) {
    this.colour = colour;
    this.element = h("canvas.trend", { role: "img", "aria-label": label });
    this.element.onclick = ({ offsetX }) => {
      const { from, to } = this.#state;
      onPick(from + (Math.max(0, offsetX - LEFT) / (this.element.clientWidth - LEFT)) * (to - from));
    };
    new ResizeObserver(() => this.#state && this.show({})).observe(this.element);
  }

  /** Takes any of {from, to, stepMs, points, episodes, cursor}, and keeps the rest. */
  show(change) {
    const { from, to, stepMs, points = [], episodes = [], cursor } = (this.#state = { ...this.#state, ...change });
    const { pen, width, height } = prepare(this.element);
    const x = (time) => LEFT + ((time - from) / (to - from)) * (width - LEFT);
    const most = Math.max(...points.map((each) => each.high));
    // A scale that is too fine would make a steady patient look unsteady.
    const least = Math.min(most - 0.1 * Math.abs(most), ...points.map((each) => each.low));
    const grain = [0.5, 1, 2, 5, 10, 20, 50].find((step) => step * 3 >= most - least) ?? Math.ceil((most - least) / 3);
    const low = Math.floor(least / grain) * grain;
    const high = Math.max(low + grain, Math.ceil(most / grain) * grain);
    const y = (value) => height - BOTTOM - ((value - low) / (high - low)) * (height - BOTTOM - TOP);
    const paint = (colour, ...box) => { pen.fillStyle = colour; pen.fillRect(...box); };
    const write = (text, left, top, textAlign) => Object.assign(pen, { fillStyle: "#566373", textAlign }).fillText(text, left, top);
    pen.font = "11px Inter, system-ui, sans-serif";

    const tick = TICKS_MS.find((step) => x(from + step) - LEFT > 80) ?? TICKS_MS.at(-1);
    const shift = new Date(from).getTimezoneOffset() * 60000;
    for (let time = Math.ceil((from - shift) / tick) * tick + shift; time < to; time += tick) {
      paint("#edf0f4", Math.round(x(time)), TOP, 1, height - BOTTOM - TOP);
      if (x(time) < width - 20) write((time - shift) % (24 * HOUR_MS) ? clock(time).slice(0, 5) : day(time), x(time), height - 4, "center");
    }
    if (!points.length) write("Nothing was measured in this period", (width + LEFT) / 2, height / 2, "center");
    for (let value = low; points.length && value <= high; value += grain) {
      paint("#dde2e9", LEFT, Math.round(y(value)), width, 1);
      write(number(value, 1), LEFT - 6, y(value) + 4, "right");
    }
    const line = new Path2D();
    points.forEach((point, place) => {
      const [start, left] = [ms(point.start_at), Math.max(LEFT, x(ms(point.start_at)))];
      paint(`${this.colour}30`, left, y(point.high), Math.max(1, x(start + stepMs) - left), y(point.low) - y(point.high));
      if (!place || start - ms(points[place - 1].start_at) > stepMs) line.moveTo(left, y(point.mean));
      line.lineTo(Math.max(left + 2, x(start + stepMs / 2)), y(point.mean));
    });
    Object.assign(pen, { strokeStyle: this.colour, lineWidth: 1.6, lineCap: "round" }).stroke(line);
    for (const { start_at, end_at } of episodes) {
      const left = Math.max(LEFT, x(ms(start_at)));
      paint("#6d28d9", left, 0, Math.max(2, x(ms(end_at)) - left), 7);
    }
    if (cursor >= from && cursor <= to) paint("#16202c", x(cursor) - 1, 0, 2, height - BOTTOM);
  }
}
