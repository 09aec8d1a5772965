// The strip chart, the waveform and the noise spectrum.

import { axis, Chart, line, LOG, write } from "./chart.js";
import { $, BLUE, digits, element, floats, INK, RUST, setChildren, setOptions, setText } from "./dom.js";

const ALL = "All sensors";
const BREAK_S = 1;
const USUAL = ["ZZM", "c0z"];

export class Strip {
  #chart = new Chart($("strip"));

  /** The channel that the operator chose here is also that of the waveform. */
  get choice() {
    return $("trace").value;
  }

  show(layer) {
    const series = layer?.about.series ?? [];
    const twin = Boolean(layer?.about.twin);
    const array = series.length > 1 && !twin;
    const names = array ? [ALL, ...series] : [...new Set([...(layer?.strips.keys() ?? []), ...(layer?.waves.keys() ?? [])])].filter(Boolean).sort();
    // The first reading may lack the usual channel, so only the operator's own choice is kept.
    const usual = names.find((name) => USUAL.includes(name));
    if (usual && !$("trace").dataset.chosen && $("trace").value !== usual) $("trace").value = "";
    const choice = setOptions($("trace"), names, usual);
    $("trace").hidden = names.length < 2;
    const rows = layer?.strips.get(choice) ?? layer?.strips.get("");
    if (!rows?.length) {
      setText($("strip-now"), "");
      return this.#chart.clear("No readings yet");
    }
    const latest = rows.at(-1).slice(1);
    const chosen = series.indexOf(choice);
    const now = array && chosen < 0 ? largest(latest) : latest[Math.max(chosen, 0)];
    const { label, unit } = layer.about;
    setChildren($("strip-title"), twin ? series : [label], (name, index) => element("span", twin ? ["solid", "dashed"][index] : "", name));
    setText($("strip-now"), `${digits(now)} ${unit}`);
    this.#chart.show(JSON.stringify([series, unit, array && choice]), columns(rows, layer.now), () => ({
      scales: { x: { time: false, range: () => [-layer.about.strip_s, 0] } },
      axes: [
        axis("Time before the latest reading (s)"),
        axis(twin ? `Diff. (${unit})` : unit, { scale: "y", colour: twin ? BLUE : INK }),
        ...(twin ? [axis(`Sum (${unit})`, { scale: "right", side: 1, colour: RUST, grid: { show: false } })] : []),
      ],
      series: [
        {},
        ...series.map((_, index) => {
          if (twin) return index ? line(RUST, { scale: "right", dash: [6, 4], width: 2 }) : line(BLUE, { width: 3 });
          if (!array) return line(BLUE, { width: 2 });
          return index === chosen ? line(BLUE, { width: 3 }) : line(chosen < 0 ? BLUE : "#8793a0", { width: 1 });
        }),
      ],
    }));
  }
}

const largest = (values) => values.reduce((best, value) => (value !== null && Math.abs(value) >= Math.abs(best ?? 0) ? value : best), null);

/** The line breaks where readings are missing. */
function columns(rows, now) {
  const data = rows[0].map(() => []);
  let before = Infinity;
  for (const row of rows) {
    if (row[0] - before > BREAK_S) data.forEach((column, index) => column.push(index ? null : before + BREAK_S / 2 - now));
    data[0].push(row[0] - now);
    for (let index = 1; index < data.length; index++) data[index].push(row[index]);
    before = row[0];
  }
  return data;
}

export class Waveform {
  #chart = new Chart($("waveform"));
  #shown;

  show(layer, name) {
    const wave = layer?.waves.get(name);
    if (!wave) return this.#chart.clear("No waveform yet");
    if (wave === this.#shown) return;
    this.#shown = wave;
    const mv = Array.from(floats(wave.mv), (value) => (Number.isNaN(value) ? null : value));
    const decay = Boolean(wave.times_ms);
    const ms = decay ? Array.from(floats(wave.times_ms)) : mv.map((_, index) => index * wave.step_ms);
    this.#chart.show(JSON.stringify([name, decay, wave.picks_ms, wave.gates_ms]), [ms, mv], () => ({
      scales: { x: decay ? { ...LOG, range: (_, low, high) => [low, high] } : { time: false } },
      axes: [axis(`Time after the ${decay ? "pulse" : "current's corner"} (ms)`, { log: decay }), axis(`${name} (mV)`, { scale: "y" })],
      series: [{}, line(BLUE, { width: 2 })],
      hooks: { drawClear: [(plot) => shadeGates(plot, wave.gates_ms ?? [])], draw: [(plot) => drawCursors(plot, wave.picks_ms ?? {})] },
    }));
  }
}

function shadeGates(plot, gates) {
  plot.ctx.save();
  plot.ctx.fillStyle = "#eef1f4";
  for (const gate of gates) {
    const [left, right] = gate.map((ms) => plot.valToPos(ms, "x", true));
    plot.ctx.fillRect(left, plot.bbox.top, right - left, plot.bbox.height);
  }
  plot.ctx.restore();
}

function drawCursors(plot, picks) {
  const { ctx, bbox } = plot;
  for (const [name, ms] of Object.entries(picks)) {
    const x = plot.valToPos(ms, "x", true);
    ctx.save();
    ctx.fillStyle = RUST;
    ctx.fillRect(x - devicePixelRatio, bbox.top, 2 * devicePixelRatio, bbox.height);
    ctx.restore();
    const side = x < bbox.left + bbox.width / 2 ? 1 : -1;
    write(plot, `${name} pick`, x + side * 6 * devicePixelRatio, bbox.top + bbox.height / 2, side > 0 ? "left" : "right", RUST);
  }
}

export class Noise {
  #chart = new Chart($("noise"));

  wait() {
    this.#chart.clear("Waiting for samples");
  }

  show(name, { hz, density, unit }, transmitting) {
    const raw = unit.startsWith("µV");
    const title = `Frequency (Hz)${raw && transmitting ? ", transmitter on" : ""}`;
    this.#chart.show(JSON.stringify([name, unit, title]), [hz, density.map((value) => (value > 0 ? value : null))], () => ({
      scales: { x: { ...LOG, range: (_, low, high) => [low, high] }, y: LOG },
      axes: [axis(title, { log: true }), axis(unit, { scale: "y", log: true })],
      series: [{}, line(BLUE, { width: 1.5 })],
    }));
  }
}
