// ECG paper: small squares of 1 mm and large ones of 5 mm, with the leads, the pleth, beats and episodes on it.

import { clock, duration, ms, nameOf } from "../words.js";
import { extremes, gaps, prepare, strokeRuns } from "./runs.js";

export const MM = 4;  // CSS pixels
const STORED_WITHIN_MS = 12000;
const HEAD = 10 * MM;
const FOOT = 5 * MM;
const PLETH = 20 * MM;
const [INK, SOFT, BLUE] = ["#14181f", "#566373", "#1d4ed8"];
const BEAT_COLOURS = { V: "#c0121a", F: "#c0121a", S: "#9a5b00" };

const leadsOf = ({ ecg }) => Math.max(1, ...ecg.map((run) => run.leads.length));
const laneOf = (data) => (leadsOf(data) === 1 ? 50 : 35) * MM;

export const paperHeight = (data) => HEAD + leadsOf(data) * laneOf(data) + (data.pleth.length ? PLETH : 0) + FOOT;

/** `view` is {centre, speed in mm/s, gain in mm/mV, marker, calipers}; `data` covers `data.from` to `data.to`. */
export function drawPaper(canvas, data, view) {
  const { pen, width, height } = prepare(canvas);
  const perMs = (view.speed * MM) / 1000;
  const [from, to] = [view.centre - width / 2 / perMs, view.centre + width / 2 / perMs];
  const x = (time) => (time - from) * perMs;
  drawGrid(pen, width, height, Math.round(x(Math.floor(from / 2000) * 2000)));

  const lane = laneOf(data);
  for (let lead = 0; lead < leadsOf(data); lead++) {
    const top = HEAD + lead * lane;
    const middle = data.middles[lead] ?? 0;
    for (const [start, end] of gaps(data.ecg, lead, Math.max(from, data.from), Math.min(to, data.to))) drawGap(pen, x(start), x(end), top, lane, isPending(data, start));
    Object.assign(pen, { strokeStyle: INK, lineWidth: 1.3 });
    strokeRuns(pen, data.ecg, lead, from, to, x, (value) => top + lane / 2 - (value - middle) * view.gain * MM);
    drawCalibration(pen, top + lane - 2 * MM, view);
    write(pen, leadsOf(data) > 1 ? `ECG ${lead + 1}` : "ECG", 6, top + 14, SOFT);
  }
  if (data.pleth.length) {
    const [low, high] = extremes(data.pleth, 0, from - 2000, to + 2000);
    pen.strokeStyle = "#0a7ea4";
    strokeRuns(pen, data.pleth, 0, from, to, x, (value) => height - FOOT - 4 - ((value - low) / (high - low || 1)) * (PLETH - 12));
    write(pen, "Pleth", 6, height - FOOT - PLETH + 14, SOFT);
  }
  drawEpisodes(pen, data.episodes.filter((each) => ms(each.end_at) >= from && ms(each.start_at) <= to), x);
  pen.textAlign = "center";
  for (const beat of data.beats.filter(({ time_us }) => time_us >= from * 1000 && time_us <= to * 1000)) {
    write(pen, beat.label, x(beat.time_us / 1000), HEAD - 6, BEAT_COLOURS[beat.label] ?? INK);
    if (beat.rr_ms * perMs > 48) write(pen, beat.rr_ms, x(beat.time_us / 1000 - beat.rr_ms / 2), HEAD - 6, "#7b8696");
  }
  const step = view.speed < 25 ? 4000 : 2000;
  for (let time = Math.ceil(from / step) * step; time < to; time += step) write(pen, clock(time), x(time), height - 6, SOFT);
  if (view.marker) drawRule(pen, x(view.marker), height, "#c0121a", [6, 4]);
  if (view.calipers) drawCalipers(pen, view.calipers, x, height);
}

function write(pen, text, x, y, colour) {
  pen.fillStyle = colour;
  pen.fillText(text, x, y);
}

function drawGrid(pen, width, height, origin) {
  pen.fillStyle = "#fffaf9";
  pen.fillRect(0, 0, width, height);
  for (const [step, colour] of [[MM, "#fbe7e5"], [5 * MM, "#f1b9b5"]]) {
    pen.fillStyle = colour;
    for (let x = origin % step; x < width; x += step) pen.fillRect(x, 0, 1, height);
    for (let y = 0; y < height; y += step) pen.fillRect(0, y, width, 1);
  }
}

/** The newest seconds are still on their way to the database, and are no gap. */
const isPending = ({ at, ecg }, start) => start > at - STORED_WITHIN_MS && start >= (ecg.at(-1)?.end ?? at) - 20;

function drawGap(pen, left, right, top, height, pending) {
  pen.fillStyle = pending ? "#ffffffb0" : "#d9dee5cc";
  pen.fillRect(left, top, Math.max(1, right - left), height);
  const label = pending ? "Not stored yet" : "No signal";
  const wide = pen.measureText(label).width;
  if (right - left > wide + 10) write(pen, label, (left + right - wide) / 2, top + height / 2, SOFT);
}

/** The usual pulse: 1 mV for 0.2 s. */
function drawCalibration(pen, base, { speed, gain }) {
  const [wide, tall] = [0.2 * speed * MM, gain * MM];
  Object.assign(pen, { strokeStyle: SOFT, lineWidth: 1 });
  pen.stroke(new Path2D(`M4 ${base + 0.5}h6.5v${-tall}h${wide}v${tall}h6`));
}

function drawEpisodes(pen, episodes, x) {
  let free = 0;
  for (const { kind, start_at, end_at } of episodes) {
    const [left, right] = [Math.max(0, x(ms(start_at))), x(ms(end_at))];
    const label = `${nameOf(kind)}, ${duration(ms(end_at) - ms(start_at))}`;
    pen.fillStyle = "#6d28d92e";
    pen.fillRect(left, 0, Math.max(2, right - left), 18);
    write(pen, label, Math.max(left, free) + 5, 13, "#4c1d95");
    free = Math.max(left, free) + pen.measureText(label).width + 14;
  }
}

function drawRule(pen, x, height, colour, dashes = []) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5 });
  pen.setLineDash(dashes);
  pen.stroke(new Path2D(`M${x} ${HEAD}V${height - FOOT}`));
  pen.setLineDash([]);
}

function drawCalipers(pen, [first, second], x, height) {
  for (const { time } of [first, second]) drawRule(pen, x(time), height, BLUE);
  pen.stroke(new Path2D(`M${x(first.time)} ${first.y}H${x(second.time)}m-8 ${second.y - first.y}h16`));
}

export const CONTEXT_MS = 60000;

/** The minute around the paper, with the paper's own part marked. */
export function drawContext(canvas, data, view, shownMs) {
  const { pen, width, height } = prepare(canvas);
  const [from, to] = [view.centre - CONTEXT_MS / 2, view.centre + CONTEXT_MS / 2];
  const x = (time) => ((time - from) / CONTEXT_MS) * width;
  pen.fillStyle = "#f3f5f8";
  pen.fillRect(0, 0, width, height);
  pen.fillStyle = "#cdeae6";
  pen.fillRect(x(view.centre - shownMs / 2), 0, (shownMs / CONTEXT_MS) * width, height);
  for (const [start, end] of gaps(data.ecg, 0, Math.max(from, data.from), Math.min(to, data.to))) drawGap(pen, x(start), x(end), 0, height, isPending(data, start));
  const [low, high] = extremes(data.ecg, 0, from, to);
  Object.assign(pen, { strokeStyle: "#2b3543", lineWidth: 0.8 });
  strokeRuns(pen, data.ecg, 0, from, to, x, (value) => height / 2 - ((value - (low + high) / 2) / Math.max(1.5, high - low)) * (height - 8));
}
