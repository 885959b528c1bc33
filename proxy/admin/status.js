// Whatever comes from the proxy is put on the page as text nodes, never as markup.
"use strict";

const POLL_MS = 2000;
const PATIENCE_MS = 5000;
const FIRST_ROUTES = 25;
const FIRST_ADVICE = 12;
// bestby aims at the budget, so a share a little above it, or of a few responses, is only noise.
const TOLERANCE = 1.2;
const FEWEST_STALE = 10;

const $ = (selector) => document.querySelector(selector);
const rows = new Map();
let status = null;
let heardAt = null;
let showAll = false;
let shownAdvice = "";
let polls = 0;
let timer = 0;

// Text

const count = (n) =>
  n.toLocaleString("en", Math.abs(n) < 1e6 ? { maximumFractionDigits: 0 } : { notation: "compact" });
const plural = (n, one, many = `${one}s`) => `${count(n)} ${Math.round(n) === 1 ? one : many}`;
const brief = (n) => String(Number(n.toPrecision(n < 100 ? 2 : 3)));
const exact = (share) => `${Number((share * 100).toPrecision(3))}%`;

function percent(share) {
  if (share === null) return "–";
  return `${(share * 100).toFixed(share >= 0.00005 && share < 0.001 ? 2 : 1)}%`;
}

function duration(seconds) {
  if (seconds === null) return "–";
  const units = [["d", 86400], ["h", 3600], ["min", 60]];
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? (seconds < 1 ? ["ms", 0.001] : ["s", 1]);
  return `${brief(seconds / size)} ${unit}`;
}

const every = (rate) => (rate === null ? "–" : rate > 1e-12 ? duration(1 / rate) : "never");
const saved = (of) => percent(of.requests ? 1 - of.calls / of.requests : null);
const isOver = (of) => of.stale >= FEWEST_STALE && of.stale_ratio > TOLERANCE * of.allowed_ratio;
const callsIn = (calls, quota) => `${plural(calls, "call")} in ${duration(quota.seconds)}`;
const quotaNeeded = (quota) =>
  quota.needed_calls ? ` About ${callsIn(quota.needed_calls, quota)} would hold the budget.` : "";

// Elements

function element(name, className, ...children) {
  const made = document.createElement(name);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function shape(name, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.append(...children);
  return made;
}

// Only what differs is replaced, so that a selection or a click in progress survives an update.
function fill(parent, children) {
  children.forEach((child, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

function say(selector, text) {
  const target = $(selector);
  target.hidden = !text;
  if (target.textContent !== (text || "")) target.textContent = text || "";
}

// Charts

const ceiling = (trend, budget) => Math.min(1, Math.max(2 * budget, ...trend)) || 0.01;

function chart(of, budget) {
  const top = ceiling(of.trend, budget);
  const y = (share) => (100 - (100 * share) / top).toFixed(1);
  const x = (at) => (100 - (100 * status.ago[at]) / (status.ago[0] || 1)).toFixed(1);
  const path = of.trend.map((share, at) => {
    if (share === null) return "";
    return `${(of.trend[at - 1] ?? null) === null ? "M" : "L"}${x(at)} ${y(share)}h0`;
  });
  const label = `Stale share over time: ${percent(of.stale_ratio)} against a budget of ${exact(budget)}`;
  return shape(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", class: isOver(of) ? "over" : "" },
    shape("title", {}, label),
    shape("path", { class: "floor", d: "M0 100H100" }),
    shape("path", { class: "budget", d: `M0 ${y(budget)}H100` }),
    shape("path", { class: "trend", d: path.join("") }),
  );
}

function plot(route) {
  const axis = (way, ...labels) => element("div", `axis ${way}`, ...labels.map((l) => element("span", "", l)));
  return element(
    "div",
    "plot",
    axis("up", percent(ceiling(route.trend, route.budget)), "0%"),
    chart(route, route.budget),
    element("span", ""),
    axis("", `${duration(status.ago[0])} ago`, "now"),
  );
}

function ttlBins(counts) {
  const bounds = status.ttl_bounds;
  const cells = counts.flatMap((n, at) => {
    if (!n) return [];
    const bar = element("span", "fill");
    bar.style.width = `${(100 * n) / Math.max(...counts)}%`;
    const name = at < bounds.length ? `≤ ${duration(bounds[at])}` : `> ${duration(bounds.at(-1))}`;
    return [element("span", "", name), element("span", "", bar), element("span", "quiet", count(n))];
  });
  return cells.length ? element("div", "bins", ...cells) : element("p", "quiet", "Nothing has been stored.");
}

// Sections

function showTiles(section, of, quota) {
  const tile = (name, value, note, ...more) =>
    element("div", "card", element("div", "", name, value, element("span", "quiet", note)), ...more);
  const big = (text, className = "") => element("b", className, text);
  const budget = of.allowed_ratio ?? status.budget;
  fill(section.querySelector(".tiles"), [
    tile("Requests", big(count(of.requests)), `in ${duration(status.seconds)}`),
    tile("Hit ratio", big(percent(of.hit_ratio)), "from the cache"),
    tile("Calls saved", big(saved(of)), `${plural(of.calls, "call")} made`),
    ...(quota ? [tile("Quota left", big(count(quota.remaining)), `of ${callsIn(quota.calls, quota)}`)] : []),
    tile(
      "Stale responses",
      big(percent(of.stale_ratio), isOver(of) ? "over" : ""),
      `budget ${exact(budget)} (dashed)`,
      chart(of, budget),
    ),
  ]);
}

function summaryOf(route) {
  const cell = (name, ...value) => element("span", "", element("span", "label", name), ...value);
  const tags = [
    route.mode !== "learn" && element("span", "tag", route.mode),
    route.advice.length > 0 && element("span", "tag", "advice"),
    route.failures > 0 && element("span", "tag over", "failures"),
    route.withheld > 0 && element("span", "tag", "quota"),
    isOver(route) && element("span", "tag over", "over budget"),
  ];
  const stale = element("b", isOver(route) ? "over" : "", percent(route.stale_ratio));
  return [
    element("span", "", element("code", "", route.name), ...tags.filter(Boolean)),
    cell("Requests", count(route.requests)),
    cell("Hit ratio", percent(route.hit_ratio)),
    cell("Calls saved", saved(route)),
    cell("Changes every", every(route.change_rate)),
    cell("Mean TTL", duration(route.mean_ttl)),
    cell("Stale / budget", stale, element("span", "quiet", ` / ${exact(route.budget)}`)),
    element("span", "", route.stale_ratio === null ? "" : chart(route, route.budget)),
  ];
}

function detailOf(route) {
  const part = (title, ...content) => element("div", "", element("h3", "", title), ...content);
  const reasons = [...route.uncached, ...route.failed].map(({ reason, meaning, count: n }) =>
    element("p", "reason", `${count(n)} × `, element("code", "", reason), element("span", "quiet", ` ${meaning}.`)),
  );
  const facts = [
    `${route.automatic ? "An automatic" : "A configured"} route: mode ${route.mode}, policy ${route.policy}.`,
    route.mode === "shadow" ? "Learning would have made" : "It made",
    `${plural(route.calls, "upstream call")} and served about ${plural(route.stale, "stale response")}`,
    `in ${duration(status.seconds)}. Each point of the chart covers the ${duration(status.point_seconds)} before it.`,
    route.withheld > 0 ? `The upstream's quota held back ${plural(route.withheld, "call")}.` : "",
  ];
  return [
    part(`Stale share against the ${exact(route.budget)} budget (dashed)`, plot(route)),
    part("TTLs given since the start", ttlBins(route.ttl_counts)),
    part("Not cached since the start", ...(reasons.length ? reasons : [element("p", "quiet", "None.")])),
    element("p", "quiet", facts.join(" ")),
  ];
}

function rowOf(route) {
  if (!rows.has(route.name)) {
    const row = element("details", "", element("summary", "columns"), element("div", "detail"));
    row.addEventListener("toggle", () => showRoutes(false));
    rows.set(route.name, row);
  }
  const row = rows.get(route.name);
  fill(row.firstChild, summaryOf(route));
  fill(row.lastChild, row.open ? detailOf(route) : []);
  return row;
}

function showRoutes(reorder) {
  const list = $("#routes");
  const wanted = $("#filter").value.trim().toLowerCase();
  const order = $("#order").value;
  // Rows stay where they are while someone is reading one.
  const held = !reorder && list.matches(":hover, :focus-within, :has([open])") ? [...list.children] : [];
  const place = (route) => held.indexOf(rows.get(route.name)) + 1 || held.length + 1;
  const rank = (route) => (order === "name" ? 0 : (route[order] ?? -1));
  const matching = status.routes
    .filter((route) => route.name.toLowerCase().includes(wanted))
    .sort((a, b) => place(a) - place(b) || rank(b) - rank(a) || a.name.localeCompare(b.name));
  const shown = (showAll ? matching : matching.slice(0, FIRST_ROUTES)).map(rowOf);

  for (const [name, row] of rows) {
    if (shown.includes(row)) continue;
    row.remove();
    rows.delete(name);
  }
  shown.forEach((row, at) => list.children[at] === row || list.insertBefore(row, list.children[at] ?? null));
  say("#more", shown.length < matching.length && `Show all ${matching.length} routes`);
  const none = status.routes.length
    ? "No route matches the filter."
    : `No requests yet. Send some to ${status.listen}, and their routes appear here.`;
  say("#empty", !matching.length && none);
}

function adviceCard({ route, text, config }) {
  const name = element("h3", "", element("code", "", route));
  const parts = text.split(/`([\w:= -]+)`/).map((part, at) => (at % 2 ? element("code", "", part) : part));
  const words = element("div", "words", name, element("p", "", ...parts));
  if (!config) return element("div", "card", words);
  const entry = element("pre", "", config.replace(/^/gm, "  "));
  const button = element("button", "", "Copy");
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(entry);
    // Outside HTTPS and localhost there is no clipboard, and the selection has to do.
    const copying = navigator.clipboard?.writeText(`${entry.textContent}\n`) ?? Promise.reject();
    button.textContent = await copying.then(() => "Copied", () => "Selected");
  });
  return element("div", "card", words, entry, button);
}

function showAdvice() {
  const isUnused = (route) => !route.automatic && !route.requests; // its path is probably mistyped
  const wanted = $("#filter").value.trim().toLowerCase();
  const advice = status.routes
    .filter((route) => route.name.toLowerCase().includes(wanted))
    .sort((a, b) => isUnused(b) - isUnused(a) || b.calls - a.calls)
    .flatMap((route) => route.advice.map((each) => ({ route: route.name, isUnused: isUnused(route), ...each })))
    .slice(0, showAll ? Infinity : FIRST_ADVICE)
    .sort((a, b) => b.isUnused - a.isUnused || a.route.localeCompare(b.route));
  $("#advice").hidden = !advice.length;
  if (shownAdvice === JSON.stringify(advice)) return;
  shownAdvice = JSON.stringify(advice);
  $("#advice .cards").replaceChildren(...advice.map(adviceCard));
}

function shortage(quota) {
  const limit = quota.source === "headers" ? "The upstream's quota" : "upstream_rate";
  const where = quota.covers_all_routes ? "" : ' on the routes marked "quota"';
  return `${limit} bounds TTLs${where}, so answers are staler.${quotaNeeded(quota)}`;
}

function show(reorder) {
  const { total, shadow } = status;
  const store = `${plural(status.entries, "entry", "entries")} in memory${status.redis ? `, Redis ${status.redis}` : ""}`;
  say("#about", `${status.listen} → ${status.upstream} · ${store} · up ${duration(status.uptime)}`);
  say(
    "#redis",
    status.redis === "away" &&
      `Redis is away. Memory carries on alone, and no entry is trusted for more than ${duration(status.offline_ttl)}.`,
  );
  say("#short", status.quota?.binds && shortage(status.quota));
  say(
    "#failing",
    total.failures > 0.05 * total.calls &&
      `${count(total.failures)} of ${plural(total.calls, "upstream call")} failed in the last ` +
        `${duration(status.seconds)}. Open a route to see why.`,
  );
  $("main").hidden = false;
  $("#shadow").hidden = $("#total h2").hidden = !shadow;
  $("#total").hidden = Boolean(shadow) && status.mode === "shadow" && total.stale_ratio === null;
  if (shadow) showTiles($("#shadow"), shadow);
  showTiles($("#total"), total, status.quota);
  showRoutes(reorder);
  showAdvice();
}

// The proxy

async function call(path, options = {}) {
  // Relative, so that it works under a path prefix; and rebuilt, since fetch refuses a URL with a password.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("bestby is not answering");
  });
  const answer = await response.json().catch(() => null);
  if (!response.ok || !answer) throw new Error(answer?.error ?? `the answer had status ${response.status}`);
  return answer;
}

async function poll() {
  const mine = ++polls;
  clearTimeout(timer);
  if (document.hidden && status) return;
  const answer = await call(`status?span=${$("#span").value}`).catch((error) => error);
  if (mine !== polls) return;
  timer = setTimeout(poll, POLL_MS);

  const lost = answer instanceof Error;
  const age = heardAt ? ` These figures are from ${heardAt.toLocaleTimeString()}.` : "";
  document.body.classList.toggle("lost", lost);
  say("#pulse", lost ? "offline" : answer.ready ? "live" : "draining");
  say("#lost", lost && `No news: ${answer.message}.${age} Still trying.`);
  if (lost) return;
  [status, heardAt] = [answer, new Date()];
  show(false);
}

function* explanation({ verdict, reason, why, route, key, entry, quota, other_variants: others }) {
  yield ["Verdict", `${verdict}${reason ? ` (${reason})` : ""}: ${why}`];
  yield ["Route", `${route.name} (mode ${route.mode}, budget ${exact(route.budget)}, ${route.policy})`];
  if (key) {
    const headers = Object.entries(key.headers).map(([name, cause]) => ` + ${name} (${cause})`);
    yield ["Key", `${key.method} ${key.upstream}${key.target}${headers.join("")}`];
    if (key.ignored_headers.length) yield ["Not in the key", key.ignored_headers.join(", ")];
  }
  if (others) yield ["Variants", `${count(others)} stored here for other headers`];
  if (quota) {
    const effect = quota.binds ? ` It bounds TTLs.${quotaNeeded(quota)}` : "";
    yield ["Quota", `${count(quota.remaining)} of ${callsIn(quota.calls, quota)} left.${effect}`];
  }
  if (!entry) return;
  const { estimate, low, high } = entry.change_rate;
  const seen = entry.observations.map((o) => `${o.changed ? "changed" : "same"} after ${duration(o.interval)}`);
  yield ["Entry", `status ${entry.status}, ${plural(entry.bytes, "byte")}, age ${duration(entry.age)}`];
  yield ["TTL", `${duration(entry.ttl)}, bounded by ${entry.bound}`];
  yield ["Changes", `about every ${every(estimate)} (90% interval ${every(high)} to ${every(low)})`];
  yield ["Observed", seen.join(", ") || "no refresh yet"];
}

async function explain(event) {
  event.preventDefault();
  const { url, headers } = event.target.elements;
  const header = headers.value.split("\n").map((line) => line.trim()).filter(Boolean);
  const body = JSON.stringify({ url: url.value.trim(), header });
  const lines = await call("explain", { method: "POST", headers: { "Content-Type": "application/json" }, body }).then(
    (answer) => [...explanation(answer)],
    (error) => [["Error", error.message]],
  );
  fill($("#explanation"), lines.flatMap(([name, text]) => [element("dt", "", name), element("dd", "", text)]));
}

$("#span").addEventListener("change", poll);
$("#filter").addEventListener("input", () => show(true));
$("#order").addEventListener("change", () => show(true));
$("#more").addEventListener("click", () => {
  showAll = true;
  show(true);
});
$("#explain").addEventListener("submit", explain);
document.addEventListener("visibilitychange", poll);
poll();
