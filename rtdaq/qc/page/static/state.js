// What the server has told the page so far.

import { floats } from "./dom.js";

const MOST_EVENTS = 200;

export const state = {
  ...{ run: null, origin: null, health: null, layers: new Map(), targets: new Map(), events: [], trouble: "" },
  ...{ site: null, depth: null, tileM: 0, tiles: new Map(), gaps: {}, plan: null, done: new Set(), sensor: null, sensorAt: -Infinity },
};

export const isUnresolved = (target) => target.flags.includes("unresolved");

/** Before a dig: open or unresolved. After it: dug, until a pass shows that the anomaly is gone or remains. */
export const standing = (target) => (target.dig ? (target.anomaly ?? "dug") : isUnresolved(target) ? "unresolved" : "open");

/** From an easting and a northing. */
export const onMap = ([easting, northing]) => [easting - (state.origin?.[0] ?? 0), northing - (state.origin?.[1] ?? 0)];

class Layer {
  strips = new Map();
  waves = new Map();
  points = new Float32Array(4096); // Rows of x, y, signal and sensor; a negative sensor starts a new stretch.
  count = 0;
  edition = 0; // Counts the times that the points were replaced, not just added to.
  bounds = [Infinity, Infinity, -Infinity, -Infinity];
  now = 0;
  cart = null;
  ellipse = null;
  stations = null;

  take(news) {
    for (const [key, value] of Object.entries(news)) {
      if (key.startsWith("wave ")) this.waves.set(key.slice(5), value);
      else if (["about", "cart", "ellipse", "stations"].includes(key)) this[key] = value;
    }
    for (const [trace, rows] of Object.entries(news.strips ?? {})) this.#chart(trace, rows);
    if (news.points) this.#extend(news.first, floats(news.points));
  }

  #chart(trace, rows) {
    const kept = (this.strips.get(trace) ?? []).concat(rows);
    if (!kept.length) return;
    this.now = Math.max(this.now, kept.at(-1)[0]);
    this.strips.set(trace, kept.slice(Math.max(0, kept.findIndex((row) => row[0] >= this.now - this.about.strip_s))));
  }

  #extend(first, values) {
    if (first < this.count) this.edition++;
    const end = 4 * first + values.length;
    if (end > this.points.length) {
      const larger = new Float32Array(2 * end);
      larger.set(this.points);
      this.points = larger;
    }
    this.points.set(values, 4 * first);
    this.count = end / 4;
    let [west, south, east, north] = this.bounds;
    for (let i = 0; i < values.length; i += 4) {
      [west, east] = [Math.min(west, values[i]), Math.max(east, values[i])];
      [south, north] = [Math.min(south, values[i + 1]), Math.max(north, values[i + 1])];
    }
    this.bounds = [west, south, east, north];
  }
}

/** Adds to `changed` the names of the things that the frame changed. */
export function take(frame, changed) {
  state.trouble = frame.trouble;
  if (frame.whole) {
    Object.assign(state, { run: frame.run, origin: frame.origin, layers: new Map(), targets: new Map(), events: [] });
    Object.assign(state, { site: frame.site, tileM: frame.tile_m, tiles: new Map() });
  }
  for (const [name, tiles] of Object.entries(frame.tiles ?? {})) {
    if (!state.tiles.has(name)) state.tiles.set(name, new Map());
    for (const [key, tile] of Object.entries(tiles)) state.tiles.get(name).set(key, tile);
  }
  if (frame.gaps) state.gaps = frame.gaps;
  if ("depth" in frame) state.depth = frame.depth;
  if ("plan" in frame) state.plan = frame.plan;
  if (frame.done) state.done = new Set(frame.done);
  if ("sensor" in frame) Object.assign(state, { sensor: frame.sensor, sensorAt: performance.now() });
  if ("health" in frame) state.health = frame.health;
  for (const [name, news] of Object.entries(frame.layers ?? {})) {
    if (frame.whole) state.layers.set(name, new Layer());
    state.layers.get(name).take(news);
  }
  for (const [key, target] of Object.entries(frame.targets ?? {})) {
    if (target) state.targets.set(key, Object.assign(target, { key }));
    else state.targets.delete(key);
  }
  if (frame.events) state.events = state.events.concat(frame.events).slice(-MOST_EVENTS);
  for (const key of ["whole", "health", "layers", "targets", "events", "tiles", "gaps", "depth", "plan", "done", "sensor"]) if (key in frame) changed.add(key);
}
