// The connection to the page's server, and how long ago the daemon was last heard through it.

const RETRY_MS = 500;
const LOST_S = 1.2;
const DEAD_S = 8;
const ANSWER_MS = 8000;

const now = () => performance.now() / 1000;

export class Link {
  #socket;
  #answers = new Map();
  #lastId = 0;
  #spectrum = null;
  #offset = Infinity; // Our clock minus the server's, from the promptest frame.
  #sentAt = -Infinity;
  #heardAt = -Infinity;
  #activeAt = 0;

  constructor(onFrame) {
    this.onFrame = onFrame;
    this.#connect();
    // A link that has died without closing would otherwise be waited on for minutes.
    setInterval(() => now() - this.#activeAt > DEAD_S && this.#connect(), 1000);
  }

  /** Frames that queue on a slow link count as old as they are. */
  get silentSeconds() {
    return now() - this.#heardAt;
  }

  get lost() {
    return this.#socket.readyState !== WebSocket.OPEN || now() - this.#sentAt > LOST_S;
  }

  command(command, args, token) {
    return this.#ask({ command, arguments: args, token });
  }

  async curves(key) {
    return (await this.#ask({ curves: key })).curves;
  }

  #ask(question) {
    if (this.lost) return Promise.resolve({ ok: false, text: "There is no link to the cart, so nothing was sent" });
    const id = ++this.#lastId;
    this.#socket.send(JSON.stringify({ id, ...question }));
    return new Promise((resolve) => {
      this.#answers.set(id, resolve);
      setTimeout(() => this.#answer(id, { ok: false, text: "No answer came. The log shows whether it was done" }), ANSWER_MS);
    });
  }

  watchSpectrum(input) {
    if (JSON.stringify(input) === JSON.stringify(this.#spectrum)) return;
    this.#spectrum = input;
    this.#askForSpectrum();
  }

  #askForSpectrum() {
    if (this.#socket.readyState === WebSocket.OPEN) this.#socket.send(JSON.stringify({ spectrum: this.#spectrum }));
  }

  #answer(id, answer) {
    this.#answers.get(id)?.(answer);
    this.#answers.delete(id);
  }

  #connect() {
    const old = this.#socket;
    const socket = (this.#socket = new WebSocket(`${location.protocol.replace("http", "ws")}//${location.host}/live`));
    old?.close();
    this.#activeAt = now();
    this.#offset = Infinity;
    socket.onopen = () => this.#askForSpectrum();
    socket.onmessage = (event) => socket === this.#socket && this.#receive(JSON.parse(event.data));
    socket.onclose = () => setTimeout(() => socket === this.#socket && this.#connect(), RETRY_MS);
  }

  #receive(frame) {
    this.#activeAt = now();
    if ("answer" in frame) return this.#answer(frame.answer, frame);
    // The slight creep follows the drift between the two clocks.
    this.#offset = Math.min(this.#offset + 1e-4, now() - frame.sent_s);
    this.#sentAt = frame.sent_s + this.#offset;
    this.#heardAt = this.#sentAt - frame.silent_s;
    this.onFrame(frame);
  }
}
