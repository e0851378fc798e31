// Scheduled reports: those that are ready, and the schedules.

import { get, keepFresh, path, remove } from "../api.js";
import { button, card, fill, h, refill, table, tag } from "../dom.js";
import { may } from "../session.js";
import { moment } from "../words.js";

export async function reportLists(signal, patient = null, scheduleButton = null) {
  const [ready, planned] = [h(""), h("")];
  const who = !patient && { Patient: (row) => h("a", { href: path`/patients/${row.patient_id}/reports` }, row.patient_name || row.patient_id) };
  async function load() {
    const [reports, schedules] = await Promise.all([get("/api/reports", { patient }), get("/api/report-schedules", { patient })]);
    refill(ready, table({
      ...who,
      Period: (report) => `${moment(report.start_at)} to ${moment(report.end_at)}`,
      Provider: (report) => [report.provider, " ", report.mailed_at && tag("Mailed", "good"), report.problem && h("small.problem", report.problem)],
      "": (report) => h(".row", h("a.button", { href: path`/api/patients/${report.patient_id}/reports/${report.id}` }, "PDF")),
    }, reports, "No scheduled report has been made yet."));
    const stop = ({ patient_id, id }) => async () => { await remove(path`/api/patients/${patient_id}/report-schedules/${id}`); await load(); };
    refill(planned, table({
      ...who,
      Provider: (schedule) => schedule.provider,
      Every: ({ every_days }) => (every_days === 1 ? "day" : `${every_days} days`),
      Next: (schedule) => [moment(schedule.due_at), schedule.problem && h("small.problem", schedule.problem)],
      "": (schedule) => h(".row", may("clinician") && button("Stop", stop(schedule), "danger")),
    }, schedules, patient ? "No reports are scheduled." : "No reports are scheduled. Schedule them on a patient's page."));
  }
  await keepFresh(5, signal, load);
  return [card("Scheduled reports", null, ready), card("Schedules", scheduleButton, planned)];
}

export default async function reports(view, { signal }) {
  fill(view, h("", h("h1", "Reports"), h("p.soft", "For a report on any period, open the patient's page.")), await reportLists(signal));
}
