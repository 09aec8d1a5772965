// The operator's buttons. What would spoil a survey if pressed by a jolt asks first; switching off never does.

import { ask } from "./dialogs.js";
import { $, setChildren, setText } from "./dom.js";
import { state } from "./state.js";

const NAME_LIMIT = 80;
const NOTE_LIMIT = 2000;

export class Controls {
  #link;
  #toastTimer;
  #awaitedTest = false;

  constructor(link) {
    this.#link = link;
    takeTokenFromAddress();
    addEventListener("hashchange", takeTokenFromAddress);
    $("line-start").onclick = () => this.send("line.start");
    $("line-end").onclick = () => this.send("line.end");
    $("line-name").onclick = () => this.#sendIf("line.start", "name", { title: "Name of the line", ok: "Start line", limit: NAME_LIMIT });
    $("note").onclick = () => this.#sendIf("note", "text", { title: "Note", ok: "Add note", limit: NOTE_LIMIT });
    $("background").onclick = () =>
      this.#sendIf("background", null, { title: "Take the background?", text: "Stand still over ground that is free of metal.", ok: "Take it" });
    $("test").onclick = () => {
      const choices = state.health?.items ?? [];
      const text = "Put the standard item in its place, or get ready to drive over it.";
      const limit = choices.length > 1 ? NAME_LIMIT : 0;
      this.#sendIf("test", limit ? "item" : null, { title: "Function test", text, ok: "Measure", limit, choices });
    };
    $("record").onclick = () =>
      recording() ? this.#sendIf("record.stop", null, { title: "Stop recording?", text: "Nothing is kept until you start again.", ok: "Stop" }) : this.send("record.start");
    $("transmitter").onclick = () =>
      $("transmitter").classList.contains("needed")
        ? this.#sendIf("transmitter.on", null, { title: "Switch the transmitter on?", text: "Make sure that nobody is working on the coils.", ok: "Switch on" })
        : this.send("transmitter.off");
  }

  show(live) {
    const { health } = state;
    const off = live && health.transmitter === false;
    setText($("record"), recording() ? "Stop recording" : "Start recording");
    $("record").classList.toggle("needed", !recording());
    setText($("transmitter"), off ? "Switch on transmitter" : "Switch off transmitter");
    $("transmitter").classList.toggle("needed", off);
    $("transmitter").classList.toggle("danger", !off);
    if (!health) return;
    $("transmitter").hidden = health.transmitter === null;
    $("background").hidden = !health.background;
    $("test").hidden = $("line-end").hidden = $("line-start").parentElement.hidden = !health.surveys;
    setText($("line-start"), health.line?.marked ? "Next line" : "Start line");
    const running = health.test?.state === "running";
    if (this.#awaitedTest && health.test && !running) this.say(health.test.text, health.test.state !== "failed");
    this.#awaitedTest = running;
  }

  /** Resolves to whether it was done. */
  async send(command, args = {}) {
    this.say("Sending…", true, 10_000);
    const answer = await this.#link.command(command, args, localStorage.getItem("token") ?? "");
    this.say(answer.ok ? `✓ ${answer.text}` : `✕ Not done: ${answer.text}`, answer.ok);
    if (!answer.needs_token) return answer.ok;
    const token = await askText({ title: "Token", text: answer.text, ok: "Unlock", limit: NOTE_LIMIT, secret: true });
    if (token === null) return false;
    localStorage.setItem("token", token.trim());
    return this.send(command, args);
  }

  async confirm(question) {
    return (await askText(question)) !== null;
  }

  say(text, ok, ms = ok ? 3500 : 7000) {
    Object.assign($("toast"), { textContent: text, className: ok ? "" : "refused", hidden: false });
    clearTimeout(this.#toastTimer);
    this.#toastTimer = setTimeout(() => ($("toast").hidden = true), ms);
  }

  async #sendIf(command, argument, question) {
    const text = await askText(question);
    if (text !== null) await this.send(command, argument ? { [argument]: text } : {});
  }
}

const recording = () => state.health?.recording?.state !== "off";

/** The address's fragment never leaves the browser. It is taken out of sight, and kept for the next visit. */
function takeTokenFromAddress() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  localStorage.setItem("token", token);
  history.replaceState(null, "", location.pathname);
}

/** Resolves to what was typed, or to null if the operator backs out. With no `limit` there is nothing to type. */
async function askText({ title, text = "", ok, limit = 0, choices = [], secret = false }) {
  const [dialog, input] = [$("dialog"), $("dialog-input")];
  setText($("dialog-title"), title);
  Object.assign($("dialog-text"), { textContent: text, hidden: !text });
  setText($("dialog-ok"), ok);
  setChildren($("dialog-choices"), choices, (choice) => new Option(choice));
  Object.assign(input, { value: "", hidden: !limit, required: limit > 0, maxLength: limit, type: secret ? "password" : "text" });
  return (await ask(dialog)) === "ok" ? input.value.toWellFormed() : null;
}
