// The map: what it looks at, and how fingers move it.

import { $, digits, element, fixed, setChildren, setText } from "./dom.js";
import { coverageText } from "./gaps.js";
import { Ground } from "./ground.js";
import { cleared, drawAxes, drawMarks, drawWay, MARGIN } from "./marks.js";
import { DECADES, floorOf, Path, SHADES } from "./path.js";
import { onMap, state } from "./state.js";

const SMALLEST_SITE_M = 8;
const FOLLOWED_M = 14;
const SCALES = [0.005, 4000]; // Pixels to a metre.
const SMALLEST_ELLIPSE_PX = 22;
const TAP_PX = 10;
const FINGER_PX = 30;
const SETTLE_MS = 120;
const MARKS_SHARE = 0.2; // Of the time, at most, goes to drawing targets again because some have changed.
const NO_TILES = new Map();

/** Between metres and pixels. It is never changed, only replaced. */
class View {
  constructor(width, height, east, north, scale) {
    Object.assign(this, { width, height, centre: [east, north], scale: Math.min(Math.max(scale, SCALES[0]), SCALES[1]) });
    this.middle = [(width + MARGIN.left) / 2, (height - MARGIN.bottom) / 2];
    this.room = [Math.max(width - MARGIN.left, 1), Math.max(height - MARGIN.bottom, 1)];
  }
  x(east) { return this.middle[0] + (east - this.centre[0]) * this.scale; }
  y(north) { return this.middle[1] - (north - this.centre[1]) * this.scale; }
  east(x) { return this.centre[0] + (x - this.middle[0]) / this.scale; }
  north(y) { return this.centre[1] - (y - this.middle[1]) / this.scale; }
  at(east, north, scale = this.scale) { return new View(this.width, this.height, east, north, scale); }
  /** Whether a place lies in this share of the view, about its middle. */
  holds(place, share) { return place.every((metres, axis) => 2 * Math.abs(metres - this.centre[axis]) * this.scale <= share * this.room[axis]); }
}

export class SurveyMap {
  selected = null;
  #ground = new Ground($("map-covered"), $("map-gaps"));
  #path = new Path($("map-path"));
  #view = new View(1, 1, 0, 0, 30);
  #mode = "all";
  #refit = true;
  #layer = null;
  #edition;
  #drawnView = null;
  #marksDue = true;
  #marksAt = -Infinity;
  #marksMs = 0;
  #tiles;
  #frontKey;
  #movedAt = -Infinity;
  #floorCount = 0;
  #cart = null;
  #heading = 0;
  #fingers = new Map();
  #travelPx = 0;
  #redraw;
  #depths;

  constructor(redraw, onTap, depths) {
    [this.#redraw, this.#depths] = [redraw, depths];
    const box = $("map");
    new ResizeObserver(() => {
      this.#view = new View(box.clientWidth, box.clientHeight, ...this.#view.centre, this.#view.scale);
      this.#setMode(this.#mode);
    }).observe(box);
    $("map-all").onclick = () => this.#setMode("all");
    $("map-follow").onclick = () => {
      const scale = Math.min(...this.#view.room) / (FOLLOWED_M * (this.#layer?.about.swath_m ?? 0.2));
      if (this.#mode === "all" || this.#view.scale < scale) this.#view = this.#view.at(...this.#view.centre, scale);
      this.#setMode("follow");
    };
    $("map-in").onclick = () => this.#zoom(1.6);
    $("map-out").onclick = () => this.#zoom(1 / 1.6);
    box.addEventListener("wheel", (event) => (event.preventDefault(), this.#move(spot(event), spot(event), 0.998 ** event.deltaY)), { passive: false });
    box.onpointerdown = (event) => {
      box.setPointerCapture(event.pointerId);
      this.#travelPx = this.#fingers.size ? Infinity : 0;
      this.#fingers.set(event.pointerId, spot(event));
    };
    box.onpointermove = (event) => this.#fingers.has(event.pointerId) && this.#drag(event);
    box.onpointercancel = (event) => this.#fingers.delete(event.pointerId);
    box.onpointerup = (event) => {
      if (this.#fingers.delete(event.pointerId) && this.#travelPx < TAP_PX) onTap(this.#targetAt(...spot(event)));
    };
  }

  /** Brings a target into view. */
  reveal({ x, y }) {
    if (this.#view.holds([x, y], 0.95)) return;
    this.#view = this.#view.at(x, y);
    this.#setMode("free");
  }

  /** `way` is what the steering bar follows. */
  show(layer, name, way, changed) {
    const ground = state.site ? "" : name;
    const tiles = state.tiles.get(ground) ?? NO_TILES;
    if (layer !== this.#layer || layer?.edition !== this.#edition || tiles !== this.#tiles || changed.has("whole")) {
      if (Boolean(layer?.about.station) !== Boolean(this.#layer?.about.station) && this.#mode === "free") this.#setMode("all");
      [this.#layer, this.#edition, this.#tiles, this.#drawnView, this.#floorCount, this.#refit] = [layer, layer?.edition, tiles, null, 0, true];
    }
    this.#aim(layer);
    if (changed.has("selection")) this.#marksAt = -Infinity;
    this.#marksDue ||= ["targets", "selection", "plan", "done"].some((what) => changed.has(what));
    this.#showPicture(layer);
    this.#showFront(layer, way);
    this.#showCart(layer);
    const summary = this.#depths.show(this.#drawnView) || (state.gaps[ground] ? coverageText(state.gaps[ground]) : "");
    if (!layer?.about.station) setText($("map-summary"), summary);
  }

  #aim(layer) {
    const [view, bounds] = [this.#view, !layer?.about.station && state.site?.bounds];
    const corners = [
      ...(layer?.count ? [layer.bounds.slice(0, 2), layer.bounds.slice(2), ...(layer.stations ?? [])] : []),
      ...(bounds ? [bounds.slice(0, 2), bounds.slice(2)].map(onMap) : state.site && this.#refit ? tileCorners(this.#tiles) : []),
    ];
    if (!corners.length) return;
    const [west, south, east, north] = [Math.min, Math.max].flatMap((most) => [0, 1].map((axis) => most(...corners.map((corner) => corner[axis]))));
    if (this.#mode === "follow" && layer?.cart && (this.#refit || !view.holds(layer.cart, 0.7))) this.#view = view.at(...layer.cart);
    if (this.#mode === "all" && (this.#refit || !view.holds([west, south], 0.95) || !view.holds([east, north], 0.95))) {
      const scales = [east - west, north - south].map((metres, axis) => view.room[axis] / Math.max(1.2 * metres, layer?.about.station ? 1 : SMALLEST_SITE_M));
      this.#view = view.at((west + east) / 2, (south + north) / 2, Math.min(...scales));
    }
    this.#refit = false;
  }

  /** The ground, the path and the marks. While a finger moves the map, their picture is moved and not drawn again. */
  #showPicture(layer) {
    const [view, drawn, { style }] = [this.#view, this.#drawnView, $("map-picture")];
    if (drawn && view !== drawn && performance.now() - this.#movedAt < SETTLE_MS) {
      style.transform = `translate(${view.x(drawn.east(0))}px, ${view.y(drawn.north(0))}px) scale(${view.scale / drawn.scale})`;
      return this.#redraw();
    }
    const floor = this.#path.floor;
    if (layer?.count > 1.5 * this.#floorCount) [this.#path.floor, this.#floorCount] = [floorOf(layer), layer.count];
    if (view !== drawn) {
      style.transform = "";
      this.#ground.restart(view.width, view.height);
      [this.#drawnView, this.#marksDue, this.#marksAt] = [view, true, -Infinity];
    }
    if (view !== drawn || floor !== this.#path.floor) {
      this.#path.restart(view.width, view.height);
      showLegend(layer, this.#path.floor);
    }
    // One of the three a frame, so that no frame is long.
    if (this.#showMarks(layer) || this.#ground.extend(this.#tiles, view) || (layer && this.#path.extend(layer, view)) || this.#marksDue) this.#redraw();
  }

  /** Returns whether they were drawn. */
  #showMarks(layer) {
    const startMs = performance.now();
    if (!this.#marksDue || startMs - this.#marksAt < this.#marksMs / MARKS_SHARE) return false;
    const marks = { station: layer?.about.station, stations: layer?.stations ?? [], selected: state.targets.get(this.selected) };
    drawMarks(cleared($("map-marks"), this.#view), this.#view, marks);
    [this.#marksDue, this.#marksAt, this.#marksMs] = [false, startMs, performance.now() - startMs];
    return true;
  }

  #showFront(layer, way) {
    const station = layer?.about.station;
    const titles = station ? ["x from the station (m)", "y from the station (m)"] : ["Easting", "Northing"].map((name, axis) => `${name}${offset(state.origin?.[axis])} (m)`);
    const key = JSON.stringify([this.#view, titles, way.line, way.to, way.to && way.from]);
    if (key === this.#frontKey) return;
    this.#frontKey = key;
    const ctx = cleared($("map-front"), this.#view);
    if (!station) drawWay(ctx, this.#view, way);
    drawAxes(ctx, this.#view, titles);
  }

  #showCart(layer) {
    const [view, cart, ellipse] = [this.#view, layer?.cart, layer?.ellipse];
    const seen = Boolean(cart) && view.holds(cart, 1);
    $("cart").hidden = !seen;
    $("ellipse").hidden = !seen || !ellipse;
    if (!seen) return;
    const [east, north] = cart.map((metres, axis) => metres - (this.#cart ?? cart)[axis]);
    if (!this.#cart || Math.hypot(east, north) > 0.15) [this.#cart, this.#heading] = [cart, Math.atan2(east, north)];
    const place = `translate(${view.x(cart[0])}px, ${view.y(cart[1])}px)`;
    // At a station the marker is small, so that it does not hide the ellipse.
    $("cart").style.transform = `${place} rotate(${(!layer.about.station && state.sensor?.heading_rad) || this.#heading}rad) scale(${ellipse ? 0.5 : 1})`;
    if (!ellipse) return;
    // An error of millimetres is drawn larger than life, so that its shape can be seen.
    const times = 10 ** Math.max(0, Math.ceil(Math.log10(SMALLEST_ELLIPSE_PX / Math.max(2 * ellipse.long_m * view.scale, 1e-3))));
    setText($("legend-ellipse"), `95% ellipse${times > 1 ? `, drawn ×${times}` : ""}`);
    const [width, height] = [ellipse.long_m, ellipse.short_m].map((metres) => `${Math.min(2 * times * metres * view.scale, 8000)}px`);
    Object.assign($("ellipse").style, { width, height, transform: `${place} translate(-50%, -50%) rotate(${-ellipse.angle}rad)` });
    setText($("map-summary"), `x ${fixed(cart[0], 2)}, y ${fixed(cart[1], 2)} m`);
  }

  #setMode(mode) {
    [this.#mode, this.#refit] = [mode, true];
    $("map-all").ariaPressed = mode === "all";
    $("map-follow").ariaPressed = mode === "follow";
    this.#redraw();
  }

  #zoom(times) {
    this.#view = this.#view.at(...this.#view.centre, this.#view.scale * times);
    this.#setMode(this.#mode === "follow" ? "follow" : "free");
  }

  /** The ground that was at one spot on the screen goes to another. */
  #move(from, to, times) {
    const place = [this.#view.east(from[0]), this.#view.north(from[1])];
    const zoomed = this.#view.at(...place, this.#view.scale * times);
    this.#view = zoomed.at(2 * place[0] - zoomed.east(to[0]), 2 * place[1] - zoomed.north(to[1]));
    this.#movedAt = performance.now();
    this.#setMode("free");
  }

  #drag(event) {
    const [from, to] = [this.#fingers.get(event.pointerId), spot(event)];
    this.#travelPx = Math.max(this.#travelPx, apart(from, to));
    if (this.#travelPx < TAP_PX) return;
    this.#fingers.set(event.pointerId, to);
    const other = [...this.#fingers].find(([id]) => id !== event.pointerId)?.[1];
    if (!other) return this.#move(from, to, 1);
    const between = (finger) => finger.map((px, axis) => (px + other[axis]) / 2);
    this.#move(between(from), between(to), Math.max(apart(to, other), 1) / Math.max(apart(from, other), 1));
  }

  #targetAt(x, y) {
    const [east, north] = [this.#view.east(x), this.#view.north(y)];
    let [nearest, leastM] = [null, FINGER_PX / this.#view.scale];
    for (const target of this.#layer?.about.station ? [] : state.targets.values()) {
      const awayM = Math.hypot(target.x - east, target.y - north);
      if (awayM < leastM) [nearest, leastM] = [target.key, awayM];
    }
    return nearest;
  }
}

const tileCorners = (tiles) => [...tiles.values()].flatMap(({ corner }) => [corner, corner.map((metres) => metres + state.tileM)].map(onMap));

const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

const offset = (metres) => (metres ? ` ${metres > 0 ? "−" : "+"} ${Math.abs(metres).toLocaleString("en").replaceAll(",", " ")}` : "");

function spot(event) {
  const box = $("map").getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}

function showLegend(layer, floor) {
  $("legend").hidden = !layer;
  if (!layer) return;
  $("legend").classList.toggle("on-site", Boolean(state.site));
  $("legend").classList.toggle("at-station", layer.about.station);
  const parts = [digits(floor), null, `${digits(floor * 10 ** DECADES)} ${layer.about.unit}`];
  setChildren($("legend-signal"), parts, (text) => {
    const part = text ?? element("i", "key signal");
    if (!text) part.style.background = `linear-gradient(90deg, ${SHADES})`;
    return part;
  });
  $("legend-signal").title = layer.about.label;
}
