// How deep we looked: a map of the depth to which one kind of item would have been detected.

import { ask } from "./dialogs.js";
import { $, bytes, digits, element, setChildren, setOptions, setText } from "./dom.js";
import { onMap, state } from "./state.js";

const SHADES = ["#d7301f", "#fc8d59", "#fee8a0", "#9ecae1", "#3f7fc1"]; // From shallow to deep. None is green.

export class DepthMap {
  #wanted = false;
  #drawn = {};
  #picture;

  constructor(controls, redraw) {
    $("map-depth-switch").onclick = async () => {
      if (!this.#wanted) {
        setOptions($("depth-item"), state.site.depth.items, state.site.depth.usual);
        setText($("depth-caution"), state.site.depth.caution);
        if (!(await ask($("depth-dialog"))) || !(await controls.send("depth", { item: $("depth-item").value }))) return;
      }
      this.#wanted = !this.#wanted;
      redraw();
    };
  }

  /** On the view that the map's picture was drawn for. Returns what to say of it, if it is wanted. */
  show(view) {
    const depth = this.#wanted && state.site && state.depth;
    if (view !== this.#drawn.view || depth !== this.#drawn.depth || state.site !== this.#drawn.site) {
      if (depth !== this.#drawn.depth) this.#picture = depth?.bands && painted(depth);
      this.#drawn = { view, depth, site: state.site };
      this.#draw(view, depth);
    }
    return depth && (depth.bands ? `${depth.item}\nOthers may lie deeper` : depth.trouble ? `No depths: ${depth.trouble}` : "Working out the depths…");
  }

  #draw(view, depth) {
    const [canvas, picture] = [$("map-depth"), this.#picture];
    Object.assign($("map-depth-switch"), { hidden: !state.site?.depth, ariaPressed: Boolean(depth) });
    $("map-panel").classList.toggle("depths", Boolean(picture));
    if (!picture) return;
    Object.assign(canvas, { width: view.width, height: view.height });
    const [[west, north], cell] = [onMap(depth.corner), depth.cell_m * view.scale];
    const ctx = Object.assign(canvas.getContext("2d"), { imageSmoothingEnabled: false });
    ctx.drawImage(picture, view.x(west), view.y(north), picture.width * cell, picture.height * cell);
    const labels = SHADES.map((_, band) => (band ? `≥ ${digits(band * depth.step_m)} m` : `< ${digits(depth.step_m)} m`));
    setChildren($("legend-depth"), labels, (label, band) => {
      const key = element("i", "key");
      key.style.background = SHADES[band];
      return element("span", "", key, label);
    });
  }
}

function painted({ bands, columns }) {
  const cells = bytes(bands);
  const image = new ImageData(columns, cells.length / columns);
  const colours = [[0, 0, 0, 0], ...SHADES.map((shade) => [...[1, 3, 5].map((at) => parseInt(shade.substr(at, 2), 16)), 255])];
  const [pixels, palette] = [new Uint32Array(image.data.buffer), new Uint32Array(Uint8Array.from(colours.flat()).buffer)];
  for (let cell = 0; cell < cells.length; cell++) pixels[cell] = palette[cells[cell]];
  const canvas = new OffscreenCanvas(image.width, image.height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
