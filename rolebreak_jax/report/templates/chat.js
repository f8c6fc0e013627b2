let photograph = null; // As a data: address.
let running = null; // The AbortController of the request in flight.

function clearAnswer() {
  running?.abort();
  for (const id of ["response", "notes", "status"]) byId(id).replaceChildren();
  byId("why").hidden = true;
}

function takePhotograph(file) {
  if (!file) return;
  const reader = new FileReader();
  reader.onerror = () => write("status", `${file.name} cannot be read.`);
  reader.onload = () => {
    clearAnswer();
    photograph = reader.result;
    Object.assign(byId("picture"), { src: photograph, hidden: false });
    write("invitation", `${file.name}. Drop or choose another to replace it.`);
    byId("question").focus();
  };
  reader.readAsDataURL(file);
}

// The response as it grows. Offsets count Unicode characters, which a string's indices do not.
class Answer {
  characters = [];
  spans = [];
  words = [];
  marked = 0; // The characters up to here have their final markup.
  rest = byId("response").appendChild(new Text());

  take(delta) {
    this.characters.push(...(delta.content ?? ""));
    const spans = delta.spans ?? [];
    if (delta.withdrawn?.length || spans[0]?.start < this.marked) {
      const kept = this.spans.filter((span) => !delta.withdrawn?.includes(span.index));
      spans.push(...kept);
      spans.sort((a, b) => a.start - b.start);
      [this.spans, this.words, this.marked] = [[], [], 0];
      byId("response").replaceChildren(this.rest);
    }
    spans.forEach((span) => this.mark(span));
    this.rest.data = this.characters.slice(this.marked).join("");
    for (const [lines, className] of [[delta.warnings, "warning"], [delta.remarks, "note"]]) {
      lines?.forEach((textContent) => add(byId("notes"), "p", { className, textContent }));
    }
  }

  mark(span) {
    const word = wordElement(span);
    word.dataset.percent = span.why.percent;
    word.setAttribute("aria-label", span.why.label);
    word.setAttribute("aria-pressed", false);
    this.rest.before(this.characters.slice(this.marked, span.start).join(""), word);
    this.marked = span.end;
    this.spans.push(span);
    this.words.push(word);
    makeChoosable(word, () => this.words, (index) => {
      this.choose(index);
      byId("why").scrollIntoView({ block: "nearest" });
      word.scrollIntoView({ block: "nearest" });
    });
  }

  choose(index) {
    showWhy(this.words, this.words[index], this.spans[index].why);
  }

  finish() {
    const flagged = this.spans.filter((span) => span.flagged).length;
    const scores = this.spans.map((span) => span.probability);
    write("status", !scores.length ? "Nothing was scored." : `${flagged} of ${scores.length} flagged. `
      + "A flag is bold with a wavy line. Choose a word to see why, by a click or with Tab and Enter.");
    if (scores.length && byId("why").hidden) this.choose(scores.indexOf(Math.max(...scores)));
  }
}

async function* events(response) {
  const [reader, decoder] = [response.body.getReader(), new TextDecoder()];
  let unread = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const lines = (unread + decoder.decode(part.value, { stream: true })).split("\n");
    unread = lines.pop();
    for (const line of lines.filter((each) => each.startsWith("data: "))) {
      if (line === "data: [DONE]") return;
      yield JSON.parse(line.slice("data: ".length));
    }
  }
  throw new Error("The connection ended before the response did.");
}

async function ask(signal) {
  const content = [
    { type: "image_url", image_url: { url: photograph } },
    { type: "text", text: byId("question").value },
  ];
  // The address is relative for the sake of proxies, and fetch refuses one with a password in it.
  const response = await fetch(new URL("v1/chat/completions", location.origin + location.pathname), {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ messages: [{ role: "user", content }], stream: true, explain: true }),
    signal,
  });
  if (!response.ok) {
    const body = await response.json().catch(() => null);
    throw new Error(body?.error?.message ?? `The server answered with status ${response.status}.`);
  }
  const answer = new Answer();
  for await (const { error, choices } of events(response)) {
    if (error) throw new Error(error.message);
    if (!answer.characters.length && choices[0].delta.content) write("status", "Writing\u2026");
    answer.take(choices[0].delta);
  }
  answer.finish();
}

document.querySelector("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  clearAnswer();
  if (!photograph) return write("status", "Choose a photograph first.");
  const own = running = new AbortController();
  write("status", "Reading the photograph\u2026");
  byId("stop").hidden = false;
  try {
    await ask(own.signal);
  } catch (error) {
    if (own.signal.aborted) return;
    write("status", "");
    add(byId("notes"), "p", { className: "warning", role: "alert", textContent: error.message });
  } finally {
    if (running === own) byId("stop").hidden = true;
  }
});
byId("stop").addEventListener("click", () => {
  running.abort();
  write("status", "Stopped. The last words have no verdict.");
  byId("ask").focus();
});
byId("file").addEventListener("change", (event) => takePhotograph(event.target.files[0]));
// A browser cannot show every format that the server reads, such as HEIC.
byId("picture").addEventListener("error", (event) => { event.target.hidden = true; });
document.addEventListener("paste", (event) => takePhotograph(event.clipboardData.files[0]));
for (const kind of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", kind === "dragover");
    if (kind === "drop") takePhotograph(event.dataTransfer.files[0]);
  });
}
