// One loop: a card for each variable, and the limits that hold the optimum back.

import { byId, fill, write, writeBadge } from "./dom.js";
import { draw } from "./trends.js";
import { badge, exact, known, number, withUnit } from "./words.js";

// As a share of its scale: how far past a limit an output must be to count as beyond it.
const BEYOND = 0.02;

let charts = [];

function variablesOf(loop) {
  return loop.captions.map((caption, i) => {
    const [value, command, setPoint] = [loop.values[i], loop.commands[i], loop.set_points[i]];
    const [low, high] = [loop.low[i], loop.high[i]];
    const sizes = [value, command, setPoint, low, high].filter(known).map(Math.abs);
    const scale = known(low) && known(high) ? high - low : Math.max(0, ...sizes);
    const path = loop.forecast?.paths[i];
    const [status, column] = [loop.statuses[i], loop.trended.indexOf(i)];
    return { ...caption, value, command, setPoint, low, high, scale, status, path, column };
  });
}

function statusOf({ kind, status, value, low, high, scale }, advisory) {
  if (!status && kind !== "cost") return ["no reading", "plain"];
  // In advisory mode these describe the advice, and the input itself is someone else's.
  if (advisory && kind === "input" && ["auto", "low", "high"].includes(status)) return badge("");
  if (kind === "output" && known(value)) {
    if (status === "high" && value > high + BEYOND * scale) return ["above limit", "caution"];
    if (status === "low" && value < low - BEYOND * scale) return ["below limit", "caution"];
  }
  return badge(status);
}

function factsOf({ command, setPoint, low, high, scale, path }, advisory) {
  const both = known(low) && known(high);
  const facts = [
    known(setPoint) && `set-point ${exact(setPoint)}`,
    known(command) && !advisory && `command ${number(command, scale)}`,
    path && `${advisory ? "with the advice" : "heading for"} ${number(path.at(-1), scale)}`,
    both && `limits ${exact(low)} to ${exact(high)}`,
    !both && known(low) && `at least ${exact(low)}`,
    !both && known(high) && `at most ${exact(high)}`,
  ];
  return facts.filter(Boolean).join(" · ");
}

function showGauge(gauge, { low, high }, marks) {
  gauge.hidden = !(known(low) && known(high) && high > low);
  marks.forEach((value, i) => {
    const mark = gauge.children[i];
    mark.hidden = !known(value);
    mark.style.setProperty("--at", Math.min(Math.max((value - low) / (high - low), 0), 1));
  });
}

function showCard(card, variable, advisory) {
  const { name, unit, value, command, setPoint, scale } = variable;
  const part = (selector) => card.querySelector(selector);
  // Where nothing is read back, the command is all that is known of an input.
  const shown = value ?? (advisory || variable.status === "lost" ? null : command);
  write(part("h3"), name);
  writeBadge(part(".badge"), statusOf(variable, advisory));
  write(part(".value"), number(shown, scale));
  write(part(".unit"), unit);
  part(".advice").hidden = !(advisory && known(command));
  write(part(".advice strong"), number(command, scale));
  showGauge(part(".gauge"), variable, [command ?? setPoint, shown]);
  write(part(".facts"), factsOf(variable, advisory));
  part(".trend").hidden = variable.column < 0;
  return part(".trend");
}

function verdictOf({ holding, settled, unexplained }) {
  if (!holding) return unexplained;
  if (!holding.length) return "No limit is holding it back.";
  return settled
    ? "Each figure holds for a small change of that limit alone."
    : "The loop is not at its optimum yet, so these are estimates.";
}

function showHolding(loop, variables) {
  const gain = variables[0].name === "profit" ? "profit gained" : "cost saved";
  fill(byId("holding"), "limit", loop.holding ?? [], (row, { variable, upper, price }) => {
    const { name, unit, low, high } = variables[variable];
    const [limit, worth] = [upper ? high : low, exact(Number(price.toPrecision(3)))];
    const value = known(limit) ? withUnit(exact(limit), unit) : "its limit";
    write(row.children[0], `${name} ${upper ? "≤" : "≥"} ${value}`);
    write(row.children[1], worth);
    write(row.children[2], `${gain} for 1 ${unit || "unit"} ${upper ? "more" : "less"}`);
  });
  write(byId("verdict"), verdictOf(loop));
}

export function showLoop(loop, rows) {
  const variables = variablesOf(loop);
  const { span, forecast, advisory } = loop;
  const ahead = span / (forecast ? 3 : 15);
  charts = [];
  for (const section of document.querySelectorAll("[data-kind]")) {
    const hasCard = ({ kind, value, column }) =>
      kind !== "cost" || known(value) || rows.of(column, span).values.some(known);
    const own = variables.filter((each) => each.kind === section.dataset.kind && hasCard(each));
    section.hidden = !own.length;
    fill(section.lastElementChild, "card", own, (card, variable) => {
      const { column, path } = variable;
      const options = { span, ahead, forecast: path && { ahead: forecast.ahead, path } };
      const element = showCard(card, variable, advisory);
      if (column >= 0) charts.push([element, () => draw(element, rows.of(column, span), options)]);
    });
  }
  showHolding(loop, variables);
  drawTrends();
}

let drawing = false;

// Only those in sight, and one at a time, so that drawing never holds up a reading or a warning.
export async function drawTrends() {
  if (drawing || !window.Plotly) return;
  drawing = true;
  try {
    for (let i = 0; i < charts.length; i++) {
      const [element, redraw] = charts[i];
      const { top, bottom, width } = element.getBoundingClientRect();
      if (!width || bottom < -innerHeight / 2 || top > 1.5 * innerHeight) continue;
      redraw();
      await new Promise((resume) => setTimeout(resume));
    }
  } finally {
    drawing = false;
  }
}
