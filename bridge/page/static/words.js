// Numbers, times, modes and statuses as an operator reads them.

// A badge is a text and a tone. To rest on a limit is normal for an optimizer.
const BADGES = {
  auto: ["auto", "plain"],
  good: ["good", "plain"],
  low: ["▼ at lower limit", ""],
  high: ["▲ at upper limit", ""],
  advisory: ["advisory", ""],
  manual: ["manual", "caution"],
  tracking: ["tracking", "caution"],
  predicted: ["predicted", "caution"],
};

export const badge = (word) => BADGES[word] ?? [word, word && "alarm"];

export const known = (value) => Number.isFinite(value);

// With about four digits of `scale`, so that the digits stay in place as the value moves.
export function number(value, scale = value) {
  if (!known(value)) return "—";
  const size = Math.abs(scale) || Math.abs(value) || 1;
  const decimals = Math.max(3 - Math.floor(Math.log10(size)), 0);
  const plain = decimals <= 7 && Math.abs(value) < 1e9;
  const text = plain ? value.toFixed(decimals) : value.toExponential(3);
  return (Number(text) ? text : text.replace("-", "")).replace("-", "−");
}

// For a number that stands still, such as a limit.
export const exact = (value) => String(Number(value.toPrecision(6))).replace("-", "−");

export const withUnit = (text, unit) => (unit ? `${text} ${unit}` : text);

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export function clockTime(unixTime) {
  const date = new Date(1000 * unixTime);
  const time = date.toLocaleTimeString([], { hourCycle: "h23" });
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString([], { month: "short", day: "numeric" })} ${time}`;
}
