// What surrounds every page: navigation, the gravest alarms, the sound switch and any outage.

import { MARKS, whose } from "./alarm_parts.js";
import { path } from "./api.js";
import { button, fill, h, refill, select, tag } from "./dom.js";
import { feed, refreshFeed } from "./feed.js";
import { may, now, reload, session } from "./session.js";
import { soundState, toggleSound } from "./sound.js";
import { clock } from "./words.js";

const CHIPS = 3;
const ALL_WARDS = "\n";  // no ward can have this name
const SOUND_LABELS = { on: "Sound on", muted: "Sound is off", blocked: "Turn sound on" };

export const brand = () => h("a.brand", { href: "/" }, h("img", { src: "/static/icon.svg", alt: "" }), "Heartward");

function chip(alarm) {
  return h(`a.chip.${alarm.priority}.${alarm.sounding ? "sounding" : ""}`, { href: path`/alarms/${alarm.id}` },
    h("b", `${MARKS[alarm.priority]} ${alarm.title}`), h("span", whose(alarm)));
}

function chooseWard(ward) {
  session.ward = ward === ALL_WARDS ? null : ward;
  history.replaceState(null, "", location.pathname === "/" ? (session.ward === null ? "/" : path`/?ward=${ward}`) : location.href);
  refreshFeed();
  reload();
}

export function buildShell(signal) {
  const [nav, wards, status] = [h("nav", { "aria-label": "Main" }), h("span"), h("span.row")];
  const [alarms, outage] = [h(".alarm-bar", { role: "status", "aria-label": "Open alarms" }), h(".outage", { role: "alert", hidden: true })];
  const account = h("a", { href: "/account", title: "Your account" });
  const shell = { element: h("header.top", h(".bar", brand(), nav, h(".grow"), wards, status, account), alarms, outage), title: "" };

  function update() {
    const state = soundState();
    refill(status, button(SOUND_LABELS[state], toggleSound, state === "on" ? "" : "muted"), h("span.clock", clock(now())));
    const [headline, detail] = feed.outages.get("connection") ?? feed.outages.get("alerting") ?? feed.outages.get("live") ?? [];
    refill(alarms, feed.alarms.toSorted((a, b) => b.sounding - a.sounding).slice(0, CHIPS).map(chip),
      feed.total > CHIPS && h("a.soft", { href: "/alarms" }, `${feed.total - CHIPS} more`),
      !feed.total && h("span.soft", feed.loaded && !headline ? "No open alarms" : "Alarms unknown"));
    outage.hidden = !headline;
    refill(outage, headline, h("small", detail));
    document.body.classList.toggle("lost", feed.outages.has("connection"));
    const loudest = feed.alarms.find((alarm) => alarm.sounding);
    document.title = [headline ?? (loudest && `${MARKS[loudest.priority]} ${loudest.title}`), shell.title, "Heartward"].filter(Boolean).join(" · ");
  }

  shell.show = (title) => {
    const links = [["/", "Station"], ["/alarms", "Alarms"], ["/patients", "Patients"], ["/devices", "Devices"], ["/reports", "Reports"], ["/settings", may("administrator") ? "Settings" : "On call"]];
    const section = `/${location.pathname.split("/")[1]}`;
    fill(nav, links.map(([href, label]) => h("a", { href, "aria-current": href === section && "page" }, label)));
    const known = [...new Set([...session.wards, session.ward ?? []].flat())];
    const options = [[ALL_WARDS, "All wards"], ...known.map((ward) => [ward, ward || "No ward"])];
    fill(wards, (known.length > 1 || session.ward !== null) && select("Ward", options, session.ward ?? ALL_WARDS, chooseWard));
    fill(account, session.user.name, !session.user.has_password && [" ", tag("Choose a password")]);
    shell.title = title;
    update();
  };
  feed.addEventListener("change", update, { signal });
  return shell;
}
