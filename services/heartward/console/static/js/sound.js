// Alarm tones. The priorities differ in rhythm as bedside monitors' do: ten pulses, three, or two.

const PATTERNS = {
  high: { everyS: 7, hertz: 880, pulses: [0, 0.2, 0.4, 0.8, 1, 2, 2.2, 2.4, 2.8, 3], volume: 0.5 },
  medium: { everyS: 15, hertz: 660, pulses: [0, 0.35, 0.7], volume: 0.35 },
  low: { everyS: 300, hertz: 440, pulses: [0, 0.45], volume: 0.2 },
  outage: { everyS: 6, hertz: 330, pulses: [0, 0.15, 0.3, 0.45], volume: 0.45 },
};
const PULSE_S = 0.14;

const audio = new AudioContext();
// Harmonics make a tone easier to hear and to locate.
const timbre = audio.createPeriodicWave([0, 0, 0, 0, 0], [0, 1, 0.5, 0.35, 0.25]);
let playing = { name: null, at: 0, output: null };
// Kept for this tab only, so that the next shift does not inherit a silent station.
let muted = sessionStorage.getItem("muted") === "yes";

// Browsers allow sound only after the user has touched the page.
for (const gesture of ["click", "keydown"]) addEventListener(gesture, () => audio.resume());

export const soundState = () => (muted ? "muted" : audio.state === "running" ? "on" : "blocked");

export async function toggleSound() {
  muted = soundState() === "on";
  sessionStorage.setItem("muted", muted ? "yes" : "no");
  await audio.resume();
}

/** Call it every second with a pattern's name, or null for silence. */
export function sound(wanted) {
  const name = soundState() === "on" ? wanted : null;
  if (name === playing.name && (!name || audio.currentTime < playing.at + PATTERNS[name].everyS)) return;
  playing.output?.disconnect();
  playing = { name, at: audio.currentTime, output: name && burst(PATTERNS[name]) };
}

function burst({ hertz, pulses, volume }) {
  const [tone, envelope] = [new OscillatorNode(audio, { frequency: hertz, periodicWave: timbre }), new GainNode(audio, { gain: 0 })];
  for (const start of pulses.map((offset) => audio.currentTime + offset)) {
    envelope.gain.setTargetAtTime(volume, start, 0.008).setTargetAtTime(0, start + PULSE_S, 0.008);
  }
  tone.connect(envelope).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + pulses.at(-1) + 2 * PULSE_S);
  return envelope;
}
