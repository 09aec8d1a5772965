// What is covered, under the path, and the gaps, over it. Both come in tiles, and only new ones are drawn.

import { BLUE, floats } from "./dom.js";
import { state } from "./state.js";

const COVERED = "#cfe5d6";
const EDGE = "#1f62d6";
const EDGE_PX = 1.5; // However far out the view is, a gap stays large enough to see.
const FRAME_MS = 8; // A large site is drawn over several frames, so that the rest of the page keeps moving.

export class Ground {
  #pens;
  #drawn = new WeakSet();
  #hatching;

  constructor(coveredCanvas, gapsCanvas) {
    this.#pens = [coveredCanvas, gapsCanvas].map((canvas) => canvas.getContext("2d"));
    this.#hatching = hatching(this.#pens[1]);
  }

  restart(width, height) {
    for (const { canvas } of this.#pens) Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    this.#drawn = new WeakSet();
  }

  /** Draws the tiles that are not drawn yet. Returns whether more are left. */
  extend(tiles, view) {
    const [[under, over], endMs] = [this.#pens, performance.now() + FRAME_MS];
    const scale = view.scale * devicePixelRatio;
    for (const tile of tiles.values()) {
      if (this.#drawn.has(tile)) continue;
      if (performance.now() > endMs) return true;
      this.#drawn.add(tile);
      const [x, y] = [view.x(tile.corner[0] - state.origin[0]), view.y(tile.corner[1] - state.origin[1])].map((px) => px * devicePixelRatio);
      const [left, right, top, bottom] = [x, x + state.tileM * scale, y - state.tileM * scale, y].map(Math.round);
      if (right < 0 || bottom < 0 || left > over.canvas.width || top > over.canvas.height) continue;
      for (const ctx of this.#pens) {
        ctx.save();
        ctx.beginPath();
        ctx.rect(left, top, right - left, bottom - top);
        ctx.clip();
        ctx.clearRect(left, top, right - left, bottom - top);
      }
      const [covered, gaps] = (tile.rings ??= [tile.covered, tile.gaps].map(floats));
      // The stroke closes the seams between tiles.
      for (const [ctx, rings, style] of [[under, covered, COVERED], [over, gaps, this.#hatching]]) {
        trace(ctx, rings, x, y, scale);
        Object.assign(ctx, { fillStyle: style, strokeStyle: style, lineJoin: "bevel" }).fill("evenodd");
        ctx.stroke();
      }
      trace(over, gaps, x, y, scale, true);
      Object.assign(over, { strokeStyle: EDGE, lineWidth: EDGE_PX * devicePixelRatio, lineCap: "square" }).stroke();
      for (const ctx of this.#pens) ctx.restore();
    }
    return false;
  }
}

/** Rings of points, each ended by a NaN. With `inner`, the sides that only the tile's edge made are left out. */
function trace(ctx, rings, left, bottom, scale, inner = false) {
  const atEdge = (metres) => metres < 1e-4 || metres > state.tileM - 1e-4;
  const alongEdge = (i) => atEdge(rings[i]) && Math.abs(rings[i] - rings[i - 2]) < 1e-4;
  ctx.beginPath();
  let [lastX, lastY] = [NaN, NaN];
  for (let i = 0; i < rings.length; i += 2) {
    const x = left + rings[i] * scale;
    const y = bottom - rings[i + 1] * scale;
    const matters = Number.isNaN(rings[i + 2]) || atEdge(rings[i]) || atEdge(rings[i + 1]);
    if (!matters && Math.abs(x - lastX) + Math.abs(y - lastY) < 1) continue;
    if (Number.isNaN(lastX) || (inner && (alongEdge(i) || alongEdge(i + 1)))) ctx.moveTo(x, y);
    else if (!Number.isNaN(x)) ctx.lineTo(x + 0.01, y);
    lastX = x;
    lastY = y;
  }
}

function hatching(ctx) {
  const side = Math.round(8 * devicePixelRatio);
  const tile = Object.assign(document.createElement("canvas"), { width: side, height: side });
  const pen = tile.getContext("2d");
  Object.assign(pen, { fillStyle: "#d5e3fc" }).fillRect(0, 0, side, side);
  pen.fillStyle = `${BLUE}60`;
  for (let step = 0; step < side; step++) for (let more = 0; more < side / 5; more++) pen.fillRect((step + more) % side, side - 1 - step, 1, 1);
  return ctx.createPattern(tile, "repeat");
}
