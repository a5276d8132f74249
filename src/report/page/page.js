// The status page. Names and events come from files and peers, so they only ever become text nodes.

/**
 * @typedef {{from_client: number, to_client: number}} Bytes
 * @typedef {{state: string, reason: ?string, entry: string, address: string, backup: boolean,
 *   active: number, bound: ?number, max_connections: ?number, connections: number, spills: number,
 *   connect_failures: number, empty_closes: number, unanswered: number, bytes: Bytes}} Backend
 * @typedef {{algorithm: string, active: number, queue: number, unresolved: string[],
 *   name_errors: Record<string, string>, backends: Record<string, Backend>}} Pool
 * @typedef {{listen: string[], protocol: string, key: string, tls: boolean, pools: string[],
 *   removed: boolean, active: number, connections: number, refused: Record<string, number>,
 *   dropped: Record<string, number>, bytes: Bytes}} Listener
 * @typedef {{time: string, level: string, text: string}} LogEvent
 * @typedef {{url: string, state: string, reason: ?string}} Store
 * @typedef {{version: string, pid: number, generation: number, workers: number, file: string,
 *   stopping: boolean, last_reload: {error: ?string}, listeners: Record<string, Listener>,
 *   pools: Record<string, Pool>, store: ?Store, events: LogEvent[]}} Status
 * @typedef {{names: string[], shares: number[], arcs: [number, number][]}} Ring
 */

const REFRESH_MS = 1000;
const RADIUS = 105;
/** Beyond this, the filter is the way to a backend. */
const MAX_ROWS = 500;

const view = {
  /** @type {?Status} */ status: null,
  /** @type {?Ring} */ ring: null,
  /** What the ring was fetched for; it is fetched again only when that changes. */ ringOf: "",
  pool: "",
  /** The backend of the key in the box. */ found: "",
};

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const keyBox = /** @type {HTMLInputElement} */ (byId("key"));
const filterBox = /** @type {HTMLInputElement} */ (byId("filter"));

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node|string)} children
 */
function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/**
 * Leaves an element alone if nothing in it has changed, so that a selection or a click survives.
 * @param {string} id
 * @param {(Node|string)[]} children
 */
function fill(id, children) {
  const [element, next] = [byId(id), byId(id).cloneNode()];
  /** @type {HTMLElement} */ (next).append(...children);
  if (!element.isEqualNode(next)) element.replaceChildren(...next.childNodes);
}

/** @param {number|string} value */
const figure = (value) => make("td", "n", value.toLocaleString());

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 5);
  const unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power];
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${unit}`;
}

/**
 * Steps of the golden angle keep neighbours in the list far apart in hue.
 * @param {number} index
 */
const colour = (index) => (index < 0 ? "gray" : `hsl(${(210 + index * 137.508) % 360} 62% 54%)`);

/**
 * @param {string} path
 * @param {Record<string, string>} [query]
 */
async function get(path, query) {
  const url = query ? `${path}?${new URLSearchParams(query)}` : path;
  const response = await fetch(url, { signal: AbortSignal.timeout(10 * REFRESH_MS) });
  return response.ok ? response.json() : null;
}

function drawRing() {
  /** @param {number} turn */
  const point = (turn) => `${RADIUS * Math.sin(turn * 2 * Math.PI)} ${-RADIUS * Math.cos(turn * 2 * Math.PI)}`;
  const names = view.ring?.names ?? [];
  const outlines = names.map(() => "");
  let at = 0;
  for (const [member, share] of view.ring?.arcs ?? []) {
    // In halves, since one arc cannot be a whole circle.
    const arc = `A${RADIUS} ${RADIUS} 0 0 1`;
    outlines[member] += `M0 0L${point(at)}${arc} ${point(at + share / 2)}${arc} ${point(at + share)}Z`;
    at += share;
  }
  const paths = outlines.flatMap((outline, member) => {
    const path = document.createElementNS("http://www.w3.org/2000/svg", "path");
    path.setAttribute("d", outline);
    path.style.fill = colour(member);
    path.dataset.entry = names[member];
    return outline ? [path] : [];
  });
  byId("arcs").replaceChildren(...paths);
}

/**
 * Dims all arcs but those of one backend; with no name, those of the key's backend stand out.
 * @param {string} [name]
 */
function highlight(name = view.found) {
  const entry = view.status?.pools[view.pool]?.backends[name]?.entry;
  for (const path of byId("arcs").querySelectorAll("path")) {
    path.classList.toggle("faint", entry !== undefined && path.dataset.entry !== entry);
  }
}

/**
 * @param {string} name
 * @param {Backend} backend
 * @param {number} member Its entry's place in the ring, or -1.
 * @param {number} busiest
 */
function backendRow(name, backend, member, busiest) {
  const limit = Math.min(backend.bound ?? Infinity, backend.max_connections ?? Infinity);
  const [swatch, load] = [make("span", "swatch"), make("span", "")];
  swatch.style.background = load.style.background = colour(member);
  load.style.width = `${Math.min((100 * backend.active) / (limit < Infinity ? limit : busiest), 100)}%`;
  const share = view.ring?.shares[member];
  const row = make(
    "tr",
    name === view.found ? "found" : "",
    make("td", "", swatch, name, make("small", "", backend.backup ? " backup" : "")),
    make("td", backend.state, backend.state, make("small", "", backend.reason ? ` ${backend.reason}` : "")),
    figure(share === undefined || backend.entry !== name ? "" : `${(100 * share).toFixed(share < 0.01 ? 2 : 1)}%`),
    make("td", "", make("span", "bar", load), `${backend.active}${limit < Infinity ? ` / ${limit}` : ""}`),
    ...[backend.connections, backend.spills, backend.connect_failures].map(figure),
    ...[backend.empty_closes, backend.unanswered].map(figure),
    figure(size(backend.bytes.from_client + backend.bytes.to_client)),
  );
  row.title = `${name} at ${backend.address}${backend.reason ? `: ${backend.reason}` : ""}`;
  row.onmouseenter = () => highlight(name);
  row.onmouseleave = () => highlight();
  return row;
}

/**
 * Names with no address, and then those whose last look-up went wrong.
 * @param {Pool} pool
 */
function drawNames(pool) {
  const reasons = new Map(Object.entries(pool.name_errors));
  const unresolved = new Set(pool.unresolved);
  const names = [...new Set([...unresolved, ...reasons.keys()])];
  fill("names", names.slice(0, MAX_ROWS).map((name) => {
    const state = unresolved.has(name) ? make("span", "down", "is not resolved") : make("span", "warn", "may be out of date");
    return make("li", "", make("b", "", name), " ", state, `: ${reasons.get(name) ?? "no answer yet"}`);
  }));
}

/** @param {Pool} pool */
function drawPool(pool) {
  drawNames(pool);
  const all = Object.entries(pool.backends);
  const members = new Map(view.ring?.names.map((name, member) => [name, member]));
  const busiest = all.reduce((most, [, backend]) => Math.max(most, backend.active), 1);
  const wanted = filterBox.value.toLowerCase();
  const shown = all.filter(([name, backend]) => `${name} ${backend.state}`.toLowerCase().includes(wanted));
  // Trouble comes first, so that it is seen without scrolling.
  const order = new Intl.Collator(undefined, { numeric: true });
  shown.sort(([a, x], [b, y]) => Number(x.state === "up") - Number(y.state === "up") || order.compare(a, b));
  const rows = shown.slice(0, MAX_ROWS);
  fill("backends", rows.map(([name, it]) => backendRow(name, it, members.get(it.entry) ?? -1, busiest)));

  const notes = [`${all.filter(([, backend]) => backend.state === "up").length} of ${all.length} up`];
  if (pool.queue) notes.push(`${pool.queue} clients queued`);
  if (pool.unresolved.length) notes.push(`${pool.unresolved.length} not resolved`);
  if (rows.length < all.length) notes.push(`${rows.length} shown`);
  fill("tally", [notes.join(" · ")]);
  fill("ring-title", [view.pool.length > 16 ? `${view.pool.slice(0, 15)}…` : view.pool]);
  fill("ring-note", [`${pool.algorithm} · ${pool.active.toLocaleString()} open`]);
  keyBox.disabled = !view.ring;
}

/** @param {Status} status */
function draw(status) {
  const { version, pid, workers, generation, file, store, last_reload: reload } = status;
  const sharing = store ? ` · store ${store.state}` : "";
  fill("summary", [`${version} · pid ${pid} · workers ${workers} · generation ${generation} of ${file}${sharing}`]);
  byId("alert").hidden = !reload.error;
  fill("alert", [`The last reload was rejected, and the old configuration keeps serving. ${reload.error}`]);
  byId("store").hidden = !store?.reason;
  fill("store", store?.reason ? [`The store ${store.url} is out of step, and this instance goes by its own table: ${store.reason}.`] : []);

  const tabs = Object.keys(status.pools).map((name) => {
    const button = make("button", "", name);
    button.setAttribute("aria-pressed", String(name === view.pool));
    button.onclick = () => {
      view.pool = name;
      void refresh();
    };
    return button;
  });
  fill("pools", tabs.length > 1 ? tabs : []);
  if (status.pools[view.pool]) drawPool(status.pools[view.pool]);

  fill("listeners", Object.entries(status.listeners).map(([name, it]) => {
    const prefix = it.protocol === "udp" ? "udp:" : "";
    const addresses = it.listen.map((address) => prefix + address).join(" ") + (it.tls ? " (tls)" : "");
    const texts = [name, it.removed ? "removed" : addresses, it.key, it.pools.join(" ")];
    const [refused, dropped] = [it.refused, it.dropped].map((counts) => {
      return Object.values(counts).reduce((sum, count) => sum + count, 0);
    });
    const figures = [it.active, it.connections, refused, dropped, size(it.bytes.from_client), size(it.bytes.to_client)];
    return make("tr", "", ...texts.map((text) => make("td", "", text)), ...figures.map(figure));
  }));
  fill("events", [...status.events].reverse().map(({ time, level, text }) => {
    return make("li", level, make("time", "", new Date(time).toLocaleString()), text);
  }));
}

async function findKey() {
  const [pool, key] = [view.pool, keyBox.value];
  /** @type {?{backend: ?string}} */
  const answer = key && view.ring ? await get("route.json", { pool, key }) : null;
  if (pool !== view.pool || key !== keyBox.value) return;
  const found = answer?.backend ?? "";
  fill("route", [answer ? `→ ${found || "no backend can take it"}` : ""]);
  if (found !== view.found) highlight((view.found = found));
}

async function refresh() {
  try {
    /** @type {Status} */
    const status = (view.status = await get("status.json"));
    if (!Object.hasOwn(status.pools, view.pool)) view.pool = Object.keys(status.pools)[0] ?? "";
    const pool = view.pool;
    const states = Object.entries(status.pools[pool]?.backends ?? {}).map(([name, it]) => name + it.state);
    const ringOf = JSON.stringify([status.generation, pool, states]);
    if (ringOf !== view.ringOf) {
      view.ring = await get("ring.json", { pool });
      view.ringOf = ringOf;
      drawRing();
      highlight();
    }
    await findKey();
    draw(status);
    fill("link", [make("span", status.stopping ? "warn" : "up", status.stopping ? "● stopping" : "● live")]);
  } catch {
    fill("link", [make("span", "down", "● no answer; these figures are old")]);
  }
}

async function poll() {
  if (!document.hidden || !view.status) await refresh();
  setTimeout(poll, REFRESH_MS);
}

keyBox.oninput = () => void findKey().catch(() => fill("route", []));
filterBox.oninput = () => view.status && draw(view.status);
void poll();
