// The review page. Users' text enters it only as text nodes, and never as markup.
"use strict";

const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const PAGE = 20; // cards in the document at a time, which keeps it quick with any number
const COLUMNS = 40; // on a card; of a wider table, those in which the sample is most unusual
const STORE = `torch-rcs review 2 ${data.key}`;
const NO_LABEL = "(none)";
const KINDS = { // by the names of their tables
  doubtful_labels: {
    title: "Doubtful labels", flag: "doubtful label", measure: "Score",
    about: "Another class is likelier than the label. Undecided ones are left out of the clean data.",
  },
  outliers: {
    title: "Outliers", flag: "outlier", measure: "Score",
    about: "These lie far from the rest. Undecided ones are left out of the clean data.",
  },
  duplicates: {
    title: "Copies", flag: "copy", measure: "Group size",
    about: "A decision is for a group's copies, and the first stays. A copy is left out of the clean data unless you keep it.",
  },
  leaks: {
    title: "Leaks", flag: "leak", headline: "Also in the test set",
    about: "These also occur in the test set, or nearly. They are left out of the clean data unless you keep them.",
  },
  bad_pictures: {
    title: "Bad pictures", flag: "bad picture",
    about: "These are picked last. They stay in the clean data unless you drop them, or another flag takes them out.",
  },
  bad_texts: {
    title: "Bad texts", flag: "bad text",
    about: "Their answer is empty or loops, so they are picked last. They stay in the clean data unless you drop them, or another flag takes them out.",
  },
  earlier: {
    title: "Earlier decisions", headline: "Decided earlier",
    about: "This run has applied these. Change one, or clear it to give the sample its flags back.",
  },
};
const FLAGS = Object.keys(KINDS).filter((each) => KINDS[each].flag);
const kinds = Object.keys(KINDS).filter((each) => data.totals[each]);
const examples = new Map(data.examples), tests = new Set(data.tests);
const classes = data.classes.filter((each) => each !== NO_LABEL);
const fresh = Object.fromEntries(kinds.map((each) => [each, new Set(data.new[each])]));
const count = (number) => number.toLocaleString("en");
const capital = (text) => text.replace(/^./, (letter) => letter.toUpperCase());
const takesLabel = (card) => classes.length > 0 && !card.copies && card.other === undefined;
const subjectsOf = (card) => card.copies ?? [card.index];
// Without these marks, an arrow between two right-to-left labels would point back.
const isolated = (text) => (/[\u0590-\u08ff\ufb1d-\ufeff]/.test(text) ? `\u2068${text}\u2069` : text);

const flags = new Map(); // a sample's index to the kinds that it is flagged as
for (const each of kinds.filter((name) => FLAGS.includes(name))) {
  for (const index of data.cards[each].flatMap(subjectsOf)) flags.set(index, [...(flags.get(index) ?? []), each]);
}

let kind, shown = [], cursor = 0;

// Decisions: a sample's index to [decision, label, name, check, flags]. A drop answers all of a
// sample's flags. Any other decision answers those that it names, or all if it names none.

const steps = [];
let decisions = new Map(data.earlier.map(([index, ...rest]) => [index, rest]));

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

function answered(index) {
  const [word, , , , names] = decisions.get(index) ?? [];
  if (!word) return [];
  return word === "drop" || !names ? FLAGS : names.split(" ");
}

function isAnswered(index, flag) {
  return flag === "earlier" ? decisions.has(index) : answered(index).includes(flag);
}

const isDecided = (card, flag = kind) => subjectsOf(card).every((index) => isAnswered(index, flag));

function decision(index, word, label) {
  const [oldWord, oldLabel, ...known] = decisions.get(index) ?? [];
  const names = new Set(oldWord === "drop" ? [] : answered(index));
  if (kind === "earlier" && word === "clear") return undefined;
  if (kind === "earlier") for (const each of names.size ? [] : FLAGS) names.add(each);
  else if (word === "clear") names.delete(kind);
  else names.add(kind);
  // A new label outlasts what is said of the sample's other flags.
  const isAboutLabel = kind !== "duplicates" && kind !== "leaks" && (!kind.startsWith("bad_") || word === "clear");
  if (word === "relabel") names.add("doubtful_labels");
  else if (word !== "drop" && oldWord === "relabel" && !isAboutLabel) [word, label] = [oldWord, oldLabel];
  if (!names.size) return undefined;
  return [
    word === "clear" ? "keep" : word, word === "relabel" ? label : "",
    data.samples[index]?.name ?? known[0] ?? "", data.checks[index] ?? "", word === "drop" ? "" : [...names].join(" "),
  ];
}

function put(index, value) {
  if (value) decisions.set(index, value);
  else decisions.delete(index);
}

function decide(cards, word, label, isBulk = false) {
  const before = new Map();
  for (const card of cards) {
    for (const index of subjectsOf(card).filter((each) => !isBulk || !isAnswered(each, kind))) {
      before.set(index, decisions.get(index));
      put(index, decision(index, word, label ?? card.suggested_label));
    }
  }
  steps.push({ before, kind, card: cards[0] });
  store();
}

function decideCurrent(word, label) {
  const card = shown[cursor];
  if (!card || (word === "relabel" && !takesLabel(card))) return;
  if (word === "relabel" && (label ?? card.suggested_label) === undefined) return chooseLabel();
  decide([card], word, label);
  move(cursor + (word !== "clear"));
}

function undo() {
  const step = steps.pop();
  if (!step) return;
  for (const [index, earlier] of step.before) put(index, earlier);
  store();
  if (!shown.includes(step.card)) open(step.kind);
  move(shown.indexOf(step.card));
}

function save() {
  // An apostrophe keeps a spreadsheet from running a text as a formula; --decisions takes it off.
  const guarded = (text) => (/^\s*[-=+@]/.test(text) && !/^-?\d+(\.\d+)?$/.test(text) ? `'${text}` : text);
  const cell = (text) => (/[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const rows = [...decisions].sort((a, b) => a[0] - b[0]).map(([index, rest]) => [String(index), ...rest]);
  const lines = [["index", "decision", "label", "name", "check", "decided_flags"], ...rows];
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

// The page's own copy of a picture, and in its place the file itself if the browser can open that.
function enlarge(sample) {
  const picture = make("img", { src: sample.picture, alt: sample.name });
  const folder = data.folders[Number(data.samples[sample.index] !== sample)];
  if (folder && location.protocol === "file:") {
    const src = [folder, ...sample.name.split("/").map(encodeURIComponent)].join("/");
    make("img", { src, onload: () => { picture.src = src; } });
  }
  $("zoom").replaceChildren(picture, make("figcaption", {}, sample.name));
  $("zoom").showModal();
}

function figure(sample, caption) {
  const parts = [], onclick = () => enlarge(sample);
  if (sample.picture) parts.push(make("img", { src: sample.picture, alt: sample.name, title: sample.name, onclick }));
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
  const own = subjects[0][0].cells, order = [...data.columns.keys()];
  if (order.length > COLUMNS) order.sort((a, b) => Math.abs(own[b][1]) - Math.abs(own[a][1]));
  const places = order.slice(0, COLUMNS);
  const cell = ([text, shade]) => make("td", {
    dir: "auto", title: text, style: `background:rgba(${shade > 0 ? "240,140,46" : "76,120,200"},${Math.abs(shade) / 2})`,
  }, text);
  const row = (sample, title, className) => make(
    "tr", { className }, make("th", { title }, title), ...places.map((at) => cell(sample.cells[at])),
  );
  const corner = places.length < data.width ? `${places.length} of ${count(data.width)} columns` : "";
  return make("div", { className: "scroll" }, make(
    "table", {}, make("tr", {}, ...[corner, ...places.map((at) => data.columns[at])].map((name) => make("th", {}, name))),
    ...subjects.map(([sample, caption]) => row(sample, caption || sample.name, "subject")),
    ...beside.flatMap(([label, samples]) => samples.map((sample) => row(sample, `typical ${label ?? ""}`, ""))),
  ));
}

function headline(card, own) {
  const bold = (text) => make("b", {}, text);
  const labelled = own.label === undefined ? [] : [", labelled ", bold(own.label)];
  if (card.suggested_label !== undefined) return ["Labelled ", bold(own.label), ", looks like ", bold(card.suggested_label)];
  if (card.copies) return [bold(`${count(card.score)} alike`)];
  return [bold(KINDS[kind].headline ?? capital(card.problem ?? KINDS[kind].flag)), ...labelled];
}

function article(card, place) {
  const own = data.samples[card.index];
  const named = (sample, role) => [sample, [role, sample.name, sample.label].filter(Boolean).map(isolated).join(" · ")];
  let subjects = [[own, ""]], beside = [];
  if (card.copies) {
    subjects = [named(own, "first"), ...card.copies.slice(0, 3).map((at) => named(data.samples[at], "copy"))];
  } else if (kind === "leaks") {
    subjects = [named(own, "this"), named(data.others[card.other], "test")];
  } else {
    beside = [own.label ?? null, card.suggested_label].filter((label) => examples.get(label)?.length)
      .map((label) => [label, examples.get(label).map((at) => data.samples[at])]);
  }

  const [said, label] = (isDecided(card) && decisions.get(subjectsOf(card)[0])) || [""];
  const word = said === "relabel" && !takesLabel(card) ? "keep" : said;
  const act = (action) => (event) => {
    event.stopPropagation();
    if (event.detail > 1) return; // the first click of the two has moved another card under the pointer
    cursor = place;
    action();
  };
  const isOther = word === "relabel" && label !== card.suggested_label;
  const actions = make(
    "div", { className: "actions" },
    button(card.copies ? "Keep the copies" : "Keep", word === "keep", act(() => decideCurrent("keep")), "keep"),
    button(card.copies ? "Drop the copies" : "Drop", word === "drop", act(() => decideCurrent("drop")), "drop"),
    card.suggested_label !== undefined &&
      button(`Relabel as ${card.suggested_label}`, word === "relabel" && !isOther, act(() => decideCurrent("relabel")), "relabel"),
    takesLabel(card) &&
      button(isOther ? `Relabelled as ${label}` : "Other label…", isOther, act(chooseLabel), "relabel"),
    word && button("Clear", false, act(() => decideCurrent("clear")), "clear"),
  );
  const also = new Set(subjectsOf(card).flatMap((index) => flags.get(index) ?? []).filter((each) => each !== kind));
  const facts = [
    own.name === `#${card.index}` ? `index ${card.index}` : `${own.name} · index ${card.index}`,
    KINDS[kind].measure === "Score" && `score ${card.score}`,
    said !== word && `relabelled as ${label}`,
    ...[...also].map((each) => `also flagged: ${KINDS[each].flag}`),
  ];
  const note = subjectsOf(card).every((index) => tests.has(index)) ? "test split: never thinned by a flag"
    : subjectsOf(card).some((index) => fresh[kind].has(index)) && "new: stays unless you drop it";
  const head = make(
    "div", {}, make("h2", {}, ...headline(card, own), note && make("mark", {}, note)),
    make("div", { className: "about" }, facts.filter(Boolean).map(isolated).join(" · ")),
  );
  const figures = (!own.cells || own.text !== undefined) && make("div", { className: "subjects" }, ...subjects.map((pair) => figure(...pair)));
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

function groupOf(card) {
  const { label } = data.samples[card.index];
  return card.problem ?? (card.suggested_label === undefined ? label : `${isolated(label)} → ${isolated(card.suggested_label)}`);
}

function draw() {
  $("tabs").replaceChildren(...kinds.map((each) => {
    const cards = data.cards[each], done = cards.filter((card) => isDecided(card, each));
    const text = `${KINDS[each].title} ${count(done.length)}/${count(cards.length)}`;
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
  const cards = data.cards[kind], { about, measure } = KINDS[kind], sizes = new Map();
  for (const group of cards.map(groupOf)) if (group !== undefined) sizes.set(group, (sizes.get(group) ?? 0) + 1);
  const options = [...sizes].sort((a, b) => b[1] - a[1]).map(([group, size]) => new Option(`${group} (${count(size)})`, group));
  $("group").replaceChildren(new Option(`all (${count(cards.length)})`));
  for (const option of options) $("group").append(option);
  $("by-group").hidden = !sizes.size;
  $("by-score").hidden = !measure;
  $("measure").textContent = measure;
  $("low").value = $("high").value = "";
  [$("low").placeholder, $("high").placeholder] = [cards.at(-1)?.score, cards[0]?.score];
  $("bulk").querySelector("[data-all=relabel]").hidden = kind !== "doubtful_labels";
  $("about").textContent = about + (fresh[kind].size ? " Those marked new came to light through your decisions, and stay in." : "");
  $("cut").hidden = cards.length === data.totals[kind];
  $("cut").textContent = `To stay quick, this page has only the worst ${count(cards.length)} of ${count(data.totals[kind])}. ` +
    (kind === "earlier" ? "All are saved." : `All are in ${kind}.csv, and the next run with your decisions shows the next ones.`);
  filter();
}

// Another label, as the command will read it. The start of a class's name will do, if no other class starts so.

function typedLabel() {
  const typed = $("label").value.normalize("NFC").trim().split(/[\s\x1c-\x1f\x85]+/).join(" ").replace(/^'(?=\s*[-=+@])/, "");
  const number = (text) => (/^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(text) ? Number(text.replace(",", ".")) : null);
  const gist = (text) => number(text) ?? text.toLowerCase();
  const same = classes.filter((each) => gist(each) === gist(typed));
  const alike = same.length || number(typed) !== null ? same : classes.filter((each) => each.toLowerCase().startsWith(gist(typed)));
  return typed && !classes.includes(typed) && alike.length === 1 ? alike[0] : typed;
}

function checkLabel() {
  const label = typedLabel(), [pattern, why] = data.rule ?? [".*"], isKnown = classes.includes(label);
  let refusal = "";
  if (label === NO_LABEL) refusal = `${NO_LABEL} stands for no label. Drop the sample, or give it a class.`;
  else if (label && !isKnown && !new RegExp(`^(?:${pattern})$`, "i").test(label)) refusal = `“${label}” ${why}.`;
  $("label").setCustomValidity(refusal);
  $("hint").textContent = refusal || (label && (isKnown ? `The class ${label}` : `A new class: ${label}`));
}

function chooseLabel() {
  if (!shown[cursor] || !takesLabel(shown[cursor])) return;
  $("label").value = "";
  checkLabel();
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
  for (const each of classes) $("classes").append(new Option(each));
  $("label").oninput = checkLabel;
  $("zoom").onclick = () => $("zoom").close();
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
    decide(shown.filter((card) => !isDecided(card)), target.dataset.all, undefined, true);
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
    l: chooseLabel, c: () => decideCurrent("clear"), u: undo, s: save,
    arrowdown: () => move(cursor + 1), arrowup: () => move(cursor - 1),
    arrowright: () => turn(1), arrowleft: () => turn(-1),
  };
  document.onkeydown = (event) => {
    const key = event.key?.toLowerCase(), isChord = event.ctrlKey || event.metaKey;
    const action = isChord ? { z: undo, s: save }[key] : !event.altKey && keys[key];
    if (!action || document.querySelector("dialog[open]") || event.target.matches("input, select")) return;
    event.preventDefault();
    if (!event.repeat || key.startsWith("arrow")) action(); // a held key would decide on unseen samples
  };
  open(kinds[0]);
}

start();
