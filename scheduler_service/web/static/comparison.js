// A trial plan beside the present one: limits, cost, runs and levels.

import { list, make, money, number, table } from "./dom.js";
import { STYLES, timePlot } from "./plots.js";
import { settings, when } from "./site.js";

const MOST_PUMPS = 16;
const MOST_TANKS = 12;
const MOST_BREACHES = 6;
const TICKS = 4;
let plots = [];

const signed = (change, text) => `${change < 0 ? "−" : "+"}${text(Math.abs(change))}`;
const starts = (plan) => Object.values(plan.pumps).reduce((sum, pump) => sum + pump.starts, 0);
const hours = ({ runs }) => runs.reduce((sum, r) => sum + Date.parse(r.end) - Date.parse(r.start), 0) / 36e5;

function verdict(present, trial) {
  const change = trial.cost.total - present.cost.total;
  const amount = money(Math.abs(change), trial.currency);
  const cost = Math.abs(change) < 0.005 ? "the same" : `${amount} ${change > 0 ? "more" : "less"}`;
  const headline = trial.feasible
    ? `The trial keeps every limit, and costs ${cost}.`
    : "▲ No plan was found that keeps every limit. The nearest breaks these:";
  const breaches = trial.violations.slice(0, MOST_BREACHES).map(({ message }) => message);
  if (trial.violations.length > MOST_BREACHES) breaches.push(`And ${trial.violations.length - MOST_BREACHES} more.`);
  const style = `banner ${trial.feasible ? "waiting" : "degraded"}`;
  const before = !present.feasible && make("p", {}, "Even without the change, the best plan found breaks a limit.");
  return make("div", { className: style }, make("p", {}, headline), breaches.length > 0 && list(breaches), before);
}

function figures(present, trial) {
  const rows = [
    ["Cost", (plan) => plan.cost.total, (value) => money(value, trial.currency)],
    ["Energy", (plan) => plan.energy_kwh, (value) => `${number(value)} kWh`],
    ["Starts", starts, number],
    ["Limits broken", (plan) => plan.violations.length, number],
  ].map(([name, of, text]) => [name, text(of(present)), text(of(trial)), signed(of(trial) - of(present), text)]);
  return table(["", "Present", "Trial", "Change"], rows);
}

// On a large site, only the pumps that the trial changes have a row.
function timeline(present, trial) {
  const [first, last] = [Date.parse(trial.start), Date.parse(trial.expires_at)];
  const percent = (time) => Math.min(Math.max((100 * (new Date(time) - first)) / (last - first), 0), 100);
  const bar = (className) => ({ start, end, why }) => {
    const title = `${when(start)} to ${when(end)}. ${why ?? ""}`;
    const style = `left: ${percent(start)}%; right: ${100 - percent(end)}%`;
    return make("i", { className, title, style });
  };
  const row = (...cells) => make("div", { className: "row" }, cells);
  const ticks = Array.from({ length: TICKS }, (_, n) => {
    const time = first + (n * (last - first)) / TICKS;
    return make("span", { style: `left: ${percent(time)}%` }, when(time));
  });
  const all = Object.entries(trial.pumps);
  const course = ({ runs, speeds }) => JSON.stringify([runs.map(({ start, end }) => [start, end]), speeds]);
  const shown = all.filter(([name, pump]) => all.length <= MOST_PUMPS || course(pump) !== course(present.pumps[name]));
  if (!shown.length) return [make("p", {}, "Every pump runs the same in both.")];
  const rows = shown.map(([name, pump]) => {
    const before = present.pumps[name];
    return row(
      make("span", { className: "name" }, pump.label ?? name),
      make("div", { className: "runs" }, before.runs.map(bar("present")), pump.runs.map(bar("trial"))),
      make("span", { className: "note faint" }, `${number(hours(before), 1)} → ${number(hours(pump), 1)} h`),
    );
  });
  const key = ["present", "trial"].map((name) => make("span", {}, make("i", { className: name }), name));
  const heading = row(make("span"), make("div", { className: "ticks" }, ticks));
  const rest = make("p", { className: "faint", hidden: shown.length === all.length }, "The other pumps run the same in both.");
  return [make("p", { className: "legend" }, key), make("div", { className: "timeline" }, heading, rows), rest];
}

// The tanks that the trial moves most come first.
function drawTanks(grid, present, trial) {
  const { length, mPerLength } = settings();
  const inUnits = (levels) => levels.map((m) => m / mPerLength);
  const course = (plan, name) => {
    const levels = inUnits(plan.tanks[name].level_m);
    return [levels.map((_, n) => Date.parse(plan.start) / 1000 + n * plan.step_s), levels];
  };
  const moved = (name) =>
    Math.max(...trial.tanks[name].level_m.map((m, n) => Math.abs(m - (present.tanks[name].level_m[n] ?? m))));
  const names = Object.keys(trial.tanks);
  if (names.length > MOST_TANKS) names.sort((a, b) => moved(b) - moved(a));
  const series = [{ label: "Present", ...STYLES.present }, { label: "Trial", ...STYLES.predicted }];
  return names.slice(0, MOST_TANKS).map((name) => {
    const [plot, tank] = [timePlot(grid, series), trial.tanks[name]];
    const data = uPlot.join([course(present, name), course(trial, name)]);
    plot.show(`${tank.label ?? name}, ${length}`, data, { limits: inUnits([tank.min_level_m, tank.max_level_m]) });
    return plot;
  });
}

export function compare(box, tried, { present, trial }) {
  for (const plot of plots) plot.remove();
  const grid = make("div", { className: "plots" });
  const isCut = Object.keys(trial.tanks).length > MOST_TANKS;
  box.replaceChildren(
    make("h2", {}, `Tried on the state of ${when(trial.issued_at)}`),
    list(tried),
    verdict(present, trial),
    figures(present, trial),
    make("p", { className: "faint" }, "Both are searched afresh from the same levels, so Present can differ from the plan in force. A small difference may be the search's luck."),
    make("h2", {}, "Pumps"),
    ...timeline(present, trial),
    make("h2", {}, isCut ? `The ${MOST_TANKS} tanks that change most` : "Tanks"),
    grid,
    make("details", { hidden: !trial.warnings.length }, make("summary", {}, "Notes on the trial"), list(trial.warnings)),
  );
  plots = drawTanks(grid, present, trial);
}
