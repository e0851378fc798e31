// The open alarms, asked for every second on every page, and whether the console can still be trusted.

import { get } from "./api.js";
import { session, setClock } from "./session.js";
import { sound } from "./sound.js";
import { clock } from "./words.js";

const POLL_MS = 900;
const LOST_AFTER_MS = 4000;
const TIMEOUT_S = 4;

/** Fires "change" twice a second. `alarms` has the gravest first; `outages` maps a cause to [headline, detail]. */
export const feed = Object.assign(new EventTarget(), { alarms: [], total: 0, loaded: false, outages: new Map() });

let [heardAt, askedAt, asking, problem] = [0, 0, 0, ""];

export function reportOutage(cause, words) {
  if (words) feed.outages.set(cause, words);
  else feed.outages.delete(cause);
}

export async function refreshFeed() {
  const asked = (askedAt = Date.now());
  asking++;
  try {
    const answer = await get("/api/station", { ward: session.ward }, TIMEOUT_S);
    if (asked < askedAt) return;
    heardAt = Date.now();
    setClock(answer.server_us);
    Object.assign(feed, { alarms: answer.alarms, total: answer.open_alarms, loaded: true });
    reportOutage("alerting", !answer.alerting && ["Alarms are not being raised", "The alarm service has stopped. Watch patients directly, and call the operator."]);
  } catch (error) {
    problem = error.message;
  } finally {
    asking--;
    announce();
  }
}

function announce() {
  const lost = Date.now() - heardAt > LOST_AFTER_MS;
  reportOutage("connection", lost && ["Connection lost: this screen is not live", `Last update at ${clock(heardAt + session.clockOffsetMs)}. ${problem}. Trying again.`]);
  const loudest = lost ? null : feed.alarms.find((alarm) => alarm.sounding)?.priority ?? null;
  sound(feed.outages.size && loudest !== "high" ? "outage" : loudest);
  feed.dispatchEvent(new Event("change"));
}

export function startFeed(signal) {
  const ticker = new Worker("/static/js/ticker.js");
  heardAt = Date.now();
  problem = "The console does not answer";
  ticker.onmessage = () => (!asking && Date.now() - askedAt > POLL_MS ? refreshFeed() : announce());
  signal.addEventListener("abort", () => {
    ticker.terminate();
    Object.assign(feed, { alarms: [], total: 0, loaded: false, outages: new Map() });
  });
  refreshFeed();
}
