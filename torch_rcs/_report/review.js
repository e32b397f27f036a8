// The review page. Users' text enters it only as text nodes, and never as markup.
"use strict";

const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const PAGE = 20; // cards in the document at a time, which keeps it quick with any number
const STORE = `torch-rcs review 1 ${data.key}`;
const KINDS = {
  label: {
    title: "Doubtful labels", flag: "doubtful label", file: "doubtful_labels.csv", measure: "Score",
    about: "Another class is likelier than the label. Undecided ones are left out of the clean data.",
  },
  outlier: {
    title: "Outliers", flag: "outlier", file: "outliers.csv", measure: "Score",
    about: "These lie far from the rest. Undecided ones are left out of the clean data.",
  },
  copy: {
    title: "Copies", flag: "copy", file: "duplicates.csv", measure: "Group size",
    about: "A decision is for a group's copies, and the first stays. A copy is left out of the clean data unless you keep it.",
  },
  leak: {
    title: "Leaks", flag: "leak", file: "leaks.csv",
    about: "These also occur in the test set, or nearly. They are left out of the clean data unless you keep them.",
  },
  bad: {
    title: "Bad pictures", flag: "bad picture", file: "bad_pictures.csv",
    about: "These are picked last. They stay in the clean data unless you drop them, or another flag takes them out.",
  },
};
const kinds = Object.keys(KINDS).filter((each) => data.totals[each]);
const examples = new Map(data.examples);
const count = (number) => number.toLocaleString("en");
const takesLabel = (card) => data.classes.length > 0 && !card.copies && card.other === undefined;
const subjectsOf = (card) => card.copies ?? [card.index];

const flags = new Map(); // a sample's index to the kinds that it is flagged as
for (const each of kinds) {
  for (const index of data.cards[each].flatMap(subjectsOf)) flags.set(index, [...(flags.get(index) ?? []), each]);
}

let kind, shown = [], cursor = 0;

// Decisions: a sample's index to [decision, label, name, check].

const steps = [];
let decisions = new Map(data.earlier.map(([index, ...rest]) => [index, [...rest, data.checks[index]]]));

function load() {
  try {
    const stored = localStorage.getItem(STORE);
    if (stored) decisions = new Map(JSON.parse(stored));
  } catch {
    $("storage").hidden = false;
  }
}

function store() {
  try {
    localStorage.setItem(STORE, JSON.stringify([...decisions]));
  } catch {
    $("storage").hidden = false;
  }
}

const isDecided = (card) => subjectsOf(card).every((index) => decisions.has(index));

function decide(cards, word, label) {
  const before = new Map();
  for (const card of cards) {
    for (const index of subjectsOf(card)) {
      // A copy that has been given a new label does not lose it when its group is kept.
      if (card.copies && word === "keep" && decisions.get(index)?.[0] === "relabel") continue;
      before.set(index, decisions.get(index));
      const given = word === "relabel" ? label ?? card.suggested : "";
      decisions.set(index, [word, given, data.samples[index]?.name ?? "", data.checks[index] ?? ""]);
    }
  }
  steps.push({ before, kind, card: cards[0] });
  store();
}

function decideCurrent(word, label) {
  const card = shown[cursor];
  if (!card || (word === "relabel" && !takesLabel(card))) return;
  if (word === "relabel" && (label ?? card.suggested) === undefined) return chooseLabel();
  decide([card], word, label);
  move(cursor + 1);
}

function undo() {
  const step = steps.pop();
  if (!step) return;
  for (const [index, earlier] of step.before) earlier ? decisions.set(index, earlier) : decisions.delete(index);
  store();
  if (!shown.includes(step.card)) open(step.kind);
  move(shown.indexOf(step.card));
}

function save() {
  // An apostrophe keeps a spreadsheet from running a text as a formula; --decisions takes it off.
  const guarded = (text) => (/^\s*[-=+@]/.test(text) && !/^-?\d+(\.\d+)?$/.test(text) ? `'${text}` : text);
  const cell = (text) => (/[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const rows = [...decisions].sort((a, b) => a[0] - b[0]).map(([index, rest]) => [String(index), ...rest]);
  const lines = [["index", "decision", "label", "name", "check"], ...rows];
  const text = lines.map((row) => row.map(guarded).map(cell).join(",") + "\r\n").join("");
  const mark = /[^\0-\x7f]/.test(text) ? "\ufeff" : ""; // Excel needs it to see UTF-8
  const href = URL.createObjectURL(new Blob([mark + text], { type: "text/csv" }));
  make("a", { href, download: "decisions.csv" }).click();
}

// Cards

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

function button(text, isPressed, onclick, className = "") {
  return make("button", { onclick, className, ariaPressed: String(isPressed) }, text);
}

function figure(sample, caption) {
  const parts = [];
  if (sample.picture) parts.push(make("img", { src: sample.picture, alt: sample.name, title: sample.name }));
  else if (sample.text !== undefined) parts.push(make("div", { className: "text", dir: "auto" }, sample.text || "(no text)"));
  else if (sample.trace) {
    const [svg, line] = ["svg", "polyline"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
    svg.setAttribute("viewBox", "0 0 100 20");
    svg.setAttribute("preserveAspectRatio", "none");
    line.setAttribute("points", sample.trace);
    svg.append(line);
    parts.push(svg);
  }
  return make("figure", {}, ...parts, caption && make("figcaption", {}, caption));
}

function table(subjects, beside) {
  const row = (sample, title, className) => make(
    "tr", { className }, make("th", { title }, title),
    ...sample.cells.map(([text, shade]) => make("td", {
      style: `background:rgba(${shade > 0 ? "240,140,46" : "76,120,200"},${Math.abs(shade) / 2})`,
    }, text)),
  );
  return make("div", { className: "scroll" }, make(
    "table", {}, make("tr", {}, ...["", ...data.columns].map((name) => make("th", {}, name))),
    ...subjects.map(([sample, caption]) => row(sample, caption || sample.name, "subject")),
    ...beside.flatMap(([label, samples]) => samples.map((sample) => row(sample, `typical ${label ?? ""}`, ""))),
  ));
}

function headline(card, own) {
  const bold = (text) => make("b", {}, text);
  const labelled = own.label === undefined ? [] : [", labelled ", bold(own.label)];
  if (kind === "label") return ["Labelled ", bold(own.label), ", looks like ", bold(card.suggested)];
  if (kind === "copy") return [bold(`${count(card.score)} alike`)];
  return [bold({ outlier: "Outlier", leak: "Also in the test set" }[kind] ?? card.problem.replace(/^./, (x) => x.toUpperCase())), ...labelled];
}

function article(card, place) {
  const own = data.samples[card.index];
  const named = (sample, role) => [sample, [role, sample.name, sample.label].filter(Boolean).join(" · ")];
  let subjects = [[own, ""]], beside = [];
  if (kind === "copy") {
    subjects = [named(own, "first"), ...card.copies.slice(0, 3).map((at) => named(data.samples[at], "copy"))];
  } else if (kind === "leak") {
    subjects = [named(own, "this"), named(data.others[card.other], "test")];
  } else {
    beside = [own.label ?? null, card.suggested].filter((label) => examples.get(label)?.length)
      .map((label) => [label, examples.get(label).map((at) => data.samples[at])]);
  }

  const [word, label] = (isDecided(card) && decisions.get(subjectsOf(card)[0])) || [""];
  const act = (action) => (event) => { event.stopPropagation(); cursor = place; action(); };
  const isOther = word === "relabel" && label !== card.suggested;
  const actions = make(
    "div", { className: "actions" },
    button(card.copies ? "Keep the copies" : "Keep", word === "keep", act(() => decideCurrent("keep")), "keep"),
    button(card.copies ? "Drop the copies" : "Drop", word === "drop", act(() => decideCurrent("drop")), "drop"),
    card.suggested !== undefined &&
      button(`Relabel as ${card.suggested}`, word === "relabel" && !isOther, act(() => decideCurrent("relabel")), "relabel"),
    takesLabel(card) &&
      button(isOther ? `Relabelled as ${label}` : "Other label…", isOther, act(chooseLabel), "relabel"),
  );
  const also = new Set(subjectsOf(card).flatMap((index) => flags.get(index)).filter((each) => each !== kind));
  const facts = [
    own.name === `#${card.index}` ? `index ${card.index}` : `${own.name} · index ${card.index}`,
    KINDS[kind].measure === "Score" && `score ${card.score}`,
    ...[...also].map((each) => `also flagged: ${KINDS[each].flag}`),
  ];
  const head = make(
    "div", {}, make("h2", {}, ...headline(card, own)),
    make("div", { className: "about" }, facts.filter(Boolean).join(" · ")),
  );
  const figures = (!own.cells || own.text !== undefined) &&
    make("div", { className: "subjects" }, ...subjects.map((pair) => figure(...pair)));
  const typical = own.cells ? table(subjects, beside) : beside.length > 0 && make(
    "div", { className: "examples" }, ...beside.map(([name, samples]) => make(
      "section", {}, make("h3", {}, "Typical ", name !== null && make("b", {}, name)),
      make("div", {}, ...samples.map((sample) => figure(sample))),
    )),
  );
  const parts = own.picture
    ? [figures, make("div", { className: "side" }, head, actions, typical)]
    : [head, figures, typical, actions];
  const className = [word, own.picture ? "" : "long", place === cursor ? "current" : ""].join(" ");
  const onclick = () => { if (cursor !== place && getSelection().isCollapsed) move(place); };
  const element = make("article", { className, tabIndex: -1, onclick }, ...parts);
  element.dataset.index = card.index;
  return element;
}

// The view

const groupOf = (card) => card.problem ??
  (card.suggested === undefined ? data.samples[card.index].label : `${data.samples[card.index].label} → ${card.suggested}`);

function draw() {
  $("tabs").replaceChildren(...kinds.map((each) => {
    const cards = data.cards[each], text = `${KINDS[each].title} ${count(cards.filter(isDecided).length)}/${count(cards.length)}`;
    return Object.assign(button(text, each === kind, () => { open(each); focusCurrent(false); }), { name: each });
  }));
  const tally = (word) => count([...decisions.values()].filter((each) => each[0] === word).length);
  $("status").textContent = `${tally("keep")} kept, ${tally("drop")} dropped, ${tally("relabel")} relabelled`;
  $("undo").disabled = !steps.length;

  const left = shown.filter((card) => !isDecided(card)).length, first = cursor - (cursor % PAGE);
  $("open").textContent = `${count(left)} undecided:`;
  for (const each of $("bulk").querySelectorAll("button")) each.disabled = !left;
  $("cards").replaceChildren(...shown.slice(first, first + PAGE).map((card, at) => article(card, first + at)));
  const last = Math.min(first + PAGE, shown.length);
  $("range").textContent = shown.length ? `${count(first + 1)} to ${count(last)} of ${count(shown.length)}` : "None";
  $("previous").disabled = !first;
  $("next").disabled = last === shown.length;
}

function focusCurrent(scroll = true) {
  const current = document.querySelector("article.current");
  current?.focus({ preventScroll: true });
  if (scroll) current?.scrollIntoView({ block: "nearest" });
}

function move(place) {
  cursor = Math.max(0, Math.min(shown.length - 1, place));
  draw();
  focusCurrent();
}

function filter() {
  const [low, high] = [$("low").valueAsNumber, $("high").valueAsNumber], { selectedIndex, value } = $("group");
  shown = data.cards[kind].filter((card) => !(card.score < low || card.score > high) && (!selectedIndex || groupOf(card) === value));
  cursor = Math.max(0, shown.findIndex((card) => !isDecided(card)));
  draw();
}

function open(wanted) {
  kind = wanted;
  const cards = data.cards[kind], { about, file, measure } = KINDS[kind], sizes = new Map();
  for (const group of cards.map(groupOf)) if (group !== undefined) sizes.set(group, (sizes.get(group) ?? 0) + 1);
  const options = [...sizes].sort((a, b) => b[1] - a[1]).map(([group, size]) => new Option(`${group} (${count(size)})`, group));
  $("group").replaceChildren(new Option(`all (${count(cards.length)})`));
  for (const option of options) $("group").append(option);
  $("by-group").hidden = !sizes.size;
  $("by-score").hidden = !measure;
  $("measure").textContent = measure;
  $("low").value = $("high").value = "";
  [$("low").placeholder, $("high").placeholder] = [cards.at(-1)?.score, cards[0]?.score];
  $("bulk").querySelector("[data-all=relabel]").hidden = kind !== "label";
  $("about").textContent = about;
  $("cut").hidden = cards.length === data.totals[kind];
  $("cut").textContent = `To stay quick, this page has only the worst ${count(cards.length)} of ${count(data.totals[kind])}. ` +
    `All are in ${file}, and the next run with your decisions shows the next ones.`;
  filter();
}

// Another label: the start of a class's name will do, if no other class starts so.

function typedLabel() {
  const typed = $("label").value.trim();
  const alike = data.classes.filter((each) => each.toLowerCase().startsWith(typed.toLowerCase()));
  return !data.classes.includes(typed) && alike.length === 1 ? alike[0] : typed;
}

function chooseLabel() {
  if (!shown[cursor] || !takesLabel(shown[cursor])) return;
  $("label").value = $("hint").textContent = "";
  $("chooser").showModal();
}

function start() {
  load();
  $("save").onclick = save;
  $("undo").onclick = undo;
  if (!kinds.length) {
    $("filters").hidden = $("pages").hidden = true;
    $("about").textContent = "Nothing is flagged.";
    return draw();
  }
  for (const each of data.classes) $("classes").append(new Option(each));
  $("label").oninput = () => {
    const label = typedLabel();
    $("hint").textContent = label && (data.classes.includes(label) ? label : `A new class: ${label}`);
  };
  $("chooser").onsubmit = ({ submitter }) => {
    $("chooser").close();
    if (submitter.value) decideCurrent("relabel", typedLabel());
  };
  $("filters").oninput = filter;
  $("filters").onkeydown = (event) => {
    if (event.key !== "Enter" || event.target.type !== "number") return;
    event.preventDefault();
    focusCurrent();
  };
  $("bulk").onclick = ({ target }) => {
    if (!target.dataset.all) return;
    decide(shown.filter((card) => !isDecided(card)), target.dataset.all);
    draw();
    focusCurrent(false);
  };
  $("previous").onclick = () => move(cursor - (cursor % PAGE) - PAGE);
  $("next").onclick = () => move(cursor - (cursor % PAGE) + PAGE);
  addEventListener("storage", ({ key }) => { // the same review in another tab
    if (key !== STORE) return;
    load();
    draw();
  });

  const turn = (by) => { open(kinds.at((kinds.indexOf(kind) + by) % kinds.length)); focusCurrent(); };
  const keys = {
    k: () => decideCurrent("keep"), d: () => decideCurrent("drop"), r: () => decideCurrent("relabel"),
    l: chooseLabel, u: undo, s: save,
    arrowdown: () => move(cursor + 1), arrowup: () => move(cursor - 1),
    arrowright: () => turn(1), arrowleft: () => turn(-1),
  };
  document.onkeydown = (event) => {
    const key = event.key?.toLowerCase(), isChord = event.ctrlKey || event.metaKey;
    const action = isChord ? { z: undo, s: save }[key] : !event.altKey && keys[key];
    if (!action || $("chooser").open || event.target.matches("input, select")) return;
    event.preventDefault();
    action();
  };
  open(kinds[0]);
}

start();
