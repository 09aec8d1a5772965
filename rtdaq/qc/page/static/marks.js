// What lies over the path: the boundary, the plan, targets, the way to go, and the axes.

import { BLUE, digits, FONT, GREEN, INK, RED, YELLOW } from "./dom.js";
import { onMap, standing, state } from "./state.js";

export const MARGIN = { left: 58, bottom: 42 };
const MOST_LABELS = 40;
const MOST_RINGS = 600; // More targets than this in view are dots.
const LINES_APART_PX = 5; // Closer lines would only hide the ground.
const VIOLET = "#7a1fa2";
const DOTS = { gone: GREEN, dug: GREEN, open: "#10151a99", unresolved: "#d99a00", remains: RED };

/** Empties the canvas, and gives its pen. */
export function cleared(canvas, { width, height }) {
  const size = { width: Math.floor(width * devicePixelRatio), height: Math.floor(height * devicePixelRatio) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  const ctx = canvas.getContext("2d");
  ctx.reset();
  ctx.scale(devicePixelRatio, devicePixelRatio);
  return ctx;
}

export function drawMarks(ctx, view, { station, stations, selected }) {
  drawStations(ctx, view, stations);
  if (station) return;
  drawPlan(ctx, view);
  drawBoundary(ctx, view);
  drawTargets(ctx, view, selected);
}

function trace(ctx, view, lines) {
  ctx.beginPath();
  for (const line of lines) line.map(onMap).forEach(([east, north], index) => ctx[index ? "lineTo" : "moveTo"](view.x(east), view.y(north)));
}

function drawBoundary(ctx, view) {
  trace(ctx, view, state.site?.keep_outs ?? []);
  Object.assign(ctx, { fillStyle: `${RED}55`, strokeStyle: RED, lineWidth: 3, lineJoin: "round" }).fill("evenodd");
  ctx.stroke();
  trace(ctx, view, state.site?.outline ?? []);
  Object.assign(ctx, { strokeStyle: INK, lineWidth: 2.5 }).stroke();
}

/** The lines that are still to be driven. */
function drawPlan(ctx, view) {
  const { plan, done } = state;
  if (!plan || (plan.kind === "survey" && plan.spacing_m * view.scale < LINES_APART_PX)) return;
  trace(ctx, view, plan.lines.filter((_, index) => !done.has(index)));
  Object.assign(ctx, { strokeStyle: VIOLET, lineWidth: plan.kind === "fill" ? 3 : 1.5 }).stroke();
}

/** The line that is being steered along, and a dashed one from the sensor to where it is to go. */
export function drawWay(ctx, view, { line, from, to }) {
  trace(ctx, view, line ? [line] : []);
  for (const [strokeStyle, lineWidth] of [["#fff", 7], [VIOLET, 4]]) Object.assign(ctx, { strokeStyle, lineWidth }).stroke();
  if (!from || !to) return;
  // No longer than the map needs, since the time to dash a line grows with its length.
  const share = Math.min(1, 5000 / view.scale / Math.hypot(to[0] - from[0], to[1] - from[1]));
  trace(ctx, view, [[from, from.map((metres, axis) => metres + share * (to[axis] - metres))]]);
  ctx.setLineDash([9, 6]);
  Object.assign(ctx, { strokeStyle: VIOLET, lineWidth: 3 }).stroke();
  ctx.setLineDash([]);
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

function drawTargets(ctx, view, selected) {
  const [west, east, north, south] = [view.east(0), view.east(view.width), view.north(0), view.north(view.height)];
  const visible = [];
  for (const target of state.targets.values()) if (target.x > west && target.x < east && target.y > south && target.y < north) visible.push(target);
  const few = visible.length <= MOST_LABELS;
  Object.assign(ctx, { font: `bold 15px ${FONT}`, textBaseline: "middle", lineJoin: "round" });
  if (visible.length > MOST_RINGS) drawDots(ctx, view, visible);
  else for (const target of visible) drawTarget(ctx, view, target, few && view.scale > 14 ? 10 : 6, INK);
  if (selected) drawTarget(ctx, view, selected, 16, BLUE);
  const taken = [];
  for (const target of [...(selected ? [selected] : []), ...(few ? visible : [])]) {
    const reach = target === selected ? 18 : 12;
    // On a site, what comes before the dash is needed to tell targets apart.
    const label = [state.site ? target.id : String(target.id).replace(/.*-/, ""), view.x(target.x) + reach, view.y(target.y) - reach];
    const [left, right, y] = [label[1], label[1] + ctx.measureText(label[0]).width, label[2]];
    if (taken.some((other) => other.left < right && left < other.right && Math.abs(other.y - y) < 16)) continue;
    taken.push({ left, right, y });
    Object.assign(ctx, { strokeStyle: "#fff", lineWidth: 5 }).strokeText(...label);
    Object.assign(ctx, { fillStyle: INK }).fillText(...label);
  }
}

/** Those that need attention go on top. */
function drawDots(ctx, view, targets) {
  const groups = Object.fromEntries(Object.keys(DOTS).map((kind) => [kind, []]));
  for (const target of targets) groups[standing(target)].push(target);
  const usual = targets.length > 10 * MOST_RINGS ? 1 : 3;
  for (const [kind, group] of Object.entries(groups)) {
    const side = kind === "remains" ? 6 : kind === "unresolved" ? usual + 1 : usual;
    ctx.fillStyle = DOTS[kind];
    for (const { x, y } of group) ctx.fillRect(Math.round(view.x(x) - side / 2), Math.round(view.y(y) - side / 2), side, side);
  }
}

/** Each standing has a shape of its own, since colours wash out in the sun. */
function drawTarget(ctx, view, target, radius, colour) {
  const [x, y, kind] = [view.x(target.x), view.y(target.y), standing(target)];
  ctx.beginPath();
  if (kind === "unresolved") diamond(ctx, x, y, 1.3 * radius);
  else if (kind === "open") ctx.arc(x, y, radius, 0, 2 * Math.PI);
  else if (kind === "gone") for (const [right, down] of [[-1, 0], [-0.3, 0.8], [1, -0.9]]) ctx.lineTo(x + radius * right, y + radius * down);
  else ctx.rect(x - radius, y - radius, 2 * radius, 2 * radius);
  Object.assign(ctx, { strokeStyle: "#fff", lineWidth: 7 }).stroke();
  const fillStyle = { unresolved: YELLOW, remains: RED }[kind];
  if (fillStyle) Object.assign(ctx, { fillStyle }).fill();
  Object.assign(ctx, { strokeStyle: kind === "gone" ? GREEN : colour, lineWidth: colour === INK && kind !== "gone" ? 3 : 4.5 }).stroke();
}

export function drawAxes(ctx, view, titles) {
  const { width, height, scale } = view;
  const [left, bottom] = [MARGIN.left, height - MARGIN.bottom];
  const decade = 10 ** Math.floor(Math.log10(48 / scale));
  const step = decade * [1, 2, 5, 10].find((times) => times * decade * scale >= 48);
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
