// Display filters. They run forwards and then backwards, so that they move nothing in time.

import { continues } from "./runs.js";

const FILTERS = {
  baseline: { kind: "high", hertz: 0.5, q: Math.SQRT1_2 },
  muscle: { kind: "low", hertz: 40, q: Math.SQRT1_2 },
  50: { kind: "notch", hertz: 50, q: 12 },
  60: { kind: "notch", hertz: 60, q: 12 },
};

/** A second-order section, by the bilinear transform. */
function design({ kind, hertz, q }, fs) {
  const k = Math.tan((Math.PI * hertz) / fs);
  const a = [1 + k / q + k * k, 2 * (k * k - 1), 1 - k / q + k * k];
  const b = { low: [k * k, 2 * k * k, k * k], high: [1, -2, 1], notch: [1 + k * k, a[1], 1 + k * k] }[kind];
  return [...b, a[1], a[2]].map((coefficient) => coefficient / a[0]);
}

/** In place. It starts at rest, and again after each missing sample, so that a gap does not ring. */
function sweep(values, [b0, b1, b2, a1, a2]) {
  let x1 = NaN, x2, y1, y2;
  values.forEach((x, n) => {
    if (Number.isNaN(x1)) {
      x1 = x2 = x;
      y1 = y2 = (x * (b0 + b1 + b2)) / (1 + a1 + a2);
    }
    const y = b0 * x + b1 * x1 + b2 * x2 - a1 * y1 - a2 * y2;
    x2 = x1; x1 = x; y2 = y1; y1 = y;
    values[n] = y;
  });
}

export function filterRuns(runs, names) {
  const stretches = [];
  for (const run of runs) {
    if (continues(stretches.at(-1)?.at(-1), run)) stretches.at(-1).push(run);
    else stretches.push([run]);
  }
  return stretches.flatMap((stretch) => {
    const { fs, leads } = stretch[0];
    const sections = names.map((name) => FILTERS[name]).filter(({ hertz }) => hertz < fs / 2).map((each) => design(each, fs));
    const starts = stretch.reduce((edges, run) => [...edges, edges.at(-1) + run.leads[0].length], [0]);
    const joined = leads.map((_, lead) => {
      const values = new Float32Array(starts.at(-1));
      stretch.forEach((run, place) => values.set(run.leads[lead], starts[place]));
      for (const section of sections) {
        sweep(values, section);
        sweep(values.reverse(), section);
        values.reverse();
      }
      return values;
    });
    return stretch.map((run, place) => ({ ...run, leads: joined.map((values) => values.subarray(starts[place], starts[place + 1])) }));
  });
}
