// The ground under everything else: what is covered, and the gaps. It comes in tiles, and only new ones are drawn.

import { BLUE, floats } from "./dom.js";
import { state } from "./state.js";

const COVERED = "#cfe5d6";
const GAP_PX = 2.5; // However far out the view is, a gap stays large enough to see.
const FRAME_MS = 8; // A large site is drawn over several frames, so that the rest of the page keeps moving.

export class Ground {
  #canvas;
  #drawn = new WeakSet();
  #hatching;

  constructor(canvas) {
    this.#canvas = canvas;
    this.#hatching = hatching(canvas.getContext("2d"));
  }

  restart(width, height) {
    Object.assign(this.#canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    this.#drawn = new WeakSet();
  }

  /** Draws the tiles that are not drawn yet. Returns whether more are left. */
  extend(tiles, view) {
    const [ctx, endMs] = [this.#canvas.getContext("2d"), performance.now() + FRAME_MS];
    const scale = view.scale * devicePixelRatio;
    for (const tile of tiles.values()) {
      if (this.#drawn.has(tile)) continue;
      if (performance.now() > endMs) return true;
      this.#drawn.add(tile);
      const [x, y] = [view.x(tile.corner[0] - state.origin[0]), view.y(tile.corner[1] - state.origin[1])].map((px) => px * devicePixelRatio);
      const [left, right, top, bottom] = [x, x + state.tileM * scale, y - state.tileM * scale, y].map(Math.round);
      if (right < 0 || bottom < 0 || left > this.#canvas.width || top > this.#canvas.height) continue;
      ctx.save();
      ctx.beginPath();
      ctx.rect(left, top, right - left, bottom - top);
      ctx.clip();
      ctx.clearRect(left, top, right - left, bottom - top);
      for (const [name, style, width] of [["covered", COVERED, 1], ["gaps", this.#hatching, GAP_PX * devicePixelRatio]]) {
        trace(ctx, (tile.rings ??= {})[name] ??= floats(tile[name]), x, y, scale);
        Object.assign(ctx, { fillStyle: style, strokeStyle: style, lineWidth: width, lineJoin: "bevel" }).fill("evenodd");
        ctx.stroke();
      }
      ctx.restore();
    }
    return false;
  }
}

/** Rings of points, each ended by a NaN. Points within a pixel of the one before are left out. */
function trace(ctx, rings, left, bottom, scale) {
  ctx.beginPath();
  let [lastX, lastY] = [NaN, NaN];
  for (let i = 0; i < rings.length; i += 2) {
    const x = left + rings[i] * scale;
    const y = bottom - rings[i + 1] * scale;
    if (Number.isNaN(lastX)) ctx.moveTo(x, y);
    else if (Math.abs(x - lastX) + Math.abs(y - lastY) < 1 && !Number.isNaN(rings[i + 2])) continue;
    else if (!Number.isNaN(x)) ctx.lineTo(x + 0.01, y);
    lastX = x;
    lastY = y;
  }
}

function hatching(ctx) {
  const side = Math.round(8 * devicePixelRatio);
  const tile = Object.assign(document.createElement("canvas"), { width: side, height: side });
  const pen = tile.getContext("2d");
  Object.assign(pen, { fillStyle: "#b9d0fa" }).fillRect(0, 0, side, side);
  pen.fillStyle = `${BLUE}80`;
  for (let step = 0; step < side; step++) for (let more = 0; more < side / 5; more++) pen.fillRect((step + more) % side, side - 1 - step, 1, 1);
  return ctx.createPattern(tile, "repeat");
}
