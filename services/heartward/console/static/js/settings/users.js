// Who may log in, with which role, and to which wards.

import { get, path, post, put, remove } from "../api.js";
import { button, card, h, table, tag } from "../dom.js";
import { ask, confirm, showSecret } from "../forms.js";
import { reload, session } from "../session.js";
import { sentence } from "../words.js";

const ROLES = [["viewer", "Viewer: only looks"], ["clinician", "Clinician: also answers alarms and manages patients"], ["administrator", "Administrator: everything, in every ward"]];

function offerLink(name, { link }) {
  reload();
  showSecret("Login link", `Give it to ${name}, who then chooses a password. It works once, within a day.`, link);
}

function edit(user) {
  ask(user ? `Change ${user.name}` : "Add a user", [
    !user && { name: "name", label: "Name to log in with", required: true },
    { name: "role", label: "Role", type: "select", options: ROLES, value: user?.role ?? "clinician" },
    { name: "wards", label: "Wards", type: "list", value: user?.wards, suggestions: session.wards, hint: "With commas between them. Empty allows every ward." },
    { name: "email", label: "E-mail", value: user?.email, hint: "For scheduled reports." },
  ], "Save", async (values) => {
    const body = { ...values, wards: values.wards.length ? values.wards : null };
    if (!user) return offerLink(values.name, await post("/api/users", body));
    await put(path`/api/users/${user.name}`, body);
    return reload();
  });
}

function actions(user) {
  const url = path`/api/users/${user.name}`;
  const reset = () => confirm(`Reset the password of ${user.name}?`, "Their sessions end, and you get a link with which they choose a new one.", "Reset",
    async () => offerLink(user.name, await post(`${url}/reset`)));
  const drop = () => confirm(`Remove ${user.name}?`, "Their sessions, API tokens and scheduled reports go too.", "Remove", async () => { await remove(url); reload(); });
  return h(".row", button("Edit", () => edit(user)), user.name !== session.user.name && [button("Reset password", reset), button("Remove", drop, "danger")]);
}

export async function users() {
  return card("Users", button("Add user", () => edit(null), "primary"), table({
    Name: (user) => [h("b", user.name), " ", !user.has_password && tag("No password yet", "warn")],
    Role: (user) => sentence(user.role), Wards: (user) => user.wards?.join(", ") ?? "Every ward", "E-mail": (user) => user.email, "": actions,
  }, await get("/api/users"), ""));
}
