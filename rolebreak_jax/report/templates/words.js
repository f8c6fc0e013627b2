"use strict";
// What the pages share: small helpers, and words that can be chosen.
function byId(id) {
  return document.getElementById(id);
}

function write(id, text) {
  byId(id).textContent = text;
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

function onKeys(element, targetsByKey, go) {
  element.addEventListener("keydown", (event) => {
    const target = targetsByKey()[event.key];
    if (target === undefined || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    go(target);
  });
}

// The element of one scored span, as detection.html writes it.
function wordElement({ text, probability, flagged, unfamiliar }) {
  const className = `unit${flagged ? " flagged" : ""}${unfamiliar ? " unfamiliar" : ""}`;
  const word = document.createElement("span");
  Object.assign(word, { className, textContent: text, tabIndex: 0 });
  word.setAttribute("role", "button");
  word.style.setProperty("--probability", probability ?? 0);
  return word;
}

// Calls `choose` with a word's place among `allWords()`, on a click or a key. Tabbing past a word
// does not choose it, so the map can be reached for any of them.
function makeChoosable(word, allWords, choose) {
  const place = () => allWords().indexOf(word);
  const targets = () => ({
    Enter: place(), " ": place(), ArrowLeft: place() - 1, ArrowRight: place() + 1,
    Home: 0, End: allWords().length - 1,
  });
  word.addEventListener("click", () => choose(place()));
  onKeys(word, targets, (target) => {
    const index = clamp(target, allWords().length);
    allWords()[index].focus();
    choose(index);
  });
}
