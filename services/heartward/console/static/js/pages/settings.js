// The settings' tabs. Everyone sees who is on call; the rest is for administrators.

import { fill, h, tabs } from "../dom.js";
import { may } from "../session.js";
import { activity } from "../settings/activity.js";
import { contacts } from "../settings/contacts.js";
import { facilities } from "../settings/facilities.js";
import { limits } from "../settings/limits.js";
import { rotas } from "../settings/rotas.js";
import { routes } from "../settings/routes.js";
import { users } from "../settings/users.js";

const TABS = {
  contacts: ["Contacts", contacts], routes: ["Routes", routes], rota: ["Rota", rotas],
  limits: ["Limits", (query) => limits({ ward: query.get("of") })],
  facilities: ["Facilities", facilities], users: ["Users", users], activity: ["Activity", activity],
};

export default async function settings(view, { parts: [tab], query }) {
  if (!may("administrator")) return fill(view, h("h1", "On call"), await rotas());
  const current = Object.hasOwn(TABS, tab) ? tab : "contacts";
  const links = Object.entries(TABS).map(([name, [label]]) => [`/settings/${name}`, label]);
  return fill(view, h("h1", "Settings"), tabs(links, `/settings/${current}`), await TABS[current][1](query));
}
