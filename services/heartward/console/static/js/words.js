// How times, kinds and people are written.

import { now } from "./session.js";

const NAMES = {
  asystole: "Asystole", vf: "Ventricular fibrillation", vt: "Ventricular tachycardia", af: "Atrial fibrillation",
  svt: "Supraventricular tachycardia", extreme_brady: "Extreme bradycardia", extreme_tachy: "Extreme tachycardia",
  brady: "Bradycardia", tachy: "Tachycardia", spo2: "SpO₂", ecg_rate: "Heart rate from the ECG", gap: "Gap in the signal",
};
const UNITS = {
  spo2: "%", heart_rate: "bpm", pulse: "bpm", ecg_rate: "bpm", temperature: "°C", systolic: "mmHg", diastolic: "mmHg",
  respiration: "/min", battery: "V",
};

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1).replaceAll("_", " ");
export const nameOf = (kind) => (Object.hasOwn(NAMES, kind) ? NAMES[kind] : sentence(kind));
export const unitOf = (signal) => (Object.hasOwn(UNITS, signal) ? UNITS[signal] : "");
export const number = (value, digits = 0) => (value == null ? "–" : String(Number(value.toFixed(digits))));
export const count = (n, noun) => `${n.toLocaleString()} ${noun}${n === 1 ? "" : "s"}`;

const CLOCK = new Intl.DateTimeFormat(undefined, { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });
const DAY = new Intl.DateTimeFormat(undefined, { day: "numeric", month: "short" });
const DATE = new Intl.DateTimeFormat(undefined, { day: "numeric", month: "short", year: "numeric" });

export const ms = (time) => new Date(time).getTime();
export const iso = (time) => new Date(time).toISOString();
export const clock = (time) => CLOCK.format(new Date(time));
export const day = (time) => DAY.format(new Date(time));
export const date = (time) => DATE.format(new Date(time));
export const zone = CLOCK.resolvedOptions().timeZone;

export function moment(time) {
  if (time == null) return "";
  return `${new Date(time).getFullYear() === new Date(now()).getFullYear() ? day(time) : date(time)}, ${clock(time)}`;
}

export function duration(lengthMs) {
  const seconds = Math.max(0, Math.round(lengthMs / 1000));
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

export const age = (time) => now() - ms(time);
export const ago = (time) => (time == null ? "never" : `${duration(age(time))} ago`);

/** For a datetime-local input. */
export function localInput(time) {
  const at = new Date(time);
  return new Date(at - at.getTimezoneOffset() * 60000).toISOString().slice(0, 19);
}

export const place = ({ ward, bed }) => [ward, bed && `bed ${bed}`].filter(Boolean).join(", ");
