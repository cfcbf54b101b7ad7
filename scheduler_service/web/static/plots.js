// Charts against the site's clock, drawn by uPlot.

import { make, number } from "./dom.js";
import { settings, when } from "./site.js";

const HEIGHT = 170;
const [INK, FAINT, RULE, RED] = ["#1c2430", "#4a5565", "#1c243020", "#b3141f"];
export const STYLES = {
  predicted: { stroke: "#0b5cb8", width: 2, points: { show: false } },
  measured: { stroke: INK, paths: () => null, points: { show: true, size: 4, fill: INK } },
  present: { stroke: "#8b95a3", width: 2, points: { show: false } },
};

const shown = (value) => number(value, Math.abs(value) < 100 ? 2 : 0);

function rule({ ctx }, dash, [x0, y0, x1, y1]) {
  ctx.save();
  Object.assign(ctx, { strokeStyle: RED, lineWidth: 1.5 * devicePixelRatio });
  ctx.setLineDash(dash);
  ctx.stroke(new Path2D(`M${x0} ${y0}L${x1} ${y1}`));
  ctx.restore();
}

// `series` are uPlot's. `show` takes the times in seconds, each series' values, and the marks.
export function timePlot(parent, series) {
  const figure = parent.appendChild(make("figure", {}, make("figcaption")));
  const { zone } = settings();
  const axis = { stroke: FAINT, grid: { stroke: RULE, width: 1 }, ticks: { show: false } };
  let marks = { limits: [] };
  const range = (_, low, high) => {
    const all = [low, high, ...marks.limits].filter(Number.isFinite);
    return all.length ? uPlot.rangeNum(Math.min(...all), Math.max(...all), 0.1, true) : [0, 1];
  };
  const tick = (s) => (when(s * 1000, {}) === "00:00" ? when(s * 1000).slice(0, 3) : when(s * 1000, {}));
  const drawMarks = (plot) => {
    const { left, top, width, height } = plot.bbox;
    for (const y of marks.limits.map((limit) => plot.valToPos(limit, "y", true))) {
      rule(plot, [6, 4], [left, y, left + width, y]);
    }
    const x = plot.valToPos(marks.now, "x", true);
    if (x >= left && x <= left + width) rule(plot, [], [x, top, x, top + height]);
  };
  const plot = new uPlot(
    {
      width: figure.clientWidth,
      height: HEIGHT,
      tzDate: (s) => uPlot.tzDate(new Date(s * 1000), zone),
      cursor: { y: false, drag: { x: false } },
      scales: { y: { range } },
      axes: [
        { ...axis, size: 28, space: 55, values: (_, times) => times.map(tick) },
        { ...axis, size: 58, values: (_, levels) => levels.map((y) => y.toLocaleString("en")) },
      ],
      series: [
        { label: "At", value: (_, s) => (s === null ? "–" : when(s * 1000)) },
        ...series.map((each) => ({ value: (_, y) => (y == null ? "–" : shown(y)), ...each })),
      ],
      hooks: { draw: [drawMarks] },
    },
    [[], ...series.map(() => [])],
    figure,
  );
  const resizing = new ResizeObserver(() => {
    if (figure.clientWidth) plot.setSize({ width: figure.clientWidth, height: HEIGHT });
  });
  resizing.observe(figure);
  return {
    show(title, data, given) {
      figure.firstChild.textContent = title;
      marks = { limits: [], ...given };
      plot.setData(data);
    },
    remove() {
      resizing.disconnect();
      plot.destroy();
    },
  };
}
