// The status page. Whatever comes from the server is shown through textContent, never as markup.
// Handles are BigInts, since a Number loses the low digits of anything above 2^53.
"use strict";

const LISTS = ["allocated", "recently_freed", "overflow", "free"];
const MOST_LEDGERS = 12;
const POLL_MILLIS = 1000;
const SAMPLES = 60;
// A list gets at least this share of a cell that it is in, so that a lone handle shows.
const LEAST_SHARE = 0.15;

const cards = new Map();
let isSingle = false;
const element = (id) => document.getElementById(id);
const sleep = (millis) => new Promise((wake) => setTimeout(wake, millis));
const exact = (number) => BigInt(number).toLocaleString("en-US");
const counted = (number, noun) => `${exact(number)} ${noun}${BigInt(number) === 1n ? "" : "s"}`;

function short(number) {
  const value = Number(number);
  if (value < 1e15) return value.toLocaleString("en-US", { notation: "compact", maximumSignificantDigits: 3 });
  const [digits, power] = value.toExponential(1).split("e+");
  return `${digits}×10${[...power].map((digit) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[digit]).join("")}`;
}

// In its two largest units.
function span(seconds) {
  if (seconds >= 1000 * 31557600) return "1,000+ years";
  if (seconds < 60) return `${Number(seconds.toFixed(seconds < 1 ? 3 : 1))} s`;
  const units = [["y", 31557600], ["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
  const first = units.findIndex(([, size]) => seconds >= size);
  const [[large, size], [small, part]] = units.slice(first);
  const rest = Math.floor((seconds % size) / part);
  return `${Math.floor(seconds / size)} ${large}${rest ? ` ${rest} ${small}` : ""}`;
}

async function get(path, parameters = {}) {
  // Built from the origin, because fetch refuses a base address that holds a password.
  const address = new URL(`${path}?${new URLSearchParams(parameters)}`, location.origin + location.pathname);
  const reply = await fetch(address, { signal: AbortSignal.timeout(15000) });
  if (!reply.ok) throw new Error((await reply.text()).trim());
  return reply.json();
}

function row(cells, isBad) {
  const node = document.createElement("tr");
  for (const text of cells) node.insertCell().textContent = text;
  node.classList.toggle("bad", isBad);
  return node;
}

function paint(cell) {
  const all = BigInt(cell.last) - BigInt(cell.first) + 1n;
  const parts = LISTS.map((list) => [list, BigInt(cell[list])]);
  parts.push(["outside", parts.reduce((left, [, count]) => left - count, all)]);
  const present = parts.filter(([, count]) => count > 0n);
  const node = document.createElement("div");
  node.title = [
    all === 1n ? cell.first : `${cell.first} to ${cell.last}`,
    ...present.map(([list, count]) => `${exact(count)} ${list.replace("_", " ")}`),
  ].join("\n");
  node.dataset.window = `${cell.first}-${cell.last}`;
  node.classList.toggle("outside", present[0][0] === "outside");
  if (cell.folded) {
    node.classList.add("folded");
    node.textContent = `${short(all)} ${present[0][0]}`;
    return node;
  }
  const shares = present.map(([, count]) => Math.max(LEAST_SHARE, Number(count) / Number(all)));
  const whole = shares.reduce((sum, share) => sum + share);
  let reached = 0;
  const stops = present.map(([list], index) => {
    const from = reached;
    reached += (100 * shares[index]) / whole;
    return `var(--${list}, transparent) ${from}% ${reached}%`;
  });
  node.style.background = `linear-gradient(to top, ${stops.join(", ")})`;
  return node;
}

class Card {
  constructor(name) {
    this.name = name;
    this.root = element("ledger").content.firstElementChild.cloneNode(true);
    this.samples = [];
    this.window = null;
    this.mapIsDue = 0;
    this.find(".map").onclick = (event) => event.target.dataset.window && this.zoom(event.target.dataset.window);
    this.find("button").onclick = () => this.zoom(null);
  }

  find(selector) {
    return this.root.querySelector(selector);
  }

  show(fields) {
    for (const [field, text] of Object.entries(fields)) {
      const node = this.find(`[data-show="${field}"]`);
      if (node.textContent !== text) node.textContent = text;
    }
  }

  zoom(window) {
    this.window = window;
    this.drawMap().catch(report);
  }

  showStats(stats, time) {
    const used = 100 * (1 - (Number(stats.free.handles) + Number(stats.reserved.handles)) / Number(stats.total));
    const exhaustion = stats.seconds_to_exhaustion;
    const isSoon = exhaustion !== null && exhaustion < 86400;
    this.show({
      name: stats.ledger,
      state: stats.importing ? "importing" : stats.paused ? "paused" : "active",
      settings: `${counted(stats.total, "handle")} · ${stats.order} · reuse delay ${span(stats.reuse_delay_seconds)}`,
      rotations: `${counted(stats.rotations, "rotation")} so far`,
      exhaustion: stats.free.handles === "0" ? "none free" : exhaustion === null ? "never" : span(exhaustion),
      used: `${used < 0.01 ? "under 0.01" : Number(used.toFixed(2))}% in use`,
      reserved: stats.reserved.handles === "0" ? "" : `and ${exact(stats.reserved.handles)} reserved`,
      bindings: exact(stats.bindings),
      exports: counted(stats.exports, "export"),
      ...Object.fromEntries(LISTS.map((list) => [list, exact(stats[list].handles)])),
    });
    this.find('[data-show="state"]').classList.toggle("bad", stats.paused);
    this.find('[data-show="exhaustion"]').classList.toggle("bad", isSoon);
    this.rotatesAt = stats.next_rotation_in_seconds === null ? null : time + 1000 * stats.next_rotation_in_seconds;
    this.countDown();
    this.showRates(stats, time);
    this.stats = stats;
  }

  // From one poll to the next. The server's own rates, of a whole minute, stand in at first.
  showRates(stats, time) {
    const since = (total) => (1000 * Math.max(0, Number(BigInt(stats[total]) - BigInt(this.stats[total])))) / (time - this.time);
    const rates = this.stats ? [since("allocated_total"), since("freed_total")] : [stats.allocation_rate, stats.free_rate];
    this.time = time;
    if (this.stats) this.samples = [...this.samples, rates].slice(-SAMPLES);
    this.show({ allocating: short(rates[0]), freeing: short(rates[1]) });
    const highest = Math.max(1, ...this.samples.flat());
    this.root.querySelectorAll("polyline").forEach((line, which) => {
      const point = (sample, index) => `${index / (this.samples.length - 1 || 1)},${20 - (20 * sample[which]) / highest}`;
      line.setAttribute("points", this.samples.map(point).join(" "));
    });
  }

  countDown() {
    const left = Math.max(0, this.rotatesAt - performance.now()) / 1000;
    this.show({ rotation: this.rotatesAt === null ? "none pending" : left < 60 ? `${left.toFixed(1)} s` : span(left) });
  }

  // A map reads every extent, so it is made only after a change, and for a tenth of the time at most.
  async refreshMap() {
    const version = JSON.stringify([this.stats.total, this.stats.allocated_total, ...LISTS.map((list) => this.stats[list])]);
    const start = performance.now();
    if (version === this.mapped || start < this.mapIsDue) return;
    await this.drawMap();
    this.mapped = version;
    this.mapIsDue = start + 10 * (performance.now() - start);
  }

  async drawMap() {
    const window = this.window;
    const { cells, handles_per_cell: scale } = await get("map", { ledger: this.name, ...(window && { window }) });
    if (window !== this.window) return;
    this.find(".map").replaceChildren(...cells.map(paint));
    this.find(".legend .outside").parentNode.hidden = !this.find(".map .outside");
    this.find("button").hidden = !window;
    const covers = cells.length ? `${cells[0].first} to ${cells.at(-1).last}` : "no handles";
    const folds = cells.some((cell) => cell.folded) ? " Long unused stretches are folded." : "";
    const hint = scale === "1" ? "" : " Click one to look inside.";
    this.show({ scale: `${covers}, ${counted(scale, "handle")} to a cell.${hint}${folds}` });
  }

  async refreshOwners() {
    const hasOwners = this.stats.owners !== "0";
    const { owners, owner_count: count } = hasOwners ? await get("owners", { ledger: this.name }) : { owners: [] };
    const shown = (owner) => {
      const lease = owner.lease_seconds === null ? "–" : `${span(owner.lease_left_seconds)} left of ${span(owner.lease_seconds)}`;
      const quota = owner.quota === null ? "–" : exact(owner.quota);
      const silence = Math.max(0, Math.floor((Date.now() - Date.parse(owner.last_heard_at)) / 1000));
      const heard = owner.last_heard_at === null ? "–" : `${span(silence)} ago`;
      return row([owner.owner, owner.state, lease, heard, exact(owner.held.handles), exact(owner.unconfirmed), quota], owner.state === "lapsed");
    };
    this.find("tbody").replaceChildren(...owners.map(shown));
    this.find(".owners").hidden = !hasOwners;
    this.show({ otherOwners: count > owners.length ? `The ${owners.length} largest of ${counted(count, "owner")}.` : "" });
  }
}

function report(error) {
  const why = error instanceof TypeError || error instanceof DOMException ? "the server does not answer" : error?.message;
  element("status").textContent = error ? `out of date: ${why}` : "live";
  element("status").classList.toggle("bad", Boolean(error));
  document.body.classList.toggle("stale", Boolean(error));
}

async function refreshCluster() {
  const cluster = await get("cluster");
  isSingle = cluster.node_id === null;
  element("cluster").hidden = isSingle;
  element("leader").textContent = cluster.leader_id === null ? "no leader" : `member ${cluster.leader_id} leads`;
  element("leader").classList.toggle("bad", cluster.leader_id === null);
  element("term").textContent = `term ${cluster.term} · as member ${cluster.node_id} sees it`;
  const shown = ({ node_id: id, address, state, problem, lag, server_version: version }) =>
    row([id, address, problem ? `${state}: ${problem}` : state, lag === null ? "–" : exact(lag), version ?? "–"], state === "down");
  element("members").replaceChildren(...cluster.members.map(shown));
}

async function refresh() {
  if (!isSingle) await refreshCluster();
  const { store, ledgers } = await get("stats");
  const time = performance.now();
  element("store").textContent = `version ${store.server_version} · format ${store.format_version} · store ${store.store_id} · ${counted(store.commits, "commit")}`;
  const wanted = element("filter").value.toLowerCase();
  element("filter").hidden = ledgers.length <= 3 && !wanted;
  const matching = ledgers.filter((stats) => stats.ledger.toLowerCase().includes(wanted));
  const shown = matching.slice(0, MOST_LEDGERS);
  const all = shown.length === ledgers.length && shown.length > 0;
  element("more").textContent = all ? "" : `Showing ${shown.length} of ${counted(ledgers.length, "ledger")}. ·`;

  if (shown.map((stats) => stats.ledger).join(" ") !== [...cards.keys()].join(" ")) {
    const kept = shown.map(({ ledger }) => cards.get(ledger) ?? new Card(ledger));
    cards.clear();
    for (const card of kept) cards.set(card.name, card);
    element("ledgers").replaceChildren(...kept.map((card) => card.root));
  }
  for (const stats of shown) cards.get(stats.ledger).showStats(stats, time);
  for (const card of cards.values()) await Promise.all([card.refreshMap(), card.refreshOwners()]);
}

async function poll() {
  for (;;) {
    const pause = sleep(POLL_MILLIS);
    if (!document.hidden || cards.size === 0) await refresh().then(() => report(), report);
    await pause;
  }
}

setInterval(() => {
  if (document.body.classList.contains("stale")) return;
  for (const card of cards.values()) card.countDown();
}, 100);
poll();
