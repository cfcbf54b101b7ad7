// Shows one tab and keeps it current. Only what is marked data-live is replaced, and no form is.

import { byId, get } from "./dom.js";

const REFRESH_MS = 3000;
const drawers = new Map();
const busy = new Set();
let tab = "now";
let asked = 0;
let shown = 0;
let isPressed = false;

// For a tab that the browser draws: `draw` is called at each refresh while it shows.
export const drawTab = (name, draw) => drawers.set(name, draw);

function replaceKeepingPlace(region, fresh) {
  for (const folded of region.querySelectorAll("details[id]")) {
    fresh.querySelector(`#${folded.id}`)?.toggleAttribute("open", folded.open);
  }
  if (region.isEqualNode(fresh)) return;
  const focused = region.contains(document.activeElement) && document.activeElement.id;
  const scrolled = [...region.querySelectorAll(".scrolls")].map((box) => [box.id, box.scrollTop]);
  region.replaceChildren(...fresh.childNodes);
  for (const [id, top] of scrolled) byId(id)?.scrollTo({ top });
  if (focused) byId(focused)?.focus({ preventScroll: true });
}

// A choice that the site has lost leaves the field empty, and never moves to another pump.
function renewChoices(select, fresh) {
  if (select.innerHTML === fresh.innerHTML) return;
  const chosen = select.value;
  select.replaceChildren(...fresh.childNodes);
  if (chosen) select.value = chosen;
}

function apply(page, name) {
  for (const region of document.querySelectorAll("[data-live]")) {
    const owner = region.closest("[data-panel]")?.dataset.panel ?? name;
    // A button that is replaced while it is pressed would lose its click.
    if (owner === name && !(isPressed && region.matches(":hover"))) {
      replaceKeepingPlace(region, page.getElementById(region.id));
    }
  }
  for (const select of document.querySelectorAll("[data-choices]")) {
    renewChoices(select, page.getElementById(select.id));
  }
  byId(`tab-${name}`).classList.remove("loading");
  document.title = page.title;
  document.body.classList.remove("lost");
}

export async function refresh() {
  const [name, turn] = [tab, ++asked];
  if (drawers.has(name) && !busy.has(name)) {
    busy.add(name);
    drawers.get(name)().finally(() => busy.delete(name));
  }
  let text;
  try {
    text = await (await get(`?tab=${name}`)).text();
  } catch {
    if (turn < shown) return;
    document.title = "No contact";
    return document.body.classList.add("lost");
  }
  if (turn < shown) return;
  shown = turn;
  apply(new DOMParser().parseFromString(text, "text/html"), name);
}

function showTab() {
  const links = [...document.querySelectorAll("nav a")];
  const wanted = location.hash.slice(1) || new URLSearchParams(location.search).get("tab");
  tab = links.some((link) => link.dataset.tab === wanted) ? wanted : "now";
  for (const link of links) {
    const panel = byId(`tab-${link.dataset.tab}`);
    const isShown = link.dataset.tab === tab;
    panel.classList.toggle("loading", panel.hidden);
    panel.hidden = !isShown;
    link.ariaCurrent = isShown ? "page" : null;
  }
  return refresh();
}

export async function keepCurrent() {
  addEventListener("hashchange", showTab);
  addEventListener("pointerdown", () => (isPressed = true));
  for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => (isPressed = false));
  await showTab();
  for (;;) {
    await new Promise((resume) => setTimeout(resume, REFRESH_MS));
    await refresh().catch(reportError);
  }
}
