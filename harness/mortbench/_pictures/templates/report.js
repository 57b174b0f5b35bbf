"use strict";
// This script sorts and filters the leaderboard, from the data that report_filters.py puts in the page.
// It works out means and ranks as leaderboard/board.py does, but it only looks up verdicts and never runs a test.

const data = JSON.parse(document.getElementById("scores").textContent);
const board = document.getElementById("board");
const menus = [...document.querySelectorAll("#filters select")];
const headers = [...board.tHead.rows[0].cells];
const rows = [...board.tBodies[0].rows].map((element, at) => ({ element, entry: data.rows[at], values: Object.create(null), texts: Object.create(null) }));
const sums = new DataView(Uint8Array.from(atob(data.sums), (byte) => byte.charCodeAt(0)).buffer);
const hasBaseline = data.baseline !== null;
const width = data.bests.length + (hasBaseline ? 1 : 0);

const COUNTS = ["rank", "cells", "failed"];
const HIGHER_IS_BETTER = ["win_rate", "skill", "cells"];
const order = { column: "rank", reversed: false };

const total = (numbers) => numbers.reduce((sum, number) => sum + number, 0);
const distance = (score, best) => (best === "lowest" ? score : best === "highest" ? -score : Math.abs(score - best));
const finite = (number) => (Number.isFinite(number) ? number : NaN);
const compare = (one, other) => (one < other ? -1 : one > other ? 1 : 0);

// A part holds the sums of one surface and horizon. Find the parts that the menus' choice covers.
function chosenParts(choice) {
  // A whole window is a part of its own, since a root mean square is not the mean of its horizons'.
  const matches = (label, at) => label === choice[at] || (choice[at] < 0 && menus[at].name !== "horizon");
  return [...data.parts.keys()].filter((part) => data.parts[part].labels.every(matches));
}

function mean(parts, entry, column) {
  const sum = (part) => sums.getFloat64(8 * ((part * rows.length + entry) * width + column), true);
  return total(parts.map(sum)) / total(parts.map((part) => data.parts[part].defined[column]));
}

// Turn a verdict's text into a number to sort by: "yes" comes first, and an interval goes by its lower end.
const sortable = (text) => ({ yes: 0, no: 1 })[text] ?? parseFloat(text);

// Work out each row's values from the chosen parts, and copy its verdict if this choice was tested.
function workOut(parts, places, tested) {
  const loss = (entry) => finite(distance(mean(parts, entry, data.ranking), data.bests[data.ranking]));
  const rounded = rows.map(({ entry }) => Number(loss(entry).toPrecision(12)));
  const baseline = hasBaseline ? loss(data.baseline) : NaN;
  rows.forEach((row, at) => {
    const { entry } = row;
    const ranked = !Number.isNaN(rounded[at]);
    const failed = total(parts.map((part) => data.parts[part].failed[entry] ?? 0));
    const summed = new Map([
      ["rank", ranked ? 1 + rounded.filter((other) => other < rounded[at]).length : NaN],
      ...data.metrics.map((name, column) => [name, mean(parts, entry, column)]),
      ["win_rate", hasBaseline && ranked && !Number.isNaN(baseline) ? mean(parts, entry, width - 1) : NaN],
      ["skill", finite((baseline - loss(entry)) / Math.abs(baseline))],
      ["cells", places - failed],
      ["failed", failed],
    ]);
    data.columns.forEach((name, column) => {
      if (summed.has(name)) {
        row.values[name] = summed.get(name);
      } else if (name === "entry" || name === "flag") {
        row.values[name] = row.texts[name] = row.element.cells[column].textContent; // Flags describe the whole run.
      } else {
        row.texts[name] = tested?.columns[name]?.[entry] ?? "";
        row.values[name] = sortable(row.texts[name]);
      }
    });
  });
}

// A column has one number of decimals, set by its typical value, as in _support/text_tables.py.
function formatter(values) {
  const sizes = values.filter((value) => Number.isFinite(value) && value).map(Math.abs).sort(compare);
  const decimals = Math.max(3 - Math.floor(Math.log10(sizes[(sizes.length - 1) >> 1] ?? 1)), 1);
  return (value) => {
    if (!Number.isFinite(value)) return value > 0 ? "inf" : "-inf";
    if (decimals < 8 && Math.abs(value) < 1e7) return value.toFixed(decimals);
    return value.toExponential(3).replace(/e([+-])(\d)$/, (_, sign, digit) => `e${sign}0${digit}`);
  };
}

function write() {
  data.columns.forEach((name, column) => {
    if (name === "entry") return;
    const format = COUNTS.includes(name) ? String : formatter(rows.map((row) => row.values[name]));
    const text = (row) => row.texts[name] ?? (Number.isNaN(row.values[name]) ? "" : format(row.values[name]));
    rows.forEach((row) => (row.element.cells[column].textContent = text(row)));
  });
}

// Sort with the best first, or the worst if reversed. Blanks come last either way.
function byColumn(column, reversed = false) {
  const best = data.bests[data.metrics.indexOf(column)] ?? (HIGHER_IS_BETTER.includes(column) ? "highest" : "lowest");
  return (one, other) => {
    const [first, second] = [one, other].map((row) => distance(row.values[column], best));
    return Number.isNaN(first) - Number.isNaN(second) || (reversed ? -1 : 1) * compare(first, second);
  };
}

function arrange() {
  const rules = [byColumn(order.column, order.reversed), ...["rank", "failed", "entry"].map((name) => byColumn(name))];
  const sorted = [...rows].sort((one, other) => rules.reduce((found, rule) => found || rule(one, other), 0));
  sorted.forEach((row, at) => {
    const starts = at > 0 && row.texts.dm_rank !== sorted[at - 1].texts.dm_rank;
    row.element.classList.toggle("contender", row.texts.contender === "yes");
    row.element.classList.toggle("new-tier", starts && ["rank", "dm_rank"].includes(order.column));
  });
  board.tBodies[0].append(...sorted.map((row) => row.element));
  headers.forEach((header) => header.removeAttribute("aria-sort"));
  const [first, last] = [0, -1].map((at) => sorted.map((row) => row.values[order.column]).filter((value) => !Number.isNaN(value)).at(at));
  headers[data.columns.indexOf(order.column)].setAttribute("aria-sort", first > last ? "descending" : "ascending");
}

function describe(chosen, places, tested) {
  const labels = chosen.map((menu) => `${menu.name} ${menu.selectedOptions[0].text}`).join(", ");
  if (!places) return `No cell has ${labels}.`;
  const flags = `--by ${chosen.map((menu) => menu.name)}`;
  const cure = chosen.length > 1 ? "From Python, Results.by gives it" : `mortbench report ${flags} gives it`;
  const verdict = tested ? `; ${tested.sample}` : `. The verdict was not worked out for this choice. ${cure}`;
  return `Only ${labels}: ${places} ${places === 1 ? "cell" : "cells"}${verdict}.`;
}

function update() {
  const choice = menus.map((menu) => Number(menu.value));
  const chosen = menus.filter((_, at) => choice[at] >= 0);
  const parts = chosenParts(choice);
  const places = total(parts.map((part) => data.parts[part].places));
  const tested = data.tested[choice.join()];
  workOut(parts, places, tested);
  write();
  arrange();
  board.hidden = !places;
  document.getElementById("choice").textContent = chosen.length ? describe(chosen, places, tested) : "";
  document.getElementById("caption").hidden = chosen.length > 0; // The caption describes the whole run.
}

headers.forEach((header, at) => {
  const column = data.columns[at];
  const button = Object.assign(document.createElement("button"), { type: "button", textContent: header.textContent });
  header.replaceChildren(button);
  header.addEventListener("click", () => {
    Object.assign(order, { column, reversed: order.column === column && !order.reversed });
    arrange();
  });
});
menus.forEach((menu) => menu.addEventListener("change", update));
document.getElementById("filters").hidden = !menus.length;
document.getElementById("sorting").hidden = false;
update();

for (const reading of document.querySelectorAll(".reading")) {
  const matrix = reading.nextElementSibling.querySelector("table");
  reading.hidden = false;
  matrix.addEventListener("pointerover", ({ target }) => {
    if (!target.title) return;
    const [row, column] = [target.parentElement.cells[0], matrix.rows[0].cells[target.cellIndex]];
    reading.textContent = `${row.textContent} and ${column.textContent}: ${target.title}`;
  });
}

// A reader cannot open a folded section on paper, so they are opened before printing.
addEventListener("beforeprint", () => document.querySelectorAll("details:not(.numbers)").forEach((each) => (each.open = true)));
