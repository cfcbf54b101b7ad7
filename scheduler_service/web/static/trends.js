// The Trends tab: predicted beside measured.

import { byId, get, make } from "./dom.js";
import { STYLES, timePlot } from "./plots.js";
import { drawTab } from "./refresh.js";

const MOST_IN_A_GROUP = 9;
const PATIENCE_MS = 120000;
const SERIES = [
  { label: "Predicted", ...STYLES.predicted },
  { label: "Measured", ...STYLES.measured },
];
let latest;
let arrangement;
let plots = [];

function arrange(groups) {
  for (const plot of plots) plot.remove();
  byId("trend-charts").replaceChildren();
  plots = groups.flatMap(({ name, charts, more }) => {
    const grid = make("div", { className: "plots" });
    const rest = more > 0 ? [make("p", { className: "faint" }, `And ${more} more. Find one by name.`)] : [];
    byId("trend-charts").append(make("h2", {}, name), grid, ...rest);
    return charts.map(() => timePlot(grid, SERIES));
  });
  if (!groups.length) byId("trend-charts").append("Nothing has that name.");
}

function draw() {
  if (!latest) return;
  const wanted = byId("trend-filter").value.trim().toLowerCase();
  const groups = Object.entries(latest.groups)
    .map(([name, all]) => [name, all.filter(({ title }) => title.toLowerCase().includes(wanted))])
    .filter(([, all]) => all.length)
    .map(([name, all]) => ({ name, charts: all.slice(0, MOST_IN_A_GROUP), more: all.length - MOST_IN_A_GROUP }));
  const needed = JSON.stringify(groups.map(({ name, more }) => [name, more]));
  if (needed !== arrangement) arrange(groups);
  arrangement = needed;
  groups
    .flatMap(({ charts }) => charts)
    .forEach(({ title, predicted, measured, limits = [] }, n) => {
      const data = [latest.times, predicted, measured ?? predicted.map(() => null)];
      plots[n].show(measured ? title : `${title} (not measured)`, data, { limits, now: latest.now });
    });
}

export function setUpTrends() {
  let known;
  byId("trend-filter").addEventListener("input", draw);
  drawTab("trends", async () => {
    try {
      const text = await (await get("page/trends", PATIENCE_MS)).text();
      byId("trend-note").textContent = "";
      if (text === known) return;
      [known, latest] = [text, JSON.parse(text)];
    } catch (error) {
      byId("trend-note").textContent = `The charts cannot be renewed: ${error.message}`;
    }
    draw();
  });
}
