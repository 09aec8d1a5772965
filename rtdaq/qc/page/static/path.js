// The path, drawn once and then added to. A stronger signal is both darker and wider.

export const SHADES = ["#b9ad7c", "#b9a058", "#b98a2c", "#b96c14", "#b94a0c", "#a8280a", "#84100a", "#56040a", "#24000a"];
export const DECADES = 3;
const SEGMENTS_PER_FRAME = 5000; // A day's track is drawn over several frames, so that the rest of the page keeps moving.
const SEGMENTS_PER_STROKE = 50;

export class Path {
  floor = 1; // The signal at and below which the path is palest.
  #canvas;
  #drawn = 0;
  #pens = new Map();

  constructor(canvas) {
    this.#canvas = canvas;
  }

  restart(width, height) {
    Object.assign(this.#canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const ctx = this.#canvas.getContext("2d");
    ctx.scale(devicePixelRatio, devicePixelRatio);
    // The darker colour always wins, so a later, quiet line cannot paint over an anomaly.
    Object.assign(ctx, { globalCompositeOperation: "darken", lineCap: "round", lineJoin: "round" });
    this.#drawn = 0;
    this.#pens.clear();
  }

  /** Draws what is not drawn yet. Returns whether more is left. */
  extend(layer, view) {
    const { points, count } = layer;
    const ctx = this.#canvas.getContext("2d");
    const weight = Math.min(1.3, Math.max(0.45, view.scale / 26));
    const margin = 20;
    let segments = 0;
    for (; this.#drawn < count && segments < SEGMENTS_PER_FRAME; this.#drawn++) {
      const at = 4 * this.#drawn;
      const [x, y, sensor] = [view.x(points[at]), view.y(points[at + 1]), points[at + 3]];
      let pen = this.#pens.get(Math.abs(sensor));
      if (!pen) this.#pens.set(Math.abs(sensor), (pen = { x, y, peak: 0, line: new Stroke(ctx) }));
      if (sensor < 0) Object.assign(pen, { x, y, peak: 0 });
      if (points[at + 2] > pen.peak) pen.peak = points[at + 2];
      const ends = this.#drawn + this.#pens.size < count && points[at + 4 * this.#pens.size + 3] < 0;
      if (sensor > 0 && !ends && Math.abs(x - pen.x) + Math.abs(y - pen.y) < 3) continue;
      const outside = Math.max(x, pen.x) < -margin || Math.min(x, pen.x) > view.width + margin || Math.max(y, pen.y) < -margin || Math.min(y, pen.y) > view.height + margin;
      if (!outside) {
        const level = Math.max(0, Math.min(SHADES.length - 1, Math.floor((Math.log10(pen.peak / this.floor) / DECADES) * SHADES.length)));
        pen.line.add(pen.x, pen.y, x, y, SHADES[level], weight * (2.5 + 1.1 * level));
        segments++;
      }
      Object.assign(pen, { x, y, peak: 0 });
    }
    for (const pen of this.#pens.values()) pen.line.flush();
    return this.#drawn < count;
  }
}

/** Joins segments of one style, since each call to the canvas costs more than its pixels do. */
class Stroke {
  #ctx;
  #corners = [];
  #colour;
  #width;

  constructor(ctx) {
    this.#ctx = ctx;
  }

  add(fromX, fromY, x, y, colour, width) {
    const corners = this.#corners;
    if (colour !== this.#colour || corners.at(-2) !== fromX || corners.at(-1) !== fromY || corners.length > 2 * SEGMENTS_PER_STROKE) {
      this.flush();
      corners.push(fromX, fromY);
    }
    corners.push(x + (x === fromX && y === fromY ? 0.01 : 0), y);
    [this.#colour, this.#width] = [colour, width];
  }

  flush() {
    const [ctx, corners] = [this.#ctx, this.#corners];
    if (!corners.length) return;
    Object.assign(ctx, { strokeStyle: this.#colour, lineWidth: this.#width });
    ctx.beginPath();
    for (let i = 0; i < corners.length; i += 2) ctx.lineTo(corners[i], corners[i + 1]);
    ctx.stroke();
    corners.length = 0;
  }
}

/** The power of ten nearest above the quiet ground's signal. */
export function floorOf({ points, count }) {
  const signals = [];
  for (let row = 0; row < count; row += Math.ceil(count / 500)) if (points[4 * row + 2] > 0) signals.push(points[4 * row + 2]);
  signals.sort((a, b) => a - b);
  return signals.length ? 10 ** Math.round(Math.log10(signals[signals.length >> 2]) + 0.3) : 1;
}
