// The graph of tasks and channels, in layers from left to right. An edge that closes a loop runs back below.

/**
 * @typedef {{name: string, note: string, isChannel: boolean, after: number[]}} Station
 * @typedef {{from: number, to: number, releases: boolean}} Link
 */

/** The tasks that have a channel or are stages, each in its last version, and their channels. */
function flowGraph() {
  /** @type {Station[]} */
  const stations = [];
  /** @type {Link[]} */
  const links = [];
  /** @type {Map<string, number>} */
  const channels = new Map();
  /** @param {string} name */
  const channel = (name) => {
    const known = data.channels.find((it) => it.name === name);
    const note = known?.queue ? `queue of ${known.queue}` : known ? "latest" : "";
    if (!channels.has(name)) channels.set(name, stations.push({ name, note, isChannel: true, after: [] }) - 1);
    return channels.get(name) ?? 0;
  };
  /** @type {Map<string, number>} */
  const lastStages = new Map();
  for (const task of new Map(data.tasks.map((task) => [task.name, task])).values()) {
    const reads = new Set(task.nodes.flatMap((node) => node.reads ?? []));
    const writes = new Set(task.nodes.flatMap((node) => node.writes ?? []));
    if (reads.size + writes.size === 0 && !task.stage_of) continue;
    const own = stations.push({ name: task.name, note: formatTime(task.period_ns), isChannel: false, after: [] }) - 1;
    reads.forEach((name) => links.push({ from: channel(name), to: own, releases: task.released_by === name }));
    writes.forEach((name) => links.push({ from: own, to: channel(name), releases: false }));
    if (!task.stage_of) continue;
    const before = lastStages.get(task.stage_of);
    if (before !== undefined) links.push({ from: before, to: own, releases: true });
    lastStages.set(task.stage_of, own);
  }
  return { stations, links };
}

/** Fills in `after` with all links but those that close a loop. @param {Station[]} stations @param {Link[]} links */
function orderStations(stations, links) {
  /** @type {Map<number, boolean>} */
  const isOpen = new Map();
  /** @param {number} id */
  const visit = (id) => {
    if (isOpen.has(id)) return;
    isOpen.set(id, true);
    for (const { to } of links.filter((link) => link.from === id && !isOpen.get(link.to))) {
      stations[to].after.push(id);
      visit(to);
    }
    isOpen.set(id, false);
  };
  stations.forEach((_, id) => visit(id));
}

/** @param {Element} parent */
function drawFlow(parent) {
  const { stations, links } = flowGraph();
  if (stations.length === 0) return;
  if (stations.length > 400 || links.length > 2000) {
    return void addHtml(parent, "p", "This graph is too large to draw here; --dot writes it for Graphviz.");
  }
  orderStations(stations, links);
  const { places, depth, breadth } = arrange(stations);
  const letters = Math.min(22, Math.max(11, ...stations.map((it) => it.name.length)));
  const [width, height, pitch] = [7.4 * letters + 14, 36, 56];
  const size = { width: depth * (width + 34) + 20, height: breadth * pitch + 70 };
  const scale = Math.min(1, Math.max(0.7, parent.clientWidth / size.width));
  const svg = addSvg(parent, "svg", { viewBox: `0 0 ${size.width} ${size.height}`, width: size.width * scale, role: "img" });
  svg.setAttribute("aria-label", "The graph of tasks and channels");
  const centres = places.map(({ layer, row }) => ({ x: 27 + layer * (width + 34) + width / 2, y: size.height / 2 + row * pitch }));
  for (const { from, to, releases } of links) {
    const [a, b, layers] = [centres[from], centres[to], places[to].layer - places[from].layer];
    const [left, right, lane] = [a.x + width / 2, b.x - width / 2, Math.max(a.y, b.y) + pitch / 2];
    // An edge that is not to the next layer runs between two rows.
    const curve = layers === 1 ? `C${left + 17},${a.y} ${right - 17},${b.y} ${right},${b.y}`
      : `C${left + 20},${a.y} ${left + 20},${lane} ${left + (layers > 0 ? 34 : 0)},${lane}H${right - (layers > 0 ? 34 : 0)}`
        + `C${right - 24},${lane} ${right - 24},${b.y} ${right},${b.y}`;
    addSvg(svg, "path", { d: `M${left},${a.y}${curve}m-6,-3.5l6,3.5l-6,3.5`, class: releases ? "critical" : "" });
  }
  stations.forEach(({ name, note, isChannel }, id) => {
    const { x, y } = centres[id];
    const box = addSvg(svg, "rect", { x: x - width / 2, y: y - height / 2, width, height, rx: isChannel ? 18 : 2 });
    addSvg(box, "title", {}, name);
    addSvg(svg, "text", { x, y: y - 2, class: "name" }, shorten(name, letters));
    addSvg(svg, "text", { x, y: y + 12 }, note);
  });
}

document.querySelectorAll("#flow").forEach(drawFlow);
