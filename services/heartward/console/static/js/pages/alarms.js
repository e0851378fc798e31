// Open alarms, and those that are over.

import { alarmTable } from "../alarm_parts.js";
import { get, keepFresh } from "../api.js";
import { button, card, fill, h, refill, select } from "../dom.js";
import { session } from "../session.js";

const PAGE = 50;

/** The open and the past alarms of the chosen ward, or of one patient. */
export async function alarmLists(signal, patient = null) {
  const [open, past, pager] = [h(""), h(""), h(".row")];
  let [priority, offset] = [null, 0];
  async function load() {
    const scope = patient ? { patient } : { ward: session.ward };
    const [current, over] = await Promise.all([
      get("/api/alarms", { ...scope, open: true, limit: 500 }),
      get("/api/alarms", { ...scope, open: false, priority, offset, limit: PAGE + 1 }),
    ]);
    refill(open, alarmTable(current, "No open alarms.", load, !patient));
    refill(past, alarmTable(over.slice(0, PAGE), "No past alarms.", load, !patient));
    const turn = (label, by) => button(label, () => { offset += by * PAGE; return load(); });
    refill(pager, offset > 0 && turn("Newer", -1), over.length > PAGE && turn("Older", 1));
  }
  await keepFresh(2, signal, load);
  const priorities = [["", "All priorities"], ["high", "High"], ["medium", "Medium"], ["low", "Low"]];
  const filter = select("Priority", priorities, "", (chosen) => { [priority, offset] = [chosen || null, 0]; load(); });
  return [card("Open", null, open), card("Past", [filter, pager], past)];
}

export default async function alarms(view, { signal }) {
  fill(view, h("h1", "Alarms"), await alarmLists(signal));
}
