// Building elements and fetching. Text is only ever added as text, never as markup.

const PATIENCE_MS = 15000;

export const byId = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

export function table(head, rows) {
  const cells = (row) => row.map((cell) => make("td", {}, cell));
  const heads = head.map((text) => make("th", { scope: "col" }, text));
  return make("table", {}, make("tr", {}, heads), rows.map((row) => make("tr", {}, cells(row))));
}

export const list = (items) => make("ul", {}, items.map((item) => make("li", {}, item)));

export async function get(route, patienceMs = PATIENCE_MS) {
  const answer = await fetch(route, { signal: AbortSignal.timeout(patienceMs) });
  if (answer.ok) return answer;
  throw new Error((await answer.json().catch(() => ({}))).detail ?? answer.statusText);
}

export function number(value, digits = 0) {
  return value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

export const money = (amount, currency) => `${number(amount, 2)} ${currency ?? ""}`.trim();
