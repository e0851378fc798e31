// Who is on call: weekly shifts, and overrides for a while.

import { get, put } from "../api.js";
import { button, card, h, table, tag } from "../dom.js";
import { ask } from "../forms.js";
import { may, now, reload } from "../session.js";
import { moment, sentence, zone } from "../words.js";
import { Editor } from "./editing.js";

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

function rotaCard(rota, editor, receivers) {
  const { time_zone, shifts, overrides } = rota;
  const save = async (change) => { await put(editor.address(rota.id), { time_zone, shifts, overrides, ...change }); reload(); };
  const who = { name: "receiver_id", label: "Contact", type: "select", required: true, options: receivers.map(({ id, name }) => [id, name || id]) };
  const addShift = () => ask("Add a weekly shift", [
    who,
    { name: "start", label: "From", type: "time", half: true, required: true, value: "08:00" },
    { name: "end", label: "To", type: "time", half: true, required: true, value: "20:00", hint: "An earlier time is on the next day." },
    { name: "days", label: "Starts on", type: "list", value: DAYS },
  ], "Add", (shift) => save({ shifts: [...shifts, { ...shift, days: shift.days.map((day) => day.slice(0, 3).toLowerCase()) }] }), { intro: `Times are in ${time_zone}.` });
  const addOverride = () => ask("Add an override", [
    who,
    { name: "start", label: "From", type: "time-point", half: true, required: true, value: now() },
    { name: "end", label: "To", type: "time-point", half: true, required: true, value: now() + 12 * 3600000 },
  ], "Add", (override) => save({ overrides: [...overrides, override] }), { intro: `It replaces the shifts for a while. Times are this computer's (${zone}).` });

  const entries = [...overrides, ...shifts];
  const without = (entry) => save({ shifts: shifts.filter((each) => each !== entry), overrides: overrides.filter((each) => each !== entry) });
  const onCall = rota.on_call.map(({ id, name, phone }) => tag([name || id, phone].filter(Boolean).join(" · "), "good"));
  return card([rota.id, " ", h("small", time_zone)], editor && editor.actions(rota, button("Add shift", addShift), button("Add override", addOverride)),
    h(".row", "On call now:", onCall.length ? onCall : tag("Nobody: alarms go to the fallback contacts", "warn")),
    table({
      Contact: (entry) => entry.receiver_id,
      Days: ({ days }) => (days ? (days.length === DAYS.length ? "Every day" : days.map(sentence).join(", ")) : tag("Override")),
      Time: ({ days, start, end }) => (days ? `${start.slice(0, 5)} to ${end.slice(0, 5)}` : `${moment(start)} to ${moment(end)}`),
      "": (entry) => h(".row", editor && button("Remove", () => without(entry), "danger")),
    }, entries, "No shifts yet."));
}

export async function rotas() {
  const [all, receivers] = await Promise.all([get("/api/rotas"), may("administrator") ? get("/api/receivers") : []]);
  const editor = may("administrator") && new Editor("rota", "/api/rotas", all,
    (rota) => [{ name: "time_zone", label: "Time zone", required: true, value: rota.time_zone ?? zone, suggestions: Intl.supportedValuesOf("timeZone") }],
    ({ time_zone }, { shifts = [], overrides = [] }) => ({ time_zone, shifts, overrides }));
  return [
    editor && h(".row", h("p.soft.grow", "A route calls whoever is on call when it names rota:<id>."), editor.addButton()),
    all.length ? all.map((rota) => rotaCard(rota, editor, receivers)) : h("section.card", h("p.empty", "No rota has been set up.")),
  ];
}
