// Runs of evenly spaced samples, and drawing them. Times are milliseconds; a missing sample is NaN.

const MISSING = -32768;

export function decodeRun({ device_id, signal, start_us, end_us, fs, leads, scale, zero, counts }) {
  const bytes = atob(counts);
  const lead = (index) => new Float32Array(Math.floor(bytes.length / 2 / leads)).map((_, n) => {
    const at = 2 * (n * leads + index);
    const count = ((bytes.charCodeAt(at + 1) << 24) >> 16) | bytes.charCodeAt(at);
    return count === MISSING ? NaN : (count - zero) * scale;
  });
  return { device: device_id, signal, start: start_us / 1000, end: end_us / 1000, fs, leads: Array.from({ length: leads }, (_, index) => lead(index)) };
}

export function continues(run, next) {
  return run?.device === next.device && run.fs === next.fs && run.leads.length === next.leads.length
    && Math.abs(next.start - run.end) <= 500 / run.fs;
}

/** Calls `visit(time, value)` for a lead's samples in a period, with NaN wherever the line must break. */
export function eachSample(runs, lead, from, to, visit) {
  let previous;
  for (const run of runs) {
    const values = run.leads[lead];
    if (!values || run.end < from || run.start > to) continue;
    if (!continues(previous, run)) visit(run.start, NaN);
    const step = (run.end - run.start) / values.length;
    const last = Math.min(values.length - 1, Math.floor((to - run.start) / step));
    for (let n = Math.max(0, Math.ceil((from - run.start) / step)); n <= last; n++) visit(run.start + n * step, values[n]);
    previous = run;
  }
}

export function strokeRuns(pen, runs, lead, from, to, x, y) {
  let down = false;
  pen.beginPath();
  eachSample(runs, lead, from, to, (time, value) => {
    if (Number.isNaN(value)) down = false;
    else if (down) pen.lineTo(x(time), y(value));
    else {
      pen.moveTo(x(time), y(value));
      down = true;
    }
  });
  pen.stroke();
}

export function extremes(runs, lead, from, to) {
  let [low, high] = [Infinity, -Infinity];
  eachSample(runs, lead, from, to, (_, value) => {
    if (value < low) low = value;
    if (value > high) high = value;
  });
  return low <= high ? [low, high] : [0, 0];
}

/** The parts of a period that have no sample of the lead. */
export function gaps(runs, lead, from, to) {
  const found = [];
  let covered = from;
  for (const run of runs) {
    const step = 1000 / run.fs;
    eachSample([run], lead, from, to, (time, value) => {
      if (Number.isNaN(value)) return;
      if (time - covered > step) found.push([covered, time]);
      covered = Math.max(covered, time + step);
    });
  }
  return to - covered > 1 ? [...found, [covered, to]] : found;
}

/** Clears a canvas, sized to the screen's own pixels, and returns its pen and its size in CSS pixels. */
export function prepare(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const [across, down] = [Math.round(width * devicePixelRatio), Math.round(height * devicePixelRatio)];
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { lineJoin: "bevel", lineWidth: 1, textAlign: "left", font: "600 11px Inter, system-ui, sans-serif" });
  return { pen, width, height };
}
