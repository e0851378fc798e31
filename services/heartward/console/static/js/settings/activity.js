// Who viewed or changed what.

import { get, path, withQuery } from "../api.js";
import { card, h, table } from "../dom.js";
import { go } from "../session.js";
import { moment, sentence } from "../words.js";

const PAGE = 100;

export async function activity(query) {
  const filter = { user: query.get("user") || null, patient: query.get("patient") || null };
  const rows = await get("/api/activity", { ...filter, before: query.get("before"), limit: PAGE });
  const address = (change) => withQuery("/settings/activity", { ...filter, ...change });
  const box = (name, label) => h("input", { type: "search", placeholder: label, "aria-label": label, value: filter[name], onchange: ({ target }) => go(address({ [name]: target.value.trim() || null })) });
  return card("Activity", [box("user", "User"), box("patient", "Patient id")], table({
    When: (row) => moment(row.at), User: (row) => row.user_name, Action: (row) => sentence(row.action),
    Patient: (row) => row.patient_id && h("a", { href: path`/patients/${row.patient_id}` }, row.patient_id), Detail: (row) => row.detail,
  }, rows, "Nothing has been recorded."), rows.length === PAGE && h(".row", h("a.button", { href: address({ before: rows.at(-1).id }) }, "Older")));
}
