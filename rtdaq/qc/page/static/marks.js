// What lies over the path: coverage gaps, targets, and the axes.

import { BLUE, digits, FONT, INK, YELLOW } from "./dom.js";
import { isUnresolved } from "./state.js";

export const MARGIN = { left: 58, bottom: 42 };
const MOST_LABELS = 40;

export function drawMarks(canvas, view, { gaps, stations, targets, selected, titles }) {
  Object.assign(canvas, { width: view.width * devicePixelRatio, height: view.height * devicePixelRatio });
  const ctx = canvas.getContext("2d");
  ctx.scale(devicePixelRatio, devicePixelRatio);
  drawGaps(ctx, view, gaps);
  drawStations(ctx, view, stations);
  drawTargets(ctx, view, targets, selected);
  drawAxes(ctx, view, titles);
}

function hatching(ctx) {
  const tile = Object.assign(document.createElement("canvas"), { width: 6, height: 6 });
  const pen = tile.getContext("2d");
  pen.fillStyle = "#9dbcf5";
  pen.fillRect(0, 0, 6, 6);
  pen.fillStyle = BLUE;
  for (let step = 0; step < 6; step++) for (const more of [0, 1, 2]) pen.fillRect((step + more) % 6, 5 - step, 1, 1);
  return ctx.createPattern(tile, "repeat");
}

function drawGaps(ctx, view, gaps) {
  ctx.fillStyle = hatching(ctx);
  for (const rectangles of gaps) {
    for (const [west, south, east, north] of rectangles) {
      const [left, top, right, bottom] = [view.x(west), view.y(north), view.x(east), view.y(south)].map(Math.round);
      // However far out the view is, a gap stays large enough to see.
      if (right >= 0 && bottom >= 0 && left < view.width && top < view.height) ctx.fillRect(left, top, Math.max(right - left, 2), Math.max(bottom - top, 2));
    }
  }
}

function diamond(ctx, x, y, reach) {
  for (const [right, down] of [[0, -1], [1, 0], [0, 1], [-1, 0]]) ctx.lineTo(x + reach * right, y + reach * down);
  ctx.closePath();
}

function drawStations(ctx, view, stations) {
  ctx.fillStyle = INK;
  for (const [east, north] of stations) {
    ctx.beginPath();
    diamond(ctx, view.x(east), view.y(north), 11);
    ctx.fill();
  }
}

function drawTargets(ctx, view, targets, selected) {
  const visible = targets.map((target) => [view.x(target.x), view.y(target.y), target]).filter(([x, y]) => x > 0 && y > 0 && x < view.width && y < view.height);
  const labels = [];
  const few = visible.length <= MOST_LABELS;
  Object.assign(ctx, { font: `bold 15px ${FONT}`, textBaseline: "middle", lineJoin: "round", fillStyle: INK });
  for (const [x, y, target] of visible) {
    const chosen = target === selected;
    const unresolved = isUnresolved(target);
    if (!few && !chosen && !unresolved && view.scale < 15) {
      ctx.fillRect(Math.round(x) - 2, Math.round(y) - 2, 4, 4);
      continue;
    }
    const radius = chosen ? 16 : few && view.scale > 14 ? 10 : 6;
    ctx.beginPath();
    if (unresolved) diamond(ctx, x, y, 1.3 * radius);
    else ctx.arc(x, y, radius, 0, 2 * Math.PI);
    for (const [strokeStyle, lineWidth] of [["#fff", 6], [chosen ? BLUE : INK, chosen ? 4.5 : 3]]) Object.assign(ctx, { strokeStyle, lineWidth }).stroke();
    if (unresolved) {
      Object.assign(ctx, { fillStyle: YELLOW }).fill();
      Object.assign(ctx, { fillStyle: INK }).stroke();
    }
    if (few || chosen) labels.push([String(target.id).replace(/.*-/, ""), x + radius + 2, y - radius]);
  }
  for (const label of labels) {
    Object.assign(ctx, { strokeStyle: "#fff", lineWidth: 5 }).strokeText(...label);
    ctx.fillText(...label);
  }
}

function drawAxes(ctx, view, titles) {
  const { width, height, scale } = view;
  const [left, bottom] = [MARGIN.left, height - MARGIN.bottom];
  const decade = 10 ** Math.floor(Math.log10(64 / scale));
  const step = decade * [1, 2, 5, 10].find((times) => times * decade * scale >= 64);
  Object.assign(ctx, { fillStyle: "#fff", font: `14px ${FONT}`, textBaseline: "middle" });
  ctx.fillRect(0, 0, left, height);
  ctx.fillRect(0, bottom, width, MARGIN.bottom);
  const rule = (label, textX, textY, ...box) => {
    Object.assign(ctx, { fillStyle: "#10151a22" }).fillRect(...box.map(Math.round));
    Object.assign(ctx, { fillStyle: INK }).fillText(digits(label, 7), textX, textY);
  };
  ctx.textAlign = "center";
  for (let n = Math.ceil(view.east(left) / step); view.x(n * step) < width - 12; n++) rule(n * step, view.x(n * step), bottom + 12, view.x(n * step), 0, 1, bottom);
  ctx.textAlign = "right";
  for (let n = Math.ceil(view.north(bottom) / step); view.y(n * step) > 8; n++) rule(n * step, left - 4, view.y(n * step), left, view.y(n * step), width, 1);
  Object.assign(ctx, { fillStyle: INK, textAlign: "center", font: `bold 14px ${FONT}` });
  ctx.fillRect(left, 0, 1, bottom);
  ctx.fillRect(left, bottom, width, 1);
  ctx.fillText(titles[0], (left + width) / 2, height - 10);
  ctx.rotate(-Math.PI / 2);
  ctx.fillText(titles[1], -bottom / 2, 12, bottom);
}
