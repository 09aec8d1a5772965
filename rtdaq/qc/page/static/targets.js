// The dig list, and one target's details.

import { axis, Chart, line, LOG, write } from "./chart.js";
import { $, BLUE, digits, element, fixed, INK, RUST, setChildren, setText } from "./dom.js";
import { isUnresolved, standing, state } from "./state.js";

const MOST_ROWS = 200;
const AFTER_DIG = { dug: "not passed again yet", gone: "the anomaly is gone", remains: "the anomaly REMAINS" };
const CURVES = [
  ["1st", BLUE, []],
  ["2nd", RUST, [9, 5]],
  ["3rd", INK, [2, 4]],
];

export class Targets {
  #chart = new Chart($("curves"));
  #errors = [];
  #link;
  #shown;

  constructor(link, digs, select, goTo) {
    this.#link = link;
    $("target-go").onclick = () => goTo(this.#shown.key);
    $("target-dig").onclick = () => digs.record(this.#shown);
    $("target-undo").onclick = () => digs.undo(this.#shown);
    $("target-back").onclick = () => select(null);
    $("dig-rows").onclick = (event) => select(event.target.closest("tr").dataset.key);
  }

  show(selected) {
    const target = state.targets.get(selected);
    $("dig-list").hidden = Boolean(target);
    $("target").hidden = !target;
    if (!target) showList();
    else if (target !== this.#shown) this.#showOne(target);
    this.#shown = target;
  }

  #showOne(target) {
    const plusMinus = (metres) => (metres == null ? "" : ` ± ${fixed(Math.max(metres, 0.01), 2)}`);
    const { dig } = target;
    $("target-dig").hidden = !state.site || Boolean(dig);
    $("target-undo").hidden = !dig;
    $("target-text").className = standing(target);
    const facts = [
      dig && `${outcome(target)}.`,
      dig?.note && `Note: ${dig.note}`,
      described(target),
      standing(target) === "unresolved" && "No fit explains it, or no line has come near it. Drive over it again, or dig it.",
      target.depth == null ? "Depth unknown" : `Depth ${fixed(target.depth, 2)}${plusMinus(target.depth_uncertainty_m)} m`,
      `E\u00a0${fixed(target.easting, 2)}\u00a0m, N\u00a0${fixed(target.northing, 2)}\u00a0m`,
      `Misfit ${digits(target.misfit, 2)}${target.passes ? `, ${target.passes} pass${target.passes > 1 ? "es" : ""}` : ""}`,
      remarks(target),
    ];
    setChildren($("target-text"), [String(target.id), ...facts.filter(Boolean)], (text, place) => element(place ? "p" : "h2", "", text));
    const hasCurves = target.curves && !dig; // What was dug needs the room.
    if (!hasCurves || target.key !== this.#shown?.key) $("curves").hidden = true;
    if (hasCurves) this.#link.curves(target.key).then((fit) => fit && target === this.#shown && this.#showCurves(fit));
  }

  #showCurves(fit) {
    const curves = fit.polarizability.map((values) => values.map((m3) => (m3 > 0 ? 1e6 * m3 : null)));
    $("curves").hidden = false;
    this.#errors = fit.polarizability_uncertainty ?? [];
    this.#chart.show("curves", [fit.gates_s.map((seconds) => 1e3 * seconds), ...curves], () => ({
      scales: { x: LOG, y: LOG },
      axes: [axis("Time (ms)", { log: true }), axis("Polarizability (cm³)", { scale: "y", log: true })],
      series: [{}, ...CURVES.map(([, colour, dash]) => line(colour, { dash, width: 3, points: { show: true, size: 5, fill: colour } }))],
      hooks: { draw: [(plot) => drawErrors(plot, this.#errors), nameCurves] },
    }));
  }
}

/** One standard deviation each way. */
function drawErrors(plot, errors) {
  const { ctx, bbox } = plot;
  const height = (cm3) => (cm3 > 0 ? Math.min(Math.max(plot.valToPos(cm3, "y", true), bbox.top), bbox.top + bbox.height) : bbox.top + bbox.height);
  ctx.save();
  errors.forEach((curve, index) =>
    curve.forEach((m3, gate) => {
      const value = plot.data[index + 1][gate];
      if (value == null || m3 == null) return;
      const [top, bottom] = [height(value + 1e6 * m3), height(value - 1e6 * m3)];
      ctx.fillStyle = `${CURVES[index][1]}88`;
      ctx.fillRect(plot.valToPos(plot.data[0][gate], "x", true) + (2 * index - 3) * devicePixelRatio, top, 2 * devicePixelRatio, bottom - top);
    }),
  );
  ctx.restore();
}

/** At their left ends, where they are strongest, and kept apart. */
function nameCurves(plot) {
  let lowest = -Infinity;
  CURVES.forEach(([name, colour], index) => {
    const value = plot.data[index + 1]?.[0];
    if (value == null) return;
    lowest = Math.max(plot.valToPos(value, "y", true), lowest + 15 * devicePixelRatio);
    write(plot, name, plot.valToPos(plot.data[0][0], "x", true) - 6 * devicePixelRatio, lowest, "right", colour);
  });
}

const described = (target) => [kind(target), target.match && `like ${target.match.name}${target.match.source === "modelled" ? " (modelled)" : ""}`].filter(Boolean).join(", ");

function kind(target) {
  if (isUnresolved(target)) return "unresolved anomaly";
  const metal = { true: "ferrous", false: "non-ferrous" }[target.ferrous];
  if (target.shape || metal) return [metal, target.shape].filter(Boolean).join(" ");
  if (target.size_m) return `about ${digits(1e3 * target.size_m, 2)} mm`;
  return target.moment ? `${digits(Math.hypot(...target.moment), 2)} A·m²` : "unknown";
}

const outcome = (target) => `Dug: ${target.dig.kind}${target.dig.depth == null ? "" : ` at ${fixed(target.dig.depth, 2)} m`}; ${AFTER_DIG[standing(target)]}`;

function remarks(target) {
  const flags = target.flags.filter((flag) => !["repeated", "unresolved", "dug"].includes(flag)).map((flag) => flag.replaceAll("_", " "));
  const onStrip = state.site?.strip?.some(([east, north, radius]) => Math.hypot(target.easting - east, target.northing - north) <= radius);
  if (onStrip) flags.unshift("verification strip: leave it in the ground");
  return [...(state.site || target.run === state.run ? [] : ["earlier run"]), ...flags].join(", ");
}

/** The server gives each target the key by which the exports sort it. */
function byOrder({ order: a }, { order: b }) {
  for (let part = 0; part < a.length; part++) if (a[part] !== b[part]) return a[part] - b[part];
  return 0;
}

/** Without sorting all of a site's thousands. */
function firstInOrder(targets, count) {
  let [first, last] = [[], null];
  for (const target of targets) {
    if (last && byOrder(target, last) >= 0) continue;
    if (first.push(target) === 2 * count) last = (first = first.sort(byOrder).slice(0, count)).at(-1);
  }
  return first.sort(byOrder).slice(0, count);
}

function showList() {
  const rows = firstInOrder(state.targets.values(), MOST_ROWS).map((target) => [
    ...[target.key, standing(target), String(target.id), described(target), fixed(target.depth, 2), digits(target.misfit, 2)],
    target.dig ? outcome(target) : remarks(target),
  ]);
  // A row stays with its target, so that a tap cannot choose another one when the order changes.
  const kept = new Map([...$("dig-rows").children].map((row) => [row.dataset.key, row]));
  const listed = new Set(rows.map(([key]) => key));
  for (const [key, row] of kept) if (!listed.has(key)) row.remove();
  rows.forEach(([key, className, ...cells], index) => {
    const row = kept.get(key) ?? element("tr", "", ...cells.map(() => element("td", "")));
    if (row.className !== className) Object.assign(row, { className }).dataset.key = key;
    cells.forEach((text, column) => setText(row.children[column], text));
    if ($("dig-rows").children[index] !== row) $("dig-rows").insertBefore(row, $("dig-rows").children[index] ?? null);
  });
  const counts = { unresolved: 0, remains: 0 };
  for (const target of state.targets.values()) if (standing(target) in counts) counts[standing(target)]++;
  const { unresolved, remains } = counts;
  const warnings = [remains && `${remains} dug, but still there.`, unresolved && `${unresolved} unresolved: drive over ${unresolved > 1 ? "them" : "it"} again, or dig.`];
  setText($("dig-unresolved"), warnings.filter(Boolean).join(" "));
  const more = state.targets.size - rows.length;
  setText($("dig-note"), more ? `${more} more are on the map.` : rows.length ? "" : "No targets yet.");
}
