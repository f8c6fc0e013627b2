// The panel in why.html. It needs words.js.
const map = document.getElementById("map");
let cells = [], heads = 0, current = 0;

function visitCell(index) {
  cells[current].tabIndex = -1;
  cells[index].tabIndex = 0;
  current = index;
  write("cell", cells[index].title);
}

function drawMap(layers) {
  map.replaceChildren();
  [cells, current] = [[], 0];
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

// Shows the reasons `unit` for one of `words`.
function showWhy(words, word, unit) {
  if (unit.thousandths.length !== cells.length) {
    heads = unit.heads;
    drawMap(unit.thousandths.length / heads);
  }
  words.forEach((other) => other.setAttribute("aria-pressed", other === word));
  write("chosen", word.getAttribute("aria-label"));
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
  document.getElementById("why").hidden = false;
}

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
  ([layer, head]) => cells[clamp(layer, cells.length / heads) * heads + clamp(head, heads)].focus(),
);
