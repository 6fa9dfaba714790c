// What the plots, the timeline and the DAGs share. Times are nanoseconds. Names reach the page only
// through textContent and fillText, so they stay text.

/**
 * @typedef {{min: number, p50: number, p99: number, p999: number, max: number}} Percentiles
 * @typedef {{name: string, wcet_ns: number, after: number[], execution_ns: ?Percentiles,
 *   reads?: string[], writes?: string[]}} Subtask
 * @typedef {{core: number, nodes: number[], open_ns: number, close_ns: number}} Step
 * @typedef {{name: string, period_ns: number, stage_of?: string, released_by?: string,
 *   deadline_ns: number, response_bound_ns: ?number,
 *   simulated_max_ns: ?number, misses: number, response_ns: ?Percentiles,
 *   response_buckets: [number, number][], worst_job_ns: ?[number, number], causes: object[],
 *   critical_path: number[], nodes: Subtask[], placement?: {home: number, steps: Step[]}}} Task
 * @typedef {{from: number, to: number, core: number, task: number, node: number, job: number,
 *   begin: string, end: string, execution: ?number}} Span
 * @typedef {{from: number, to: number, ended: boolean, task: number, job: number, waited: number,
 *   cause: ?string}} DagJob
 * @typedef {{time_ns: number, kind: string, task: ?number, job: ?number, node: ?number,
 *   core: ?number, amount: number}} Mark
 * @typedef {{task: number, job: number, release_ns: number, response_ns: ?number, missed: boolean,
 *   explanation: string}} Incident
 */

/** @param {string} id @returns {HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @type {{setting: {origin: string, cores: number, cpus: number[], end_ns: number}, tasks: Task[],
 *   over: boolean[][], incidents: Incident[], windows: [number, number][], spans: any[][],
 *   jobs: any[][], marks: Mark[], channels: {name: string, queue: ?number}[]}}
 */
const data = JSON.parse(byId("data").textContent ?? "");

/** @type {Span[]} */
const spans = data.spans.map(([from, to, core, task, node, job, begin, end, execution]) => (
  { from, to, core, task, node, job, begin, end, execution }));

/** @type {DagJob[]} */
const dagJobs = data.jobs.map(([from, to, task, job, waited, cause]) => (
  { from, to: to ?? data.setting.end_ns, ended: to !== null, task, job, waited, cause }));

const INK = "#1c2430", MUTED = "#5b6675", LINE = "#dde2e9";
const MISS = "#c81e1e", BOUND = "#d97706", STALL = "#8b3fd9";
// No red, amber or purple: those mean trouble.
const PALETTE = ["#2f6fd0", "#149c84", "#6b7f2a", "#46597a", "#1b9ac4", "#8a6d4b", "#3f9142", "#b0578d"];

/** @param {number} task */
const colourOf = (task) => PALETTE[task % PALETTE.length];

/** @param {number} ns @returns {[number, string]} */
function unitOf(ns) {
  return ns >= 1e9 ? [1e9, "s"] : ns >= 1e6 ? [1e6, "ms"] : ns >= 1e3 ? [1e3, "us"] : [1, "ns"];
}

/** A length of time, to four digits. @param {number} ns */
function formatTime(ns) {
  const [scale, unit] = unitOf(ns);
  return ns === 0 ? "0" : `${Number((ns / scale).toPrecision(4))} ${unit}`;
}

/** The least of 1, 2 or 5 times a power of ten that is at least `least`. @param {number} least */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(Math.max(least, 1)));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

/** Whether the schedule is kept at this time. @param {number} time */
const isKept = (time) => data.windows.some(([from, to]) => from <= time && time <= to);

/**
 * @param {Element} parent @param {string} tag @param {Record<string, string | number>} attributes
 * @param {string} [text]
 */
function addSvg(parent, tag, attributes, text) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  if (text !== undefined) element.textContent = text;
  return parent.appendChild(element);
}

/** @param {Element} parent @param {string} tag @param {string} [text] */
function addHtml(parent, tag, text = "") {
  const element = document.createElement(tag);
  element.textContent = text;
  return parent.appendChild(element);
}

/** Shows `text` beside the pointer, or hides the tip. @param {MouseEvent} event @param {?string} text */
function showTip(event, text) {
  const tip = byId("tip");
  tip.hidden = !text;
  if (!text) return;
  tip.textContent = text;
  tip.style.left = "0";
  const below = event.clientY + 16 + tip.offsetHeight < innerHeight;
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 24))}px`;
  tip.style.top = `${below ? event.clientY + 16 : event.clientY - tip.offsetHeight - 10}px`;
}

/** The tasks' positions, those with misses and then those nearest to their deadline first. */
function tasksByConcern() {
  /** @param {Task} task */
  const concern = (task) => (task.misses > 0 ? 1e9 : 0) + (task.response_ns?.max ?? 0) / task.deadline_ns;
  return [...data.tasks.keys()].sort((a, b) => concern(data.tasks[b]) - concern(data.tasks[a]));
}
