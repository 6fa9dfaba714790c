// The timeline's lanes: one for each core's subtasks and one for each task's dag-jobs.

/**
 * @typedef {{pen: CanvasRenderingContext2D, from: number, to: number, x: (ns: number) => number}} Frame
 * @typedef {{label: string, colour: string, height: number,
 *   draw: (frame: Frame, top: number) => void, describe: (ns: number, slack: number) => ?string}} Lane
 */

/**
 * @template T
 * @param {T[]} items @param {(item: T) => ?number} key @returns {Map<?number, T[]>}
 */
function groupBy(items, key) {
  const groups = new Map();
  for (const item of items) {
    if (!groups.has(key(item))) groups.set(key(item), []);
    groups.get(key(item)).push(item);
  }
  return groups;
}

/**
 * Those of `items`, which ascend in both ends, that touch the time from `from` to `to`.
 * @template {{from: number, to: number}} T
 * @param {T[]} items @param {number} from @param {number} to
 */
function touching(items, from, to) {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (items[middle].to < from) low = middle + 1; else high = middle;
  }
  while (high < items.length && items[high].from <= to) high++;
  return items.slice(low, high);
}

const spansByCore = groupBy(spans, (span) => span.core);
const dagJobsByTask = groupBy(dagJobs, (job) => job.task);
const marksByTask = groupBy(data.marks, (mark) => mark.task);
const explanations = new Map(data.incidents.map((each) => [`${each.task} ${each.job}`, each.explanation]));

/** At least a pixel wide, however short. @param {Frame} frame @param {number[]} box from, to, top, height @param {string} colour */
function fillTime({ pen, x }, [from, to, top, height], colour) {
  pen.fillStyle = colour;
  pen.fillRect(x(from), top, Math.max(1, x(to) - x(from)), height);
}

/** @param {Frame} frame @param {Span} span @param {number} top */
function decorateSpan({ pen, x, from, to }, span, top) {
  const task = data.tasks[span.task], name = task.nodes[span.node].name;
  const [left, right] = [x(Math.max(span.from, from)), x(Math.min(span.to, to))];
  if (span.to <= to) {
    pen.fillStyle = { preemption: INK, failure: MISS }[span.end] ?? "#fff";
    const width = span.end === "finish" || span.end === "cut" ? 1 : 3;
    pen.fillRect(right - width, top, width, 26);
  }
  pen.fillStyle = "#fff";
  if (span.begin === "migration" && span.from >= from) pen.fill(new Path2D(`M${left},${top + 7}l6,6l-6,6z`));
  const label = [`${task.name}/${name}`, name].find((text) => pen.measureText(text).width < right - left - 8);
  if (label) pen.fillText(label, (left + right) / 2, top + 14);
}

/** @param {Span} span */
function describeSpan(span) {
  const task = data.tasks[span.task], node = task.nodes[span.node];
  const begin = { resume: "resumed, ", migration: "migrated here, " }[span.begin] ?? "";
  const end = { finish: "finished", failure: "failed", preemption: "was preempted" }[span.end] ?? "went on";
  const cpu = span.execution === null ? "" : `CPU time ${formatTime(span.execution)}, `;
  return `${task.name}/${node.name}, dag-job ${span.job}\n${begin}ran ${formatTime(span.to - span.from)}, ${end}\n`
    + `${cpu}WCET ${formatTime(node.wcet_ns)}`;
}

/** @param {number} core @returns {Lane} */
function coreLane(core) {
  const own = spansByCore.get(core) ?? [];
  const stalls = (marksByTask.get(null) ?? []).filter((mark) => mark.kind === "stall" && mark.core === core)
    .map((mark) => ({ from: mark.time_ns - mark.amount, to: mark.time_ns }));
  const cpu = data.setting.cpus[core];
  return {
    label: `core ${core}${cpu === undefined || cpu === core ? "" : ` (CPU ${cpu})`}`,
    colour: INK,
    height: 38,
    draw(frame, top) {
      let drawnTo = -1;
      for (const span of touching(own, frame.from, frame.to)) {
        const [left, right] = [frame.x(span.from), frame.x(span.to)];
        if (right < drawnTo) continue;
        drawnTo = Math.max(right, left + 1);
        fillTime(frame, [span.from, span.to, top + 7, 26], colourOf(span.task));
        if (right - left > 4) decorateSpan(frame, span, top + 7);
      }
      for (const { from, to } of stalls.filter(({ from, to }) => to >= frame.from && from <= frame.to)) {
        fillTime(frame, [from, to, top + 2, 34], `${STALL}30`);
        fillTime(frame, [from, to, top + 2, 4], STALL);
      }
    },
    describe(ns, slack) {
      const span = touching(own, ns, ns)[0] ?? touching(own, ns - slack, ns + slack)[0];
      const stall = stalls.find(({ from, to }) => from - slack <= ns && ns <= to + slack);
      const parts = [span && describeSpan(span), stall && `The host stalled this core for ${formatTime(stall.to - stall.from)}`];
      return parts.filter(Boolean).join("\n");
    },
  };
}

/** @param {Mark} mark @param {Task} task */
function describeMark(mark, task) {
  const name = mark.node === null ? "" : task.nodes[mark.node].name;
  return {
    overrun: `${name} was found past its WCET, at ${formatTime(mark.amount)} of CPU time`,
    blocked: `${name} was found asleep past its WCET`,
    demotion: `Dag-job ${mark.job} was demoted below those within budget`,
    skip: `Releases skipped: ${mark.amount}`,
  }[mark.kind];
}

/** @param {DagJob} job @param {Task} task */
function describeDagJob(job, task) {
  const fate = job.ended ? `responded in ${formatTime(job.to - job.from)}` : "had not ended";
  const why = explanations.get(`${job.task} ${job.job}`);
  return `${task.name}, dag-job ${job.job}: ${fate}\ndeadline ${formatTime(task.deadline_ns)}, `
    + `waited ${formatTime(job.waited)} for a core${job.cause ? `\n${job.cause}` : ""}${why ? `: ${why}` : ""}`;
}

/** @param {number} index @returns {Lane} */
function taskLane(index) {
  const task = data.tasks[index], own = dagJobsByTask.get(index) ?? [], marks = marksByTask.get(index) ?? [];
  return {
    label: task.name,
    colour: colourOf(index),
    height: 26,
    draw(frame, top) {
      const { pen, x } = frame;
      const shown = touching(own, frame.from - task.deadline_ns, frame.to);
      const isSparse = shown.length < pen.canvas.clientWidth / 8;
      for (const { from, to } of shown) fillTime(frame, [from, to, top + 11, 9], colourOf(index));
      for (const { from, to } of shown) {
        const [bound, deadline] = [from + (task.response_bound_ns ?? Infinity), from + task.deadline_ns];
        if (to > bound) fillTime(frame, [bound, to, top + 11, 9], BOUND);
        if (to > deadline) fillTime(frame, [deadline, to, top + 11, 9], MISS);
        if (isSparse && (to > deadline || x(deadline) - x(from) > 24)) fillTime(frame, [deadline, deadline, top + 7, 17], to > deadline ? MISS : MUTED);
      }
      pen.fillStyle = MISS;
      for (const { time_ns, kind } of marks.filter(({ time_ns }) => time_ns >= frame.from && time_ns <= frame.to)) {
        if (kind === "skip") pen.fillText("\u00d7", x(time_ns), top + 6);
        else if (kind !== "demotion") pen.fill(new Path2D(`M${x(time_ns) - 4.5},${top + 2}h9l-4.5,8z`));
      }
    },
    describe(ns, slack) {
      const job = touching(own, ns - slack, ns + slack)[0];
      const near = marks.filter((mark) => Math.abs(mark.time_ns - ns) <= 2 * slack).slice(0, 3);
      return [job && describeDagJob(job, task), ...near.map((mark) => describeMark(mark, task))].filter(Boolean).join("\n");
    },
  };
}
