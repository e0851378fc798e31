// A patient's history: the ECG, with the trend and the events around it to move by.

import { get, keepFresh, path, post } from "../api.js";
import { commandProgress } from "../device_parts.js";
import { button, card, h, refill, select, table, tag, toast } from "../dom.js";
import { ask } from "../forms.js";
import { may, now } from "../session.js";
import { TrendChart } from "../signal/trend.js";
import { Viewer } from "../signal/viewer.js";
import { clock, duration, iso, moment, ms, nameOf } from "../words.js";

export const HOUR_MS = 3600000;
export const SPANS = [[0.25, "15 minutes"], [1, "1 hour"], [6, "6 hours"], [24, "24 hours"], [168, "7 days"], [720, "30 days"]];
const MAX_EVENTS = 500;

/** The shortest period that holds this much, up to a day. */
export const spanFor = (lengthMs) => SPANS.find(([hours]) => hours * HOUR_MS >= lengthMs || hours === 24)[0];

function wantedTime(query) {
  // A plus sign that was not escaped reaches us as a space.
  const text = query.get("at")?.replace(/ (\d\d:?\d\d)$/, "+$1");
  const time = text && (/^\d+(\.\d+)?$/.test(text) ? Number(text) : Date.parse(text));
  if (text && !(time > 0 && time < now() + 24 * HOUR_MS)) return toast("The link's time cannot be used, so this is the latest ECG", true);
  return time;
}

async function fetches(patient, viewer, signal) {
  const list = h("");
  let seen = null;
  const refresh = await keepFresh(1, signal, async () => {
    const asked = (await get("/api/commands", { patient: patient.id })).filter(({ name }) => name === "fetch").slice(0, 5);
    refill(list, table({
      Period: ({ arguments: { start_us, end_us } }) => `${moment(start_us / 1000)} to ${clock(end_us / 1000)}`,
      Progress: commandProgress,
      "": ({ arguments: { start_us } }) => h(".row", button("Show", () => viewer.showEvent(start_us / 1000))),
    }, asked, "A battery-saving gateway sends only abnormal ECG, and keeps the rest until it is asked for."));
    // Fetched ECG is stored a little after the gateway reports it sent.
    const arriving = asked.some(({ state, updated_at }) => state === "sent" || (state === "confirmed" && now() - ms(updated_at) < 30000));
    if (arriving && Date.now() - seen > 2000) {
      seen = Date.now();
      await viewer.load();
    }
  });
  function request() {
    const { centre } = viewer.view;
    const fields = [
      { name: "start", label: "From", type: "time-point", half: true, required: true, value: centre - 60000 },
      { name: "end", label: "To", type: "time-point", half: true, required: true, value: Math.min(centre + 60000, now() - 1000) },
    ];
    ask("Fetch stored ECG", fields, "Fetch", async (period) => {
      await post(path`/api/patients/${patient.id}/fetches`, period);
      await refresh();
    }, { intro: "Asks the gateway for up to an hour of ECG. It appears here as it arrives." });
  }
  return card("Stored ECG on request", may("clinician") && button("Fetch a period", request), list);
}

export async function review(patient, { query, signal }) {
  const url = path`/api/patients/${patient.id}`;
  const [at, extent] = [wantedTime(query), await get(`${url}/extent`)];
  const latest = extent.end_at ? ms(extent.end_at) : now();
  const viewer = new Viewer(patient.id, at || latest - 7000, at || null, signal);
  const chart = new TrendChart("Heart rate, with events above it. Click to go there.", "#15803d", (time) => viewer.goTo(time));
  const [events, kinds] = [h(".list"), h("span")];
  let [hours, from, to, listed] = [spanFor(extent.start_at ? latest - ms(extent.start_at) : 0), 0, 0, ""];

  async function load() {
    const { centre } = viewer.view;
    const edge = Math.max(centre, now() - latest < HOUR_MS ? now() : latest);
    to = edge - centre < 0.95 * hours * HOUR_MS ? edge : centre + (hours * HOUR_MS) / 2;
    from = Math.max(0, to - hours * HOUR_MS);
    const period = { start: iso(from), end: iso(to) };
    const [{ step_s, signals }, all] = await Promise.all([get(`${url}/trends`, period), get(`${url}/episodes`, { ...period, limit: 5000 })]);
    const episodes = all.filter(({ kind }) => kind === (viewer.kind ?? kind));
    chart.show({ from, to, stepMs: step_s * 1000, points: signals.ecg_rate ?? signals.heart_rate ?? signals.pulse, episodes, cursor: centre });
    refill(events, table({
      Event: (each) => [h("a", { href: path`/patients/${patient.id}/review?at=${ms(each.start_at)}`, onclick: (click) => show(click, each) }, nameOf(each.kind)), " ", each.late && tag("Late")],
      Start: (each) => moment(each.start_at),
      Length: (each) => (each.ended || now() - ms(each.end_at) > 30000 ? duration(ms(each.end_at) - ms(each.start_at)) : "ongoing"),
    }, episodes.slice(0, MAX_EVENTS), "No events in this period."), episodes.length > MAX_EVENTS && h("p.empty", `These are the newest ${MAX_EVENTS}. Choose a kind or a shorter period.`));
    const present = [...new Set([...all.map(({ kind }) => kind), viewer.kind ?? []].flat())].sort();
    if (listed === `:${present}`) return;
    listed = `:${present}`;
    kinds.replaceChildren(select("Kind of event", [["", "All kinds"], ...present.map((kind) => [kind, nameOf(kind)])], viewer.kind ?? "", (kind) => { viewer.kind = kind || null; load(); }));
  }
  function show(click, episode) {
    click.preventDefault();
    click.stopPropagation();
    viewer.showEvent(ms(episode.start_at));
  }
  let settling;
  viewer.addEventListener("move", () => {
    const { centre } = viewer.view;
    chart.show({ cursor: centre });
    clearTimeout(settling);
    settling = setTimeout(() => {
      if (signal.aborted) return;
      history.replaceState(null, "", `?at=${Math.round(centre)}`);
      if (centre < from || centre > to) load();
    }, 300);
  });

  const [requests] = await Promise.all([fetches(patient, viewer, signal), keepFresh(10, signal, load), viewer.ready]);
  const span = select("Period", SPANS, hours, (chosen) => { hours = Number(chosen); load(); });
  return [viewer.element, h(".columns.even", h(".stack", card("Heart rate", span, chart.element), requests), card("Events", kinds, events))];
}
