// Each DAG in layers from left to right: named boxes if it is small, and otherwise dots.

const NAMED = { nodes: 60, layers: 12, breadth: 14 }, DRAWN = { nodes: 5000, edges: 30000 };

/** Each subtask one layer after its last predecessor. @param {{after: number[]}[]} nodes @param {number[][]} successors */
function layersOf(nodes, successors) {
  const unmet = nodes.map((node) => node.after.length);
  const layers = [];
  for (let layer = [...nodes.keys()].filter((id) => unmet[id] === 0); layer.length > 0;) {
    layers.push(layer);
    layer = layer.flatMap((id) => successors[id].filter((next) => --unmet[next] === 0));
  }
  return layers;
}

/**
 * Sorts each layer by where its neighbours are, back and forth, which undoes most crossings.
 * Returns each subtask's layer and its distance from the middle row.
 * @param {{after: number[]}[]} nodes
 */
function arrange(nodes) {
  /** @type {number[][]} */
  const successors = nodes.map(() => []);
  nodes.forEach((node, id) => node.after.forEach((before) => successors[before].push(id)));
  const layers = layersOf(nodes, successors);
  const places = nodes.map(() => ({ layer: 0, row: 0 }));
  /** @param {number} layer */
  const settle = (layer) => layers[layer].forEach((id, index) => {
    places[id] = { layer, row: index - (layers[layer].length - 1) / 2 };
  });
  layers.forEach((_, layer) => settle(layer));
  for (let sweep = 0; sweep < 7; sweep++) {
    for (const layer of sweep % 2 ? [...layers.keys()].reverse() : layers.keys()) {
      const pull = new Map(layers[layer].map((id) => {
        const neighbours = sweep % 2 ? successors[id] : nodes[id].after;
        const sum = neighbours.reduce((sum, other) => sum + places[other].row, 0);
        return [id, neighbours.length > 0 ? sum / neighbours.length : places[id].row];
      }));
      layers[layer].sort((a, b) => (pull.get(a) ?? 0) - (pull.get(b) ?? 0));
      settle(layer);
    }
  }
  return { places, depth: layers.length, breadth: Math.max(...layers.map((layer) => layer.length)) };
}

/** @param {string} text @param {number} most */
const shorten = (text, most) => [...text].length > most ? `${[...text].slice(0, most - 1).join("")}\u2026` : text;

/** @param {Element} parent @param {number} index */
function drawDag(parent, index) {
  const { nodes, critical_path, name, placement } = data.tasks[index];
  if (nodes.length > DRAWN.nodes || nodes.reduce((sum, node) => sum + node.after.length, 0) > DRAWN.edges) {
    return void addHtml(parent, "p", "This DAG is too large to draw here; --dot writes it for Graphviz.");
  }
  const { places, depth, breadth } = arrange(nodes);
  const room = byId("dags").clientWidth;
  const isNamed = nodes.length <= NAMED.nodes && depth <= NAMED.layers && breadth <= NAMED.breadth;
  const letters = Math.min(22, Math.max(placement ? 13 : 8, ...nodes.map((node) => node.name.length)));
  const rowPitch = isNamed ? 52 : Math.min(24, Math.max(7, 560 / breadth));
  const layerPitch = isNamed ? 7.4 * letters + 52 : Math.min(220, Math.max(14, room / depth));
  const dot = Math.min(12, rowPitch - 2, layerPitch - 6);
  const [width, height] = isNamed ? [layerPitch - 38, 36] : [dot, dot];
  const size = { width: (depth - 1) * layerPitch + width + 6, height: breadth * rowPitch + 24 };
  const scale = Math.min(1, Math.max(0.7, room / size.width));
  const viewBox = `0 0 ${size.width} ${size.height}`;
  const svg = addSvg(parent, "svg", { viewBox, width: size.width * scale, role: "img", class: isNamed ? "" : "dense" });
  svg.setAttribute("aria-label", `The DAG of ${name}`);

  const centres = places.map(({ layer, row }) => ({ x: 3 + layer * layerPitch + width / 2, y: size.height / 2 + row * rowPitch }));
  /** @param {number} from @param {number} to @param {string} style */
  const addEdge = (from, to, style) => {
    const [a, b] = [centres[from], centres[to]];
    const [left, right] = [a.x + width / 2, b.x - width / 2];
    // A level edge that skips a layer would pass behind the boxes between its ends.
    const lift = isNamed && places[to].layer > places[from].layer + 1 && Math.abs(a.y - b.y) < height ? -0.7 * rowPitch : 0;
    const reach = lift ? 30 : (right - left) / 2;
    const curve = `M${left},${a.y}C${left + reach},${a.y + lift} ${right - reach},${b.y + lift} ${right},${b.y}`;
    addSvg(svg, "path", { d: curve + (isNamed && !lift ? "m-6,-3.5l6,3.5l-6,3.5" : ""), class: style });
  };
  const next = new Map(critical_path.map((id, place) => [id, critical_path[place + 1]]));
  nodes.forEach((node, id) => node.after.filter((from) => next.get(from) !== id).forEach((from) => addEdge(from, id, "")));
  critical_path.slice(1).forEach((id, place) => addEdge(critical_path[place], id, "critical"));

  const steps = new Map(placement?.steps.flatMap((step) => step.nodes.map((id) => [id, step])));
  nodes.forEach((node, id) => {
    const step = steps.get(id);
    const where = step ? `\nCore ${step.core}, from ${formatTime(step.open_ns)} to ${formatTime(step.close_ns)}` : "";
    const { x, y } = centres[id];
    const style = `${next.has(id) ? "critical" : ""} ${data.over[index][id] ? "over" : ""}`;
    const box = addSvg(svg, "rect", { x: x - width / 2, y: y - height / 2, width, height, rx: 6, class: style });
    const observed = node.execution_ns ? `, longest CPU time ${formatTime(node.execution_ns.max)}` : "";
    box.addEventListener("pointermove", (event) => {
      showTip(/** @type {PointerEvent} */ (event), `${node.name}\nWCET ${formatTime(node.wcet_ns)}${observed}${where}`);
    });
    box.addEventListener("pointerleave", (event) => showTip(/** @type {PointerEvent} */ (event), null));
    if (!isNamed) return;
    addSvg(svg, "text", { x, y: y - 2, class: "name" }, shorten(node.name, letters));
    addSvg(svg, "text", { x, y: y + 12 }, formatTime(node.wcet_ns) + (step ? `, core ${step.core}` : ""));
  });
  if (!isNamed) {
    const path = shorten(critical_path.map((id) => nodes[id].name).join(" \u2192 "), 600);
    addHtml(parent, "p", `Critical path: ${path}. Point at a subtask for its name and times.`).className = "note";
  }
}

for (const details of document.querySelectorAll("details")) {
  const parent = details.querySelector(".dag");
  const drawOnce = () => {
    if (parent && details.open && !parent.firstChild) drawDag(parent, Number(details.dataset.task));
  };
  details.addEventListener("toggle", drawOnce);
  drawOnce();
}
