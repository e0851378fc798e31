// Logging in, and showing the page that the address names.

import { post, Refusal } from "./api.js";
import { button, fill, h } from "./dom.js";
import { startFeed } from "./feed.js";
import { form } from "./forms.js";
import account from "./pages/account.js";
import alarm from "./pages/alarm.js";
import alarms from "./pages/alarms.js";
import devices from "./pages/devices.js";
import patient from "./pages/patient.js";
import patients from "./pages/patients.js";
import reports from "./pages/reports.js";
import settings from "./pages/settings.js";
import station from "./pages/station.js";
import { go, loadSession, reload, session } from "./session.js";
import { brand, buildShell } from "./shell.js";
import { sound } from "./sound.js";

const RETRY_MS = 3000;
// A page is `async (view, {parts, query, signal})`. The signal aborts when the page is left.
const PAGES = [
  [/^\/$/, "Station", station], [/^\/alarms$/, "Alarms", alarms], [/^\/alarms\/([^/]+)$/, "Alarm", alarm],
  [/^\/patients$/, "Patients", patients], [/^\/patients\/([^/]+)(?:\/([^/]+))?$/, "Patient", patient],
  [/^\/devices$/, "Devices", devices], [/^\/reports$/, "Reports", reports],
  [/^\/settings(?:\/([^/]+))?$/, "Settings", settings], [/^\/account$/, "Account", account],
];

let [loggedIn, visit, shell] = [null, null, null];

async function showPage() {
  if (!loggedIn) return;
  visit?.abort();
  const { signal } = (visit = new AbortController());
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  const query = new URLSearchParams(location.search);
  if (query.has("ward")) session.ward = query.get("ward");
  const [pattern, title, page] = PAGES.find(([each]) => each.test(location.pathname));
  const view = h("main");
  document.querySelector("main").replaceWith(view);
  shell.show(title);
  try {
    const parts = location.pathname.match(pattern).slice(1).map((part) => part && decodeURIComponent(part));
    await page(view, { parts, query, signal });
  } catch (error) {
    if (signal.aborted) return;
    visit.abort();
    view.className = "";
    fill(view, h("p.notice.bad", error.message), h(".row", button("Try again", reload)));
    if (!(error instanceof Refusal)) throw error;
    if (error.status === 0 || error.status >= 500) setTimeout(() => view.isConnected && reload(), RETRY_MS);
  }
}

function showLogin(notice) {
  const fields = [
    { name: "name", label: "Name", required: true, autocomplete: "username" },
    { name: "password", label: "Password", type: "password", required: true, autocomplete: "current-password" },
  ];
  const logIn = async (values) => { await post("/login", values); await start(); };
  document.title = "Log in · Heartward";
  document.body.className = "";
  fill(document.body, h("section.card.login", brand(), notice && h("p.notice.warn", { role: "alert" }, notice),
    form(fields, "Log in", logIn), h("small", "Forgotten your password? An administrator can give you a login link. Heartward is not a certified medical device.")));
  document.querySelector("input").focus();
}

async function start() {
  try {
    await loadSession();
  } catch (error) {
    const used = new URLSearchParams(location.search).has("link");
    if (error.status === 401) return showLogin(used && "That login link has been used or has expired. Ask an administrator for another, or run `heartward user link`.");
    fill(document.body, h(".outage", { role: "alert" }, "Connection lost", h("small", `${error.message}. Trying again.`)));
    return setTimeout(start, RETRY_MS);
  }
  loggedIn = new AbortController();
  shell = buildShell(loggedIn.signal);
  fill(document.body, shell.element, h("main"));
  const shown = showPage();
  startFeed(loggedIn.signal);
  await shown;
}

addEventListener("logged-out", () => {
  if (!loggedIn) return;
  loggedIn.abort();
  visit.abort();
  loggedIn = null;
  sound("outage");
  showLogin("You have been logged out. This screen shows no patients and no alarms until you log in.");
});
addEventListener("popstate", showPage);
addEventListener("click", (event) => {
  const link = event.target.closest("a[href]");
  if (!link || link.target || event.ctrlKey || event.metaKey || event.shiftKey) return;
  if (link.origin !== location.origin || !PAGES.some(([pattern]) => pattern.test(link.pathname))) return;
  event.preventDefault();
  go(link.href);
  scrollTo(0, 0);
});
start();
