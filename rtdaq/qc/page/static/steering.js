// The steering bar: how far off its line the sensor is, or the way to the target or gap that was chosen.

import { ask, numberIn } from "./dialogs.js";
import { $, element, fixed, setText } from "./dom.js";
import { state } from "./state.js";

const LIGHTS = 5; // To each side. The last is lit half a spacing off the line.
const OLD_MS = 2500;
const THERE_M = 0.15;

export class Steering {
  #goal = null; // The `key` of a target, or the `place` of a gap.
  #controls;
  #redraw;
  #lights = Array.from({ length: 2 * LIGHTS + 1 }, () => element("i", ""));

  constructor(controls, digs, redraw) {
    [this.#controls, this.#redraw] = [controls, redraw];
    $("lights").append(...this.#lights);
    $("plan").onclick = () => this.#plan();
    $("goal-stop").onclick = () => this.goTo(null);
    $("goal-dig").onclick = () => digs.record(this.#target);
  }

  goTo(goal) {
    this.#goal = goal;
    this.#redraw("goal");
  }

  /** For the map: the line that is being steered along, and where the sensor is to go. */
  get way() {
    const [steer, from] = [this.#sensor?.steer, this.#sensor?.place];
    return this.#goalPlace ? { from, to: this.#goalPlace } : { line: steer && state.plan?.lines[steer.line - 1], from, to: steer?.approach };
  }

  get #target() {
    return state.targets.get(this.#goal?.key);
  }

  get #goalPlace() {
    return this.#target ? [this.#target.easting, this.#target.northing] : this.#goal?.place;
  }

  /** A place that is not current must not be steered by. */
  get #sensor() {
    return !document.body.classList.contains("stale") && performance.now() - state.sensorAt < OLD_MS ? state.sensor : null;
  }

  show() {
    const [goal, sensor, { plan, site }] = [this.#goalPlace, this.#sensor, state];
    const steer = plan && sensor?.steer;
    const name = goal ? (this.#target?.id ?? "Gap") : steer && `Planned line ${steer.line} of ${plan.lines.length}`;
    let shown;
    if (!goal && !plan) shown = { main: "No plan", more: site?.trouble ?? "Tap Plan to lay out the lines" };
    else if (!sensor) shown = { main: "No position", more: name ?? "" };
    else if (goal || steer?.approach) shown = toward(sensor, goal ?? steer.approach, name);
    else if (steer) shown = along(steer, plan.spacing_m, name);
    else shown = { main: "Plan driven", more: state.gaps[""]?.count ? "Gaps are left: tap Plan to fill them" : "No gaps are left" };
    const { from, to } = this.way;
    const barred = Boolean(from && to) && !shown.there && crosses(from, to, site?.keep_outs ?? []);
    if (barred) shown.more = `${name}: go around the keep-out`;
    $("steering").classList.toggle("barred", barred);
    const hidden = { steering: !goal && !site, plan: goal, "goal-stop": !goal, "goal-dig": !site || !this.#target || this.#target.dig, lights: shown.lit == null, arrow: shown.turn == null };
    for (const [id, hide] of Object.entries(hidden)) if ($(id).hidden !== Boolean(hide)) $(id).hidden = Boolean(hide);
    setText($("steer-main"), shown.main);
    setText($("steer-more"), shown.more);
    $("steering").classList.toggle("there", Boolean(shown.there));
    $("arrow").style.rotate = `${shown.turn ?? 0}rad`;
    this.#lights.forEach((light, index) => {
      const step = index - LIGHTS;
      const lit = shown.lit ? step / shown.lit > 0 && step / shown.lit <= 1 : step === 0;
      const className = !lit ? "" : step === 0 ? "on" : Math.abs(shown.lit) > 3 ? "far" : "near";
      if (light.className !== className) light.className = className;
    });
  }

  async #plan() {
    const { plan, site } = state;
    const swath = [...state.layers.values()].find((layer) => layer.about.swath_m)?.about.swath_m;
    $("plan-heading").value = +(plan?.heading_deg ?? site.heading_deg ?? 0).toFixed(1);
    $("plan-spacing").value = plan?.spacing_m ?? (swath ? +(0.8 * swath).toFixed(2) : "");
    $("plan-all").disabled = !site.outline;
    const choice = await ask($("plan-dialog"));
    if (choice) await this.#controls.send("plan", { heading_deg: numberIn($("plan-heading")), spacing_m: numberIn($("plan-spacing")), fill: choice === "fill" });
  }
}

/** Whether the straight way from a to b meets a side of any ring. */
function crosses(a, b, rings) {
  const isLeft = (from, to, point) => (to[0] - from[0]) * (point[1] - from[1]) > (to[1] - from[1]) * (point[0] - from[0]);
  const meets = (c, d) => isLeft(a, b, c) !== isLeft(a, b, d) && isLeft(c, d, a) !== isLeft(c, d, b);
  return rings.some((ring) => ring.some((corner, index) => index && meets(ring[index - 1], corner)));
}

/** The lights and the arrow are on the side to steer to. */
function along({ right_m, to_go_m }, spacing, name) {
  const lit = Math.max(-LIGHTS, Math.min(LIGHTS, Math.trunc((2 * LIGHTS * right_m) / spacing)));
  const off = `${fixed(Math.abs(right_m), 2)} m`;
  return { main: lit > 0 ? `${off} ▶` : lit < 0 ? `◀ ${off}` : off, more: `${name}, ${fixed(to_go_m, 1)} m to go`, lit };
}

function toward({ place, heading_rad }, goal, name) {
  const [east, north] = [goal[0] - place[0], goal[1] - place[1]];
  const [range, bearing] = [Math.hypot(east, north), Math.atan2(east, north)];
  const main = `${fixed(range, range < 10 ? 2 : 1)} m`;
  if (range < THERE_M) return { main, more: `${name} is under the sensor`, there: true };
  const degrees = `${String(Math.round((bearing * 180) / Math.PI + 360) % 360).padStart(3, "0")}°`;
  if (heading_rad == null) return { main: `${main} at ${degrees}`, more: name };
  const turn = bearing - heading_rad;
  const side = (metres, less, more) => `${fixed(Math.abs(metres), 1)} m ${metres < 0 ? less : more}`;
  return { main: `${main} at ${degrees}`, more: `${name}: ${side(range * Math.cos(turn), "behind", "ahead")}, ${side(range * Math.sin(turn), "left", "right")}`, turn };
}
