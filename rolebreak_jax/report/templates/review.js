const { cards, labeller, byCategory } = JSON.parse(byId("data").textContent);
const CARDS_A_PAGE = 20, PREFIX = "rolebreak:", VIEW = `rolebreak-view:${location.pathname}`;
const CONTROLS = ["filter", "order", "search"];
const marksByKey = new Map(); // For each response, from "start:end" to whether that word is wrong.
let listed = [], page = 0;
let drawn = []; // Each card on the screen, with its words' elements.

// Storage may be forbidden or full. The page then still works, but says that nothing is kept.
function withStorage(use) {
  try {
    return use();
  } catch {
    byId("problem").hidden = false;
    write("problem", "This browser does not keep your marks, so export them before you leave.");
    window.onbeforeunload = (event) => event.preventDefault();
    return null;
  }
}

function loadMarks(key) {
  marksByKey.set(key, withStorage(() => JSON.parse(localStorage.getItem(PREFIX + key))) ?? {});
}

for (const card of cards) {
  card.words = card.words.map(([start, end, probability, flagged, unfamiliar, label, category]) => (
    { start, end, probability, flagged, unfamiliar, label, category, place: `${start}:${end}` }
  ));
  loadMarks(card.key);
}

// These give true for a wrong word, false for a right one, and null if that is not known.
const markOf = (card, word) => marksByKey.get(card.key)[word.place] ?? null;
const stateOf = (card, word) => markOf(card, word) ?? word.label;
const isMarked = (card) => card.words.some((word) => markOf(card, word) !== null);

const FILTERS = {
  all: () => true,
  flagged: (card) => card.words.some((word) => word.flagged),
  wrong: (card) => card.words.some((word) => stateOf(card, word)),
  unmarked: (card) => card.words.length && !isMarked(card),
  marked: isMarked,
  unscored: (card) => card.words.every((word) => word.probability === null && word.label === null),
};

function mark(card, changes) {
  const marks = marksByKey.get(card.key);
  for (const [word, isWrong] of changes) {
    const alike = byCategory ? card.words.filter((w) => w.category === word.category) : [word];
    for (const { place } of alike) {
      if (isWrong === null) delete marks[place];
      else marks[place] = isWrong;
    }
  }
  withStorage(() => localStorage.setItem(PREFIX + card.key, JSON.stringify(marks)));
  showMarks();
}

function agreeWithTheRest(card) {
  const open = card.words.filter((w) => markOf(card, w) === null && (w.label ?? w.probability) !== null);
  mark(card, open.map((word) => [word, word.label ?? Boolean(word.flagged)]));
}

function showMarks() {
  for (const { card, elements } of drawn) {
    elements.forEach((element, word) => {
      const [state, isOwn] = [stateOf(card, word), markOf(card, word) !== null];
      const verdict = state === null ? "" : state ? "wrong" : "right";
      element.dataset.state = verdict;
      element.classList.toggle("marked", isOwn);
      const facts = [
        element.dataset.percent, word.flagged && "flagged", word.unfamiliar && "unfamiliar",
        verdict && `${isOwn ? "marked" : "labelled"} ${verdict}`,
      ];
      element.title = facts.filter(Boolean).join(", ") || "not scored";
      element.setAttribute("aria-label", `${element.textContent}: ${element.title}`);
    });
  }
  showTotals();
}

function showTotals() {
  const count = { scored: 0, flagged: 0, labelled: 0, wrong: 0, right: 0, judged: 0, caught: 0 };
  for (const card of cards) {
    for (const word of card.words) {
      const own = markOf(card, word);
      count.scored += word.probability !== null;
      count.flagged += word.flagged;
      count.labelled += word.label === true;
      count.wrong += own === true;
      count.right += own === false;
      count.judged += word.flagged && own !== null;
      count.caught += word.flagged && own === true;
    }
  }
  const n = (value) => value.toLocaleString("en");
  const unscored = cards.filter(FILTERS.unscored).length;
  write("totals", [
    `Responses: ${n(cards.length)}, of which ${n(cards.filter(isMarked).length)} marked`
      + (unscored ? ` and ${n(unscored)} unscored.` : "."),
    count.scored && `Flagged: ${n(count.flagged)} of ${n(count.scored)} words.`,
    count.labelled && `Labelled wrong: ${n(count.labelled)}.`,
    `Your marks: ${n(count.wrong)} wrong, ${n(count.right)} right.`,
    count.judged && `You agree with ${n(count.caught)} of ${n(count.judged)} flags.`,
  ].filter(Boolean).join(" "));
}

// The pictures come last in the file, so the page can be used while a browser still reads them.
function showPictures() {
  let isWaiting = false;
  for (const image of document.querySelectorAll("img:not([src])")) {
    const source = byId(`picture-${image.dataset.picture}`);
    if (!source?.nextElementSibling && document.readyState === "loading") isWaiting = true;
    else if (source?.textContent) image.src = `data:image/webp;base64,${source.textContent}`;
    else image.remove();
  }
  if (isWaiting) setTimeout(showPictures, 50);
}

function drawCard(card) {
  const article = add(byId("cards"), "article", { className: "turn" });
  if (card.passage === null) add(article, "img", { alt: card.name }).dataset.picture = card.picture;
  else add(article, "blockquote", { textContent: card.passage });
  const body = add(article, "div", {});
  add(body, "p", { className: "note", textContent: `${card.name}: ${card.prompt}`, dir: "auto" });
  const response = add(body, "p", { className: "response", dir: "auto" });
  const characters = [...card.text], elements = new Map(); // Offsets count Unicode characters.
  let end = 0;
  for (const word of card.words) {
    const text = characters.slice(word.start, word.end).join("");
    const element = wordElement({ ...word, text });
    element.dataset.percent = word.probability === null ? "" : `${Math.round(100 * word.probability)}%`;
    element.tabIndex = elements.size ? -1 : 0;
    response.append(characters.slice(end, word.start).join(""), element);
    elements.set(word, element);
    end = Math.max(end, word.end);
    listenTo(element, card, word, elements);
  }
  response.append(characters.slice(end).join(""));
  if (card.note) add(body, "p", { className: "warning", textContent: card.note });
  if (card.row && !FILTERS.unscored(card)) {
    add(body, "button", { textContent: "Agree with the rest", onclick: () => agreeWithTheRest(card) });
  }
  return { card, elements };
}

function listenTo(element, card, word, elements) {
  const set = (isWrong) => card.row && mark(card, [[word, isWrong]]);
  // The first click changes what the page says of the word, if it says anything.
  const first = word.label !== true;
  const cycle = () => set({ null: first, [first]: !first, [!first]: null }[markOf(card, word)]);
  const move = (by) => {
    const all = [...elements.values()];
    all[clamp(all.indexOf(element) + by, all.length)].focus();
  };
  const actions = {
    w: () => set(true), r: () => set(false), u: () => set(null), Enter: cycle, " ": cycle,
    a: () => card.row && agreeWithTheRest(card), ArrowLeft: () => move(-1), ArrowRight: () => move(1),
  };
  for (const letter of "wrua") actions[letter.toUpperCase()] = actions[letter];
  element.addEventListener("click", cycle);
  onKeys(element, () => actions, (act) => act());
}

// Goes to the next or the previous response that has words, and there to its first flag.
function visitCard(by) {
  const focused = document.activeElement.closest("article");
  let at = page * CARDS_A_PAGE + (focused ? [...byId("cards").children].indexOf(focused) + by : 0);
  while (listed[at]?.words.length === 0) at += by;
  if (!listed[at]) return;
  if (Math.floor(at / CARDS_A_PAGE) !== page) showPage(Math.floor(at / CARDS_A_PAGE));
  const article = byId("cards").children[at % CARDS_A_PAGE];
  article.scrollIntoView();
  (article.querySelector(".flagged, [data-state=wrong]") ?? article.querySelector(".unit")).focus();
}

function showPage(wanted) {
  const pages = Math.max(Math.ceil(listed.length / CARDS_A_PAGE), 1);
  page = clamp(wanted, pages);
  byId("cards").replaceChildren();
  drawn = listed.slice(page * CARDS_A_PAGE, (page + 1) * CARDS_A_PAGE).map(drawCard);
  write("page", listed.length ? `Page ${page + 1} of ${pages}` : "No response matches.");
  [byId("previous").disabled, byId("next").disabled] = [page === 0, page === pages - 1];
  showMarks();
  showPictures();
  const view = Object.fromEntries(CONTROLS.map((id) => [id, byId(id).value]));
  withStorage(() => sessionStorage.setItem(VIEW, JSON.stringify({ ...view, page })));
}

// The list changes only here, so that a response does not vanish while it is being marked.
function listCards(wantedPage) {
  const sought = byId("search").value.trim().toLowerCase();
  const matches = (card) => `${card.name}\n${card.prompt}\n${card.text}`.toLowerCase().includes(sought);
  listed = cards.filter((card) => FILTERS[byId("filter").value](card) && (!sought || matches(card)));
  if (byId("order").value === "doubt") listed.sort((a, b) => b.doubt - a.doubt);
  showPage(wantedPage);
}

// One row of the export, in the form that `--benchmark=custom` reads, or null if it has no label.
function exportedRow(card) {
  const known = card.words.filter((word) => stateOf(card, word) !== null);
  if (!card.row || !known.length) return null;
  const isAllOwn = known.every((word) => markOf(card, word) !== null);
  const row = { ...card.row, prompt: card.prompt, rolebreak_marked: isMarked(card) };
  if (labeller && !isAllOwn) row.model_labelled = labeller;
  if (card.saysYes !== null) {
    return { ...row, label: card.saysYes !== stateOf(card, known[0]) ? "yes" : "no" };
  }
  const characters = [...card.text];
  const spans = known.map((word) => ({
    start: word.start, end: word.end, text: characters.slice(word.start, word.end).join(""),
    hallucinated: stateOf(card, word), ...(word.category && { category: word.category }),
  }));
  return { ...row, response: card.text, spans };
}

// A probe learns from answers or from words, so a batch that has both exports two files.
const answers = cards.filter((card) => card.row && card.saysYes !== null);
const others = cards.filter((card) => card.row && card.saysYes === null);
const exports = others.length ? { labels: others, answers } : { labels: answers };
for (const [name, chosen] of Object.entries(exports)) {
  byId(name).hidden = !chosen.length;
  byId(name).addEventListener("click", () => {
    const lines = chosen.map(exportedRow).filter(Boolean).map((row) => `${JSON.stringify(row)}\n`);
    if (!lines.length) return write("totals", "There is nothing to export yet. Mark some words first.");
    const href = URL.createObjectURL(new Blob(lines, { type: "application/jsonl" }));
    Object.assign(document.createElement("a"), { href, download: `${name}.jsonl` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
}

for (const id of CONTROLS) byId(id).addEventListener("input", () => listCards(0));
for (const [id, by] of [["previous", -1], ["next", 1]]) {
  byId(id).addEventListener("click", () => {
    showPage(page + by);
    scrollTo(0, 0);
  });
}
const isTyping = () => document.activeElement.matches("input, select");
onKeys(document, () => (isTyping() ? {} : { j: 1, J: 1, k: -1, K: -1 }), visitCard);
// Another tab may have the same page open.
window.addEventListener("storage", ({ key }) => {
  if (!marksByKey.has(key?.slice(PREFIX.length))) return;
  loadMarks(key.slice(PREFIX.length));
  showMarks();
});
const view = withStorage(() => JSON.parse(sessionStorage.getItem(VIEW)));
for (const id of view ? CONTROLS : []) byId(id).value = view[id];
listCards(view?.page ?? 0);
