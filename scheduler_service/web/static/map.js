// The Map tab: the model's pressures at the live state.

import { byId, get, make, number, table } from "./dom.js";
import { MapCanvas } from "./map_canvas.js";
import { drawTab } from "./refresh.js";

const PATIENCE_MS = 120000;
// From low to high. They differ in lightness too, for those who cannot tell the hues apart.
const COLOURS = ["#e66101", "#e6b022", "#4fb89a", "#2f7fc1", "#3b2a85"];
let canvas;
let latest;

const shown = (value) => (value == null ? "" : number(value, Math.abs(value) < 10 ? 2 : 1));
const isLow = (n) => latest.minimums[n] !== null && (latest.pressures[n] ?? -Infinity) < latest.minimums[n];

// Round steps across what customers get, so that a few pumping mains do not take the whole scale.
function classEdges() {
  const nodes = latest.served.length ? latest.served : [...latest.pressures.keys()];
  const values = nodes.map((n) => latest.pressures[n]).filter((value) => value !== null);
  if (!values.length) return [];
  values.sort((a, b) => a - b);
  const [low, high] = [0.03, 0.97].map((share) => values[Math.floor(share * values.length)]);
  const rough = Math.max(high - low, Math.abs(high) / 10, 0.1) / COLOURS.length;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 1.5, 2, 2.5, 5, 10].find((n) => n * decade >= rough);
  return COLOURS.slice(1).map((_, n) => Number(((Math.floor(low / step) + n + 1) * step).toPrecision(4)));
}

function pick(node, goesThere = false) {
  if (node === null || !latest) return;
  canvas.pick(node, goesThere);
  const { pressures, minimums, gauges, unit } = latest;
  const facts = [pressures[node] === null ? "no pressure" : `${shown(pressures[node])} ${unit} in the model`];
  if (node in gauges) facts.push(`${shown(gauges[node])} measured`);
  if (minimums[node] !== null) facts.push(`at least ${shown(minimums[node])} wanted`);
  const store = canvas.layout.tanks.includes(node) ? "a tank" : "a source";
  byId("map-pick").textContent = `${canvas.layout.names[node]}: ${node < pressures.length ? facts.join(", ") : store}`;
}

function note(low) {
  if (!latest.is_solved) return "▲ EPANET finds no solution for the present state, so no pressure is shown.";
  const { guessed_tanks: guessed, time } = latest;
  return [
    `The model's pressures at ${time}, from the tanks' levels and the pumps' states.`,
    low.length && `▲ Below their minimum: ${low.length}.`,
    guessed.length && `No level is known for ${guessed.slice(0, 5).join(", ")}${guessed[5] ? " and others" : ""}, so the model's stands in.`,
    canvas.layout.is_schematic && "The model has no coordinates, so this is a diagram.",
  ].filter(Boolean).join(" ");
}

function legend(edges) {
  const entry = (background, text) => make("span", {}, make("i", { style: `background: ${background}` }), text);
  const words = (n) => (n === 0 ? `under ${edges[0]}` : n < edges.length ? `${edges[n - 1]} to ${edges[n]}` : `over ${edges.at(-1)} ${latest.unit}`);
  const classes = edges.length ? COLOURS.map((colour, n) => entry(colour, words(n))) : [];
  return [...classes, make("span", {}, "■ tank or source"), make("span", { className: "amiss" }, "○ below its minimum")];
}

function draw() {
  const { pressures, minimums, gauges, lowest, unit } = latest;
  const edges = classEdges();
  const colour = (value) => (Number.isFinite(value) ? COLOURS[edges.filter((e) => value >= e).length] : undefined);
  const atLowerEnd = ([start, end]) => Math.min(pressures[start] ?? Infinity, pressures[end] ?? Infinity);
  const low = latest.is_solved ? [...pressures.keys()].filter(isLow) : [];
  canvas.paint(pressures.map(colour), canvas.layout.links.map(atLowerEnd).map(colour), low);
  byId("map-note").textContent = note(low);
  byId("map-legend").replaceChildren(...legend(edges));
  const rows = lowest.map((n) => [
    make("button", { type: "button", onclick: () => pick(n, true) }, canvas.layout.names[n]),
    (isLow(n) ? "▲ " : "") + (shown(pressures[n]) || "cut off"),
    shown(gauges[n]),
    shown(minimums[n]),
  ]);
  byId("map-lowest").replaceChildren(make("strong", {}, `Least to spare, ${unit}`), table(["Node", "Model", "Gauge", "Min."], rows));
}

function find({ target }) {
  const wanted = target.value.trim().toLowerCase();
  if (!wanted || !latest) return;
  const names = canvas.layout.names.map((name) => name.toLowerCase());
  const node = names.includes(wanted) ? names.indexOf(wanted) : names.findIndex((name) => name.includes(wanted));
  if (node < 0) byId("map-pick").textContent = "No node has that name.";
  else pick(node, true);
}

export function setUpMap() {
  let known;
  canvas = new MapCanvas(byId("map-canvas"), pick);
  byId("map-find").addEventListener("input", find);
  for (const button of document.querySelectorAll("[data-zoom]")) {
    button.addEventListener("click", () => canvas.zoomBy(Number(button.dataset.zoom)));
  }
  drawTab("map", async () => {
    try {
      const text = await (await get("page/pressures", PATIENCE_MS)).text();
      if (text === known) return;
      const fresh = JSON.parse(text);
      if (fresh.model !== canvas.layout?.model) {
        const layout = await (await get("page/layout", PATIENCE_MS)).json();
        if (layout.model !== fresh.model) return; // the model has just changed
        canvas.setLayout(layout);
      }
      [known, latest] = [text, fresh];
      draw();
    } catch (error) {
      known = null;
      byId("map-note").textContent = `▲ The map cannot be renewed: ${error.message}`;
    }
  });
}
