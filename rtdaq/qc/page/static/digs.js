// Recording what was dug, and taking that back.

import { ask, numberIn } from "./dialogs.js";
import { $, element, setChildren, setText } from "./dom.js";
import { state } from "./state.js";

export class Digs {
  #controls;

  constructor(controls) {
    this.#controls = controls;
  }

  /** If the daemon does not take it, what was typed is still there at the next try. */
  async record({ id }) {
    const dialog = $("dig-dialog");
    setText($("dig-title"), `What was dug at ${id}?`);
    setChildren($("dig-kinds"), state.site.kinds, (kind) =>
      element("label", "", Object.assign(element("input", ""), { type: "radio", name: "kind", value: kind, required: true }), kind),
    );
    if (dialog.dataset.id !== id) $("dig-form").reset();
    dialog.dataset.id = id;
    if (!(await ask(dialog))) return;
    const [depth_m, note] = [numberIn($("dig-depth")), $("dig-text").value.trim().toWellFormed()];
    const result = { id, kind: $("dig-form").elements.kind.value, ...(depth_m == null ? {} : { depth_m }), ...(note ? { note } : {}) };
    if (!(await this.#controls.send("dig", result))) return;
    delete dialog.dataset.id;
    this.#controls.say(`✓ Dig recorded at ${id}`, true);
  }

  async undo({ id, dig }) {
    if (await this.#controls.confirm({ title: `Undo the dig at ${id}?`, text: `It was recorded as ${dig.kind}.`, ok: "Undo" })) await this.#controls.send("dig.undo", { id });
  }
}
