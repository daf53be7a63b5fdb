// Asks for the state once a second, shows it, and says when it is stale.

import { byId, fill, write, writeBadge } from "./dom.js";
import { drawTrends, showLoop } from "./loop.js";
import { Rows } from "./trends.js";
import { badge, clockTime, duration } from "./words.js";

// In milliseconds. A request outlasts the warning, so that a slow link still gets its answers.
const POLL = 1000;
const STALE_AFTER = 2500;
const GIVE_UP = 10_000;
const MOST_EVENTS = 15;

const rows = new Rows();
let screen = null;
let failed = false;
let asked = stamp();

// Both clocks are this browser's. One stops while the device sleeps, and the other can be set.
function stamp() {
  return [performance.now(), Date.now()];
}

function age() {
  return Math.max(...stamp().map((now, i) => now - asked[i]));
}

function showBanner(id, heading, text) {
  const banner = byId(id);
  banner.hidden = !text;
  write(banner.children[0], heading);
  write(banner.children[1], text ?? "");
}

function staleness() {
  if (failed || age() > STALE_AFTER) {
    const silence = duration(age() / 1000);
    return ["No live data", `The ${screen?.source ?? "server"} has not answered for ${silence}.`];
  }
  const headline = screen?.loop?.headline;
  if (!headline?.stopped) return null;
  return ["Loop stopped", `Its last period was ${duration(headline.idle)} ago.`];
}

function showState() {
  const stale = staleness();
  const faults = screen?.loops?.filter((loop) => loop.mode === "fault").length;
  let state = badge(screen?.loop?.headline.mode ?? "");
  if (faults) state = [`${faults} at fault`, "alarm"];
  if (stale) state = ["stale", "stale"];
  document.body.classList.toggle("stale", Boolean(stale));
  showBanner("stale", ...(stale ?? ["", ""]));
  writeBadge(byId("mode"), state);
  document.title = [state[0].toUpperCase(), byId("name").textContent].filter(Boolean).join(" · ");
}

function showLoops(loops) {
  const rank = ({ mode, stopped }) => (mode === "fault" ? 0 : stopped ? 1 : 2);
  const byName = new Intl.Collator([], { numeric: true }).compare;
  loops.sort((a, b) => rank(a) - rank(b) || byName(a.name, b.name));
  const shared = new Set(loops.map((loop) => loop.owner)).size > 1;
  fill(byId("loops"), "loop", loops, ({ firstChild: link }, loop) => {
    const { owner, name, mode, fault, idle, stopped } = loop;
    const notes = [fault, stopped && `no step for ${duration(idle)}`, shared && `key ${owner}`];
    link.href = `?${new URLSearchParams({ loop: name, owner })}`;
    write(link.children[0], name);
    writeBadge(link.children[1], stopped && mode !== "fault" ? ["stopped", "stale"] : badge(mode));
    write(link.children[2], notes.filter(Boolean).join(" · "));
  });
}

function showEvents(events) {
  events.sort((a, b) => a.time - b.time);
  // Of an event that keeps coming, only the latest.
  const distinct = events.filter(({ text }, i) => text !== events[i + 1]?.text);
  const latest = distinct.slice(-MOST_EVENTS).reverse();
  fill(byId("events"), "event", latest, (row, { time, text, abnormal }) => {
    row.classList.toggle("abnormal", abnormal);
    write(row.children[0], clockTime(time));
    write(row.children[1], text);
  });
}

function show({ source, events, trouble, loops, loop, notice }) {
  const chosen = source === "node" && new URLSearchParams(location.search).get("loop");
  const message = notice ?? (loops?.length === 0 ? "No loop is open." : "");
  write(byId("name"), loop?.headline.name ?? (chosen || `flowjump ${source}`));
  write(byId("about"), loop?.about ?? (loops ? `open loops: ${loops.length}` : ""));
  write(byId("notice"), message);
  showBanner("fault", "Fault", [trouble, loop?.headline.fault].filter(Boolean).join("; "));
  const parts = { back: chosen, notice: message, loops: loops?.length };
  Object.assign(parts, { why: loop, variables: loop, objective: loop });
  for (const [id, shown] of Object.entries(parts)) byId(id).hidden = !shown;
  if (loops) showLoops(loops);
  if (loop) showLoop(loop, rows);
  showEvents(events);
}

async function refresh() {
  const query = new URLSearchParams(location.search);
  query.set("trend", rows.identity);
  query.set("rows", rows.count);
  // The data are as old as the question, however long the answer has been on its way.
  const now = stamp();
  try {
    const response = await fetch(`state?${query}`, { signal: AbortSignal.timeout(GIVE_UP) });
    const state = await response.json();
    if (state.trend) rows.take(state.trend, state.screen.loop.trended.length);
    show(state.screen);
    [screen, asked, failed] = [state.screen, now, false];
  } catch (error) {
    failed = true;
    console.warn(error);
  }
  showState();
}

// A hidden page asks for nothing. It goes stale, and says so until it has asked again.
async function poll() {
  const pause = new Promise((resume) => setTimeout(resume, POLL));
  if (!document.hidden) await refresh();
  pause.then(poll);
}

poll();
setInterval(showState, 250);
document.addEventListener("visibilitychange", showState);
for (const event of ["load", "resize"]) addEventListener(event, drawTrends);
