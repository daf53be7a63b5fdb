// The trends: their rows as the server sends them, and their drawing by Plotly.

import { duration, known } from "./words.js";

const MOST_ROWS = 600;
// A row is the time and then these, each with an entry for every variable that has a trend.
const SERIES = ["values", "commands", "setPoints", "low", "high"];
const TICKS = [15, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 21600, 43200, 86400];

export class Rows {
  identity = "";
  count = 0;
  rows = [];

  take({ identity, count, rows }, variables) {
    if (identity !== this.identity) this.rows = [];
    Object.assign(this, { identity, count, variables });
    const bytes = Uint8Array.from(atob(rows), (letter) => letter.charCodeAt(0));
    const numbers = new Float64Array(bytes.buffer);
    const width = 1 + SERIES.length * variables;
    for (let at = 0; at < numbers.length; at += width) {
      this.rows.push(numbers.slice(at, at + width));
    }
    this.rows = this.rows.slice(-MOST_ROWS);
  }

  // One variable's series, against the seconds before the last row. Null breaks a line.
  of(column, span) {
    const now = this.rows.at(-1)?.[0];
    const series = Object.fromEntries(["times", ...SERIES].map((name) => [name, []]));
    const add = (time, row) => {
      series.times.push(time);
      SERIES.forEach((name, i) => {
        const value = row?.[1 + i * this.variables + column];
        series[name].push(known(value) ? value : null);
      });
    };
    for (const row of this.rows.filter((each) => now - each[0] <= span)) {
      if (row[0] - now - series.times.at(-1) > span / 15) add(row[0] - now, null);
      add(row[0] - now, row);
    }
    return series;
  }
}

// It takes in a limit only when that is near, or a far one would flatten the trend.
function valueRange(values, limits) {
  if (!values.length) return [0, 1];
  let [low, high] = [Math.min(...values), Math.max(...values)];
  const size = limits.length === 2 ? limits[1] - limits[0] : Math.max(-low, high);
  const reach = Math.max(high - low, 0.02 * size) || 1;
  for (const limit of limits.filter((each) => each > low - reach && each < high + reach)) {
    [low, high] = [Math.min(low, limit), Math.max(high, limit)];
  }
  const half = 0.6 * Math.max(high - low, reach);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

function timeTicks(span, ahead) {
  const step = TICKS.find((each) => each >= span / 3) ?? span / 3;
  const tickvals = [-3, -2, -1, 0, 1].map((i) => i * step).filter((t) => t >= -span && t < ahead);
  const label = (t) => (t ? `${t < 0 ? "−" : "+"}${duration(Math.abs(t))}` : "now");
  return { tickvals, ticktext: tickvals.map(label) };
}

// `forecast` has the times `ahead` and the `path`, if there is one. `ahead` is the room for it.
export function draw(element, series, { span, ahead, forecast }) {
  const style = getComputedStyle(element);
  const color = (name) => style.getPropertyValue(`--${name}`);
  const trace = (x, y, line) => ({ x, y, mode: "lines", line });
  const onward = (y, line) =>
    trace([...series.times, ahead], [...y, y.at(-1)], { shape: "hv", ...line });
  const limit = { color: color("faint"), width: 1.5, dash: "5px,4px" };
  const wanted = { color: color("faint"), width: 1 };
  const measured = { color: color("ink"), width: 1.8 };
  const path = forecast?.path.slice(0, -1) ?? [];
  const traces = [
    onward(series.low, limit),
    onward(series.high, limit),
    onward(series.setPoints, wanted),
    onward(series.commands, wanted),
    trace(series.times, series.values, measured),
    trace(forecast?.ahead ?? [], path, { ...measured, dash: "2px,3px" }),
  ];
  const shown = [series.values, series.commands, series.setPoints, path].flat().filter(known);
  const limits = [series.low.at(-1), series.high.at(-1)].filter(known);
  const axis = { gridcolor: color("grid"), zeroline: false };
  const layout = {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: { l: 44, r: 4, t: 6, b: 20, pad: 2 },
    showlegend: false,
    paper_bgcolor: color("panel"),
    plot_bgcolor: color("panel"),
    font: { family: style.fontFamily, size: 11, color: color("quiet") },
    xaxis: {
      ...axis,
      ...timeTicks(span, ahead),
      range: [-span, ahead],
      tickangle: 0,
      zeroline: true,
      zerolinecolor: color("rule"),
    },
    yaxis: { ...axis, range: valueRange(shown, limits), nticks: 5, automargin: "left" },
  };
  window.Plotly.react(element, traces, layout, { staticPlot: true });
}
