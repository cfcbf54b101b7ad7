// The site's clock and units. The browser's own time and zone play no part.

const DAY_MS = 86400000;
const clock = () => document.querySelector("#clock time");

export const settings = () => JSON.parse(clock().dataset.settings);
export const siteNow = () => new Date(clock().dateTime);

// As a datetime-local field holds it.
export function toWall(moment) {
  const style = { timeZone: settings().zone, dateStyle: "short", timeStyle: "short" };
  return moment.toLocaleString("sv", style).replace(" ", "T");
}

// The hour that autumn repeats is taken as its first pass.
export function fromWall(text) {
  const wallMs = Date.parse(`${text}Z`);
  const offsetMs = (ms) => Date.parse(`${toWall(new Date(ms))}Z`) - ms;
  const guesses = [-DAY_MS, DAY_MS].map((shift) => new Date(wallMs - offsetMs(wallMs + shift)));
  const found = guesses.find((guess) => toWall(guess) === text);
  if (!found) throw new Error(`The site's clocks skip ${text.replace("T", " ")}. Choose another time.`);
  return found;
}

export function when(moment, style = { weekday: "short" }) {
  const hours = { timeZone: settings().zone, hour: "2-digit", minute: "2-digit" };
  return new Date(moment).toLocaleString("en-GB", { ...hours, ...style });
}
