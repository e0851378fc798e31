// The central station. Tiles keep their places, by ward and bed, because nurses find a patient by position.

import { get, keepFresh } from "../api.js";
import { button, fill, h, refill, select } from "../dom.js";
import { feed } from "../feed.js";
import { may, session } from "../session.js";
import { LiveStream } from "../signal/live.js";
import { animate } from "../signal/sweep.js";
import { Tile } from "../tile.js";

const SIZES = [4, 8, 16, 24, 36];

const columnsFor = (tiles) => (tiles <= 3 ? 1 : tiles <= 8 ? 2 : tiles <= 12 ? 3 : tiles <= 24 ? 4 : 6);

const isUrgent = ({ priority, sounding }) => priority === "high" || (priority === "medium" && sounding);

/** A patient on another page who has an urgent alarm takes the last place that has no alarm. */
async function withAlarming(patients) {
  const shown = new Set(patients.map((patient) => patient.id));
  const alarmed = new Set(feed.alarms.map((alarm) => alarm.patient_id));
  const places = [...patients.keys()].filter((place) => !alarmed.has(patients[place].id)).reverse();
  const urgent = feed.alarms.filter((alarm) => isUrgent(alarm) && alarm.patient_id && !shown.has(alarm.patient_id));
  const ids = [...new Set(urgent.map((alarm) => alarm.patient_id))].slice(0, places.length);
  const others = ids.length ? await get("/api/patients", { id: ids }) : [];
  return others.reduce((all, other, turn) => all.with(places[turn], other), patients);
}

export default async function station(view, { signal }) {
  const stream = new LiveStream(signal);
  const [grid, pager] = [h(".tiles"), h(".row")];
  const empty = h(".empty.stack", { hidden: true }, "No patients are admitted.", may("clinician") && h("a.button.primary", { href: "/patients" }, "Admit a patient"));
  let [tiles, patients, page, size] = [new Map(), [], 0, Number(localStorage.getItem("tiles")) || 16];

  const show = () => patients.forEach((patient) => tiles.get(patient.id).show(patient));
  async function load() {
    const listed = await get("/api/patients", { ward: session.ward, offset: page * size, limit: size + 1 });
    if (!listed.length && page) return turn(-1);
    const wanted = await withAlarming(listed.slice(0, size));
    if (signal.aborted) return;
    const before = [...tiles.keys()].join();
    patients = wanted;
    tiles = new Map(patients.map(({ id }) => [id, tiles.get(id) ?? new Tile(id, stream)]));
    stream.watch([...tiles.keys()]);
    if (before !== [...tiles.keys()].join()) fill(grid, [...tiles.values()].map((tile) => tile.element));
    grid.style.setProperty("--columns", columnsFor(tiles.size));
    grid.classList.toggle("few", tiles.size <= 2);
    [grid.hidden, empty.hidden] = [!tiles.size, tiles.size > 0];
    refill(pager, page > 0 && button("Previous", () => turn(-1)), (page > 0 || listed.length > size) && `Page ${page + 1}`, listed.length > size && button("Next", () => turn(1)));
    show();
  }
  function turn(by) {
    page = Math.max(0, page + by);
    return load();
  }
  function resize(chosen) {
    localStorage.setItem("tiles", chosen);
    [size, page] = [Number(chosen), 0];
    load();
  }

  view.className = "station dark";
  fill(view, grid, empty, h("footer.row",
    h("span.grow", "!!! high   ·   !! medium   ·   ! low priority   ·   Beats: N normal, S supraventricular, V ventricular, F fusion, Q unknown   ·   The grey bar is 1 mV"),
    pager, select("Patients on the screen", SIZES.map((each) => [each, `${each} on screen`]), size, resize)));
  feed.addEventListener("change", show, { signal });
  animate(signal, () => tiles.forEach((tile) => tile.draw()));
  await keepFresh(2, signal, load);
}
