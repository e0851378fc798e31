// One's own password and API tokens.

import { get, path, post, put, remove } from "../api.js";
import { button, card, fill, h, table, toast } from "../dom.js";
import { ask, confirm, form, showSecret } from "../forms.js";
import { loadSession, reload, session } from "../session.js";
import { ago, date, sentence } from "../words.js";

function passwordForm() {
  const secret = (name, label, autocomplete, hint) => ({ name, label, autocomplete, hint, type: "password", required: true });
  return form([
    session.user.has_password && secret("current", "Current password", "current-password"),
    secret("password", "New password", "new-password", "At least 10 characters."),
    secret("again", "New password again", "new-password"),
  ], "Set password", async ({ again, ...change }) => {
    if (again !== change.password) throw { field: "again", problem: "is not the same" };
    await put("/api/session/password", change);
    await loadSession();
    toast("Password set. Your other sessions have ended.");
    reload();
  });
}

function makeToken() {
  const fields = [{ name: "label", label: "What it is for", required: true }, { name: "days", label: "Days that it lasts", type: "number", value: 365 }];
  ask("New API token", fields, "Make token", async (values) => {
    const { token } = await post("/api/tokens", values);
    reload();
    showSecret("API token", "It is shown only now. Send it as “Authorization: Bearer <token>”. It has your role and wards.", token);
  });
}

const revoke = (token) => confirm("Revoke this token?", `Programs that use “${token.label}” will be refused.`, "Revoke",
  async () => { await remove(path`/api/tokens/${token.id}`); reload(); });

async function logOut() {
  await remove("/api/session");
  location.assign("/");
}

export default async function account(view) {
  const { name, role, wards } = session.user;
  const tokens = table({
    Label: (token) => token.label, User: (token) => token.user_name, Used: (token) => ago(token.used_at), Expires: (token) => date(token.expires_at),
    "": (token) => h(".row", button("Revoke", () => revoke(token), "danger")),
  }, await get("/api/tokens"), "No API tokens.");
  fill(view,
    h(".row", h("h1", name), h("span.soft.grow", `${sentence(role)} · ${wards?.join(", ") ?? "every ward"}`), button("Log out", logOut)),
    h(".columns", card("API tokens", [h("a.button", { href: "/api/openapi.json", target: "_blank" }, "OpenAPI"), button("New token", makeToken)], tokens), card("Password", null, passwordForm())));
}
