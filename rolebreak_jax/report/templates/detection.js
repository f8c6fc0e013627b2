"use strict";
const { layers, heads, first, units } = JSON.parse(document.getElementById("data").textContent);
const words = [...document.querySelectorAll(".unit")];
const map = document.getElementById("map");
const cells = [];
let current = 0;

function write(id, text) {
  document.getElementById(id).textContent = text;
}

function add(parent, tag, properties) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function signed(value) {
  return (value < 0 ? "" : "+") + value.toFixed(2);
}

function clamp(value, count) {
  return Math.max(0, Math.min(value, count - 1));
}

function visitCell(index) {
  cells[current].tabIndex = -1;
  cells[index].tabIndex = 0;
  current = index;
  write("cell", cells[index].title);
}

function drawMap() {
  const size = Math.max(13, Math.min(32, Math.floor(448 / Math.max(layers, heads))));
  const label = (index) => (size >= 20 || index % 4 === 0 ? index : "");
  map.style.setProperty("--cell", `${size}px`);
  add(map, "caption", { textContent: "Layers down, heads across" });
  const top = map.insertRow();
  add(top, "th", {});
  for (let head = 0; head < heads; head++) {
    add(top, "th", { scope: "col", textContent: label(head) });
  }
  for (let layer = 0; layer < layers; layer++) {
    const row = map.insertRow();
    add(row, "th", { scope: "row", textContent: label(layer) });
    for (let head = 0; head < heads; head++) {
      const onfocus = () => visitCell(layer * heads + head);
      cells.push(add(row, "td", { tabIndex: -1, onfocus }));
    }
  }
}

function choose(index) {
  const unit = units[index];
  words.forEach((word, other) => word.setAttribute("aria-pressed", other === index));
  write("chosen", words[index].getAttribute("aria-label"));
  write("direction", unit.direction);
  write("sum", unit.sum);
  const list = document.getElementById("heads");
  list.replaceChildren();
  for (const reason of unit.reasons) {
    const item = add(list, "li", { textContent: reason.words });
    add(item, "small", { textContent: `${reason.detail}; the head adds ${signed(reason.logit)}` });
  }
  const named = new Set(unit.reasons.map((reason) => reason.layer * heads + reason.head));
  const largest = Math.max(1, ...unit.thousandths.map(Math.abs));
  unit.thousandths.forEach((value, at) => {
    const cell = cells[at];
    cell.className = (value < 0 ? "down" : "up") + (named.has(at) ? " named" : "");
    cell.style.setProperty("--strength", Math.abs(value) / largest);
    cell.title = `Layer ${Math.floor(at / heads)} head ${at % heads} adds ${signed(value / 1000)}`;
    cell.setAttribute("aria-label", cell.title);
  });
  visitCell([...named][0] ?? current);
}

function onKeys(element, targetsByKey, go) {
  element.addEventListener("keydown", (event) => {
    const target = targetsByKey()[event.key];
    if (target === undefined || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    go(target);
  });
}

drawMap();
words.forEach((word, index) => {
  // Tabbing past a word does not choose it, so the map can be reached for any of them.
  const targets = {
    Enter: index, " ": index, ArrowLeft: index - 1, ArrowRight: index + 1,
    Home: 0, End: words.length - 1,
  };
  word.addEventListener("click", () => choose(index));
  onKeys(word, () => targets, (target) => {
    words[clamp(target, words.length)].focus();
    choose(clamp(target, words.length));
  });
});
onKeys(
  map,
  () => {
    const [layer, head] = [Math.floor(current / heads), current % heads];
    return {
      ArrowUp: [layer - 1, head], ArrowDown: [layer + 1, head],
      ArrowLeft: [layer, head - 1], ArrowRight: [layer, head + 1],
      Home: [layer, 0], End: [layer, heads - 1],
    };
  },
  ([layer, head]) => cells[clamp(layer, layers) * heads + clamp(head, heads)].focus(),
);
document.getElementById("why").hidden = false;
choose(first);
