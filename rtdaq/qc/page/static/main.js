// Puts the page together, and draws what has changed once in each of the browser's frames.

import { Noise, Strip, Waveform } from "./charts.js";
import { Controls } from "./controls.js";
import { DepthMap } from "./depth.js";
import { Digs } from "./digs.js";
import { $, element, setChildren, setOptions, setText, timeOfDay } from "./dom.js";
import { showGaps } from "./gaps.js";
import { Link } from "./link.js";
import { SurveyMap } from "./map.js";
import { onMap, state, take } from "./state.js";
import { Status } from "./status.js";
import { Steering } from "./steering.js";
import { Targets } from "./targets.js";

const TABS = ["strip-panel", "waveform", "noise", "targets", "gaps", "log"];
const UPRIGHT = matchMedia("(orientation: portrait), (max-width: 900px)");
const WATCH_MS = 100;

let changed = new Set();
let scheduled = false;
let chosenTab = null;
let watched = null;

const link = new Link((frame) => {
  if (frame.spectrum && String(frame.of) === String(watched)) showSpectrum(frame.spectrum);
  take(frame, changed);
  if (changed.has("health")) showStatus();
  if (changed.size) redraw();
});
const controls = new Controls(link);
const status = new Status(link, controls);
const [strip, waveform, noise] = [new Strip(), new Waveform(), new Noise()];
const map = new SurveyMap(redraw, (key) => key && select(key), new DepthMap(controls, redraw));
const digs = new Digs(controls);
const steering = new Steering(controls, digs, redraw);
const targets = new Targets(link, digs, select, (key) => steering.goTo({ key }));

for (const tab of TABS) $(`tab-${tab}`).onclick = () => ((chosenTab = tab), redraw("choice"));
for (const id of ["instrument", "trace", "input"]) $(id).onchange = () => (($(id).dataset.chosen = true), redraw("choice"));
UPRIGHT.onchange = () => redraw("choice");
// On a timer of its own, since the worst news is that no frame has come.
setInterval(showStatus, WATCH_MS);
redraw("whole");

function showStatus() {
  status.show();
  controls.show(status.live);
  steering.show();
}

function select(key) {
  map.selected = key;
  chosenTab = "targets";
  if (state.targets.has(key)) map.reveal(state.targets.get(key));
  redraw("selection");
}

function goToGap(place) {
  const [x, y] = onMap(place);
  map.reveal({ x, y });
  steering.goTo({ place });
}

function redraw(what) {
  if (what) changed.add(what);
  if (!scheduled) requestAnimationFrame(draw);
  scheduled = true;
}

function draw() {
  const news = changed;
  [changed, scheduled] = [new Set(), false];
  const names = [...new Set([...(state.health?.instruments ?? []), ...state.layers.keys()])];
  const name = setOptions($("instrument"), names);
  $("instrument").hidden = names.length < 2;
  const layer = state.layers.get(name);
  const fresh = (...kinds) => ["whole", "choice", ...kinds].some((kind) => news.has(kind));
  if (fresh()) news.add("targets");
  steering.show();
  map.show(layer, name, steering.way, news);
  setText($("tab-targets"), state.targets.size ? `Targets (${state.targets.size})` : "Targets");
  const surveys = !layer?.about.station;
  const tab = showTabs({ "strip-panel": layOut(), waveform: layer?.waves.size > 0, noise: true, targets: surveys, gaps: surveys, log: true });
  if (fresh("layers")) strip.show(layer);
  watchSpectrum(tab === "noise" ? [name, $("input").value] : null);
  if (tab === "waveform") waveform.show(layer, strip.choice);
  if (tab === "targets" && fresh("targets", "selection")) targets.show(map.selected);
  if (tab === "gaps" && fresh("gaps")) showGaps(state.gaps[state.site ? "" : name], goToGap);
  if (tab === "log" && fresh("events")) showLog();
}

/** Returns whether the strip chart is one of the tabs. Its channel is the waveform's too, so that choice goes with it. */
function layOut() {
  const tabbed = document.body.classList.toggle("tabbed", UPRIGHT.matches || Boolean(state.site));
  const bar = $(tabbed ? "detail-panel" : "strip-panel").firstElementChild;
  if ($("trace").parentElement !== bar) bar.append($("trace"));
  return tabbed;
}

/** Only those that the instrument has anything for. Returns the one that is open. */
function showTabs(offered) {
  const open = [chosenTab, "strip-panel", "waveform", "targets", "log"].find((tab) => offered[tab]);
  for (const tab of TABS) {
    if ($(`tab-${tab}`).hidden === offered[tab]) $(`tab-${tab}`).hidden = !offered[tab];
    const hidden = tab !== open && (tab !== "strip-panel" || offered[tab]);
    if ($(`tab-${tab}`).ariaSelected === String(tab === open) && $(tab).hidden === hidden) continue;
    $(`tab-${tab}`).ariaSelected = tab === open;
    $(tab).hidden = hidden;
    redraw("choice");
  }
  return open;
}

function watchSpectrum(input) {
  if (String(input) === String(watched)) return;
  noise.wait();
  if (!input) $("input").hidden = true;
  link.watchSpectrum((watched = input));
}

function showSpectrum(spectrum) {
  if (spectrum.hz) noise.show(watched[1], spectrum, state.health?.transmitter);
  if (!spectrum.choices?.length) return;
  $("input").hidden = false;
  if (setOptions($("input"), spectrum.choices) !== watched[1]) redraw("choice");
}

function showLog() {
  setChildren($("log-rows"), state.events.toReversed(), ({ time_ns, level, text }) => {
    const mark = { alarm: "✕ ", warning: "▲ " }[level] ?? "";
    return element("li", level, element("time", "", timeOfDay(time_ns)), mark + text);
  });
}
