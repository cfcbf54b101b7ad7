// The network on a canvas that pans and zooms. Links of one colour are stroked as one path.

const [INK, RED, NO_VALUE] = ["#1c2430", "#b3141f", "#b6bdc7"];
const MOST_ZOOM = 200;
const REACH_PX = 24;
const MOST_NAMES = 14;

export class MapCanvas {
  #zoom = 1;
  #centre = [0, 0];
  #strokes = new Map();
  #colours = [];
  #rings = [];
  #picked = null;
  #frame = 0;

  // `onPick` is given the number of the node under the pointer.
  constructor(canvas, onPick) {
    this.canvas = canvas;
    let held = null;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      held = [event.offsetX, event.offsetY];
      onPick(this.#nearest(held));
    });
    canvas.addEventListener("lostpointercapture", () => (held = null));
    canvas.addEventListener("pointermove", ({ offsetX, offsetY, isPrimary }) => {
      if (!this.layout || !isPrimary) return;
      const at = [offsetX, offsetY];
      if (!held) return onPick(this.#nearest(at));
      this.#centre = this.#centre.map((c, n) => c - (at[n] - held[n]) / this.#scale);
      held = at;
      this.#redraw();
    });
    const wheel = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY / 400), [event.offsetX, event.offsetY]);
    };
    canvas.addEventListener("wheel", wheel, { passive: false });
    new ResizeObserver(() => this.#redraw()).observe(canvas);
  }

  setLayout(layout) {
    [this.layout, this.#picked] = [layout, null];
    this.paths = layout.links.map(([, , path]) => new Path2D(path));
    const along = (n) => layout.places.map((place) => place[n]).sort((a, b) => a - b);
    this.bounds = [along(0), along(1)].map((all) => [all[0], all.at(-1)]);
    this.zoomBy(0);
  }

  // A colour for each node and each link, or undefined; `rings` are the nodes to mark.
  paint(nodeColours, linkColours, rings) {
    [this.#colours, this.#rings, this.#strokes] = [nodeColours, rings, new Map()];
    this.paths.forEach((path, n) => {
      const colour = linkColours[n] ?? NO_VALUE;
      if (!this.#strokes.has(colour)) this.#strokes.set(colour, new Path2D());
      this.#strokes.get(colour).addPath(path);
    });
    this.#redraw();
  }

  // A factor of 0 shows the whole network. The point `at` stays where it is.
  zoomBy(factor, at = this.#half) {
    if (!this.layout) return;
    const before = this.#scale;
    this.#zoom = Math.min(Math.max(this.#zoom * factor, 1), MOST_ZOOM);
    const shift = 1 / before - 1 / this.#scale;
    this.#centre = this.#centre.map((c, n) => c + (at[n] - this.#half[n]) * shift);
    if (this.#zoom === 1) this.#centre = this.bounds.map(([low, high]) => (low + high) / 2);
    this.#redraw();
  }

  pick(node, goesThere) {
    if (node === this.#picked && !goesThere) return;
    this.#picked = node;
    if (goesThere) {
      this.#zoom = Math.max(this.#zoom, Math.sqrt(this.layout.places.length) / 10);
      if (this.#zoom > 1) this.#centre = this.layout.places[node];
    }
    this.#redraw();
  }

  get #half() {
    return [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2];
  }

  get #scale() {
    const fits = this.bounds.map(([low, high], n) => (2 * this.#half[n] - 80) / Math.max(high - low, 1));
    return this.#zoom * Math.max(Math.min(...fits), 0.01);
  }

  #onScreen() {
    const [scale, [x0, y0], [left, top]] = [this.#scale, this.#centre, this.#half];
    return this.layout.places.map(([x, y]) => [left + (x - x0) * scale, top + (y - y0) * scale]);
  }

  #nearest([x, y]) {
    if (!this.layout) return null;
    const gaps = this.#onScreen().map((place) => Math.hypot(place[0] - x, place[1] - y));
    const best = gaps.reduce((least, gap, n) => (gap < gaps[least] ? n : least), 0);
    return gaps[best] < REACH_PX ? best : null;
  }

  #redraw() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => this.layout && this.canvas.clientWidth && this.#draw());
  }

  #draw() {
    const { canvas, layout } = this;
    const [pen, scale, ratio] = [canvas.getContext("2d"), this.#scale, devicePixelRatio];
    [canvas.width, canvas.height] = this.#half.map((half) => 2 * half * ratio);
    const size = Math.min(Math.max((60 * Math.sqrt(this.#zoom)) / Math.sqrt(layout.places.length), 1.3), 6);
    const [left, top] = this.#half.map((half, n) => ratio * (half - this.#centre[n] * scale));
    pen.setTransform(ratio * scale, 0, 0, ratio * scale, left, top);
    pen.lineWidth = Math.max(size * 0.7, 1.3) / scale;
    for (const [colour, path] of this.#strokes) {
      pen.strokeStyle = colour;
      pen.stroke(path);
    }
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    const places = this.#onScreen();
    const isSeen = (n) => places[n].every((at, axis) => at > 0 && at < 2 * this.#half[axis]);
    const circle = (n, radius) => {
      pen.beginPath();
      pen.arc(...places[n], radius, 0, 2 * Math.PI);
    };
    const [width, height] = this.#half.map((half) => 2 * half);
    this.#colours.forEach((colour, n) => {
      const [x, y] = places[n];
      if (x < 0 || y < 0 || x > width || y > height) return;
      pen.fillStyle = colour ?? NO_VALUE;
      circle(n, size);
      pen.fill();
    });
    const rings = [...this.#rings.map((n) => [n, RED, 3]), ...(this.#picked === null ? [] : [[this.#picked, INK, 8]])];
    for (const [n, colour, gap] of rings) {
      Object.assign(pen, { strokeStyle: colour, lineWidth: 2 });
      circle(n, size + gap);
      pen.stroke();
    }
    const stores = [...layout.tanks, ...layout.reservoirs].filter(isSeen);
    Object.assign(pen, { fillStyle: INK, strokeStyle: "#fff", lineWidth: 3, font: "13px system-ui", textAlign: "center" });
    for (const n of stores) {
      const [x, y] = places[n];
      pen.fillRect(x - 4, y - 4, 8, 8);
      if (stores.length > MOST_NAMES) continue;
      pen.strokeText(layout.names[n], x, y - 10);
      pen.fillText(layout.names[n], x, y - 10);
    }
  }
}
