// Who is logged in, which ward they watch, and the server's clock.

import { get } from "./api.js";

const ROLES = ["viewer", "clinician", "administrator"];

export const session = { user: null, wards: [], ward: null, clockOffsetMs: 0 };

export async function loadSession() {
  const { user, wards, server_us } = await get("/api/session");
  Object.assign(session, { user, wards });
  setClock(server_us);
}

export function setClock(serverUs) {
  session.clockOffsetMs = serverUs / 1000 - Date.now();
}

/** Ages are judged by the server's clock, since a ward's computer may have the wrong time. */
export const now = () => Date.now() + session.clockOffsetMs;

export const may = (role) => ROLES.indexOf(session.user.role) >= ROLES.indexOf(role);

export function go(url) {
  history.pushState(null, "", url);
  dispatchEvent(new PopStateEvent("popstate"));
}

export const reload = () => dispatchEvent(new PopStateEvent("popstate"));
