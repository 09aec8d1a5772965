// The dig list, and one target's details.

import { axis, Chart, line, LOG, write } from "./chart.js";
import { $, BLUE, digits, element, fixed, INK, RUST, setChildren, setText } from "./dom.js";
import { isUnresolved, state } from "./state.js";

const MOST_ROWS = 200;
const CURVES = [
  ["1st", BLUE, []],
  ["2nd", RUST, [9, 5]],
  ["3rd", INK, [2, 4]],
];

export class Targets {
  #chart = new Chart($("curves"));
  #errors = [];

  constructor(select) {
    $("target-back").onclick = () => select(null);
    $("dig-rows").onclick = (event) => select(event.target.closest("tr").dataset.key);
  }

  show(selected) {
    const target = state.targets.get(selected);
    $("dig-list").hidden = Boolean(target);
    $("target").hidden = !target;
    if (target) this.#showOne(target);
    else showList();
  }

  #showOne(target) {
    const plusMinus = (metres) => (metres == null ? "" : ` ± ${fixed(Math.max(metres, 0.01), 2)}`);
    const facts = [
      described(target),
      isUnresolved(target) && "No fit explains it, or no line has come near it. Drive over it again, or dig it.",
      target.depth == null ? "Depth unknown" : `Depth ${fixed(target.depth, 2)}${plusMinus(target.depth_uncertainty_m)} m`,
      `E ${fixed(target.easting, 2)} m`,
      `N ${fixed(target.northing, 2)} m`,
      `Misfit ${digits(target.misfit, 2)}${target.passes ? `, ${target.passes} pass${target.passes > 1 ? "es" : ""}` : ""}`,
      remarks(target),
    ];
    setChildren($("target-text"), [String(target.id), ...facts.filter(Boolean)], (text, place) => element(place ? "p" : "h2", "", text));
    const curves = target.gates_s && target.polarizability?.map((values) => values.map((m3) => (m3 > 0 ? 1e6 * m3 : null)));
    $("curves").hidden = !curves;
    if (!curves) return;
    this.#errors = target.polarizability_uncertainty ?? [];
    this.#chart.show("curves", [target.gates_s.map((seconds) => 1e3 * seconds), ...curves], () => ({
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

function remarks(target) {
  const flags = target.flags.filter((flag) => !["repeated", "unresolved"].includes(flag)).map((flag) => flag.replaceAll("_", " "));
  return [...(target.run === state.run ? [] : ["earlier run"]), ...flags].join(", ");
}

/** The server gives each target the key by which the exports sort it. */
const byOrder = ([, a], [, b]) => a.order.map((part, index) => part - b.order[index]).find(Boolean) ?? 0;

function showList() {
  const ranked = [...state.targets].sort(byOrder);
  const rows = ranked.slice(0, MOST_ROWS).map(([key, target]) => [key, String(target.id), described(target), fixed(target.depth, 2), digits(target.misfit, 2), remarks(target)]);
  setChildren($("dig-rows"), rows, ([key, ...cells]) => {
    const row = element("tr", isUnresolved(state.targets.get(key)) ? "unresolved" : "", ...cells.map((text) => element("td", "", text)));
    row.dataset.key = key;
    return row;
  });
  const unresolved = ranked.filter(([, target]) => isUnresolved(target)).length;
  setText($("dig-unresolved"), unresolved ? `${unresolved} unresolved: drive over ${unresolved > 1 ? "them" : "it"} again, or dig.` : "");
  const more = ranked.length - rows.length;
  setText($("dig-note"), more ? `${more} more are on the map.` : ranked.length ? "" : "No targets yet.");
}
