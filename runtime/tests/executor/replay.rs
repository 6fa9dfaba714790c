//! A real run's trace, replayed against the scheduling rule. The rule is written out here anew, and
//! shares no code with the scheduler.

use std::cmp::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dagrt::model::{Cores, Dag, Node, OnOverrun, Task};
use dagrt::trace::{TraceEvent, TraceKind};
use dagrt::units::{ms, us};
use dagrt::{Runtime, RuntimeBuilder, TaskBuilder};
use dagrt_testkit::{eventually, realtime_turn, scaled};

use crate::common::{LONG, realtime};

/// How long the wrong jobs may hold the cores while a switch is under way. It is asked of the
/// median switch, since the host can stall any one.
pub const SWITCH_LATENCY: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Release(Duration),
    Start,
    Preempt,
    Resume,
    Finish,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub time: Duration,
    pub verb: Verb,
    pub task: usize,
    pub node: usize,
    pub core: Option<usize>,
}

pub fn step(event: &TraceEvent) -> Option<Step> {
    let (verb, node, core) = match event.kind() {
        TraceKind::Release { nominal, .. } => (Verb::Release(nominal), None, None),
        TraceKind::Start { node, core, .. } => (Verb::Start, Some(node), Some(core)),
        TraceKind::Preempt { node, core, .. } => (Verb::Preempt, Some(node), Some(core)),
        TraceKind::Resume { node, core, .. } => (Verb::Resume, Some(node), Some(core)),
        TraceKind::Finish { node, core, .. } => (Verb::Finish, Some(node), core),
        TraceKind::Lost { .. } | TraceKind::Demote => panic!("{event:?}"),
        _ => return None,
    };
    let (task, node) = (event.dag_job()?.0.index(), node.map_or(0, |node| node.index()));
    Some(Step { time: event.time(), verb, task, node, core: core.map(|core| core.index()) })
}

/// A ready subtask job.
#[derive(Clone, Copy, Debug)]
struct Ready {
    task: usize,
    node: usize,
    /// The absolute deadline, the task, and whether it comes second among its siblings.
    class: (Duration, usize, bool),
    /// The step that made it ready.
    since: usize,
    /// It has been given a core at some time.
    chosen: bool,
    /// Its thread has begun it.
    begun: bool,
    core: Option<usize>,
}

impl Ready {
    fn rank(&self) -> impl Ord + use<> {
        (self.class, !self.chosen, self.node)
    }
}

struct Replay<'a> {
    tasks: &'a [Task],
    cores: usize,
    is_lazy: bool,
    ready: Vec<Ready>,
    /// For each task: its dag-job's deadline, and the subtasks that have finished.
    dag_jobs: Vec<(Duration, Vec<usize>)>,
}

impl Replay<'_> {
    fn make_ready(&mut self, task: usize, since: usize) {
        let (dag, (deadline, finished)) = (self.tasks[task].dag(), &self.dag_jobs[task]);
        for id in dag.ids() {
            let node = id.index();
            let is_known = self.ready.iter().any(|job| (job.task, job.node) == (task, node));
            if !is_known
                && !finished.contains(&node)
                && dag.predecessors(id).iter().all(|before| finished.contains(&before.index()))
            {
                let class = (*deadline, task, dag.critical_path().contains(&id) == self.is_lazy);
                let (chosen, begun, core) = (false, false, None);
                self.ready.push(Ready { task, node, class, since, chosen, begun, core });
            }
        }
    }

    /// The fewest and the most ready jobs that outrank `job`. They differ because the trace shows a
    /// job as chosen only once its thread has woken, which each other core may be waiting for.
    fn outranking(&self, job: &Ready) -> (usize, usize) {
        let (mut certain, mut passed_over, mut perhaps) = (0, 0usize, 0);
        for other in &self.ready {
            match other.class.cmp(&job.class) {
                Ordering::Less => certain += 1,
                Ordering::Equal if other.node < job.node && other.chosen => certain += 1,
                Ordering::Equal if other.node < job.node => {
                    perhaps += 1;
                    passed_over += usize::from(other.since <= job.since);
                }
                _ => {}
            }
        }
        (certain + passed_over, certain + perhaps.min(self.cores - 1).max(passed_over))
    }

    fn apply(&mut self, index: usize, step: Step) -> Result<(), &'static str> {
        let Step { verb, task, node, core, .. } = step;
        if let Verb::Release(nominal) = verb {
            if self.ready.iter().any(|job| job.task == task) {
                return Err("a dag-job began before the last one ended");
            }
            self.dag_jobs[task] = (nominal + self.tasks[task].deadline(), Vec::new());
            self.make_ready(task, index);
            return Ok(());
        }
        let at = self.ready.iter().position(|job| (job.task, job.node) == (task, node));
        let at = at.ok_or("the job is not ready")?;
        let (fewest, most) = self.outranking(&self.ready[at]);
        let holder = self.ready.iter().position(|job| core.is_some() && job.core == core);
        if holder.is_some_and(|holder| holder != at) {
            return Err("another job has that core");
        }
        match verb {
            Verb::Preempt if most < self.cores => {
                return Err("one of the highest jobs was preempted");
            }
            Verb::Start | Verb::Resume | Verb::Finish if core.is_some() && fewest >= self.cores => {
                return Err("the job is not among the highest");
            }
            _ => {}
        }
        let job = &mut self.ready[at];
        match verb {
            Verb::Start if job.begun => return Err("the job started twice"),
            Verb::Finish if !job.begun || job.core != core => {
                return Err("the job was not running there");
            }
            Verb::Resume if !job.chosen || job.core.is_some() => {
                return Err("the job was not displaced");
            }
            Verb::Finish => {
                self.ready.remove(at);
                self.dag_jobs[task].1.push(node);
                self.make_ready(task, index);
            }
            _ => {
                (job.chosen, job.begun) = (true, job.begun || verb == Verb::Start);
                job.core = core.filter(|_| verb != Verb::Preempt);
            }
        }
        Ok(())
    }

    fn runs_the_highest(&mut self) -> bool {
        self.ready.sort_by_key(Ready::rank);
        self.ready
            .iter()
            .enumerate()
            .all(|(place, job)| (place < self.cores) == (job.begun && job.core.is_some()))
    }
}

/// Returns how long the median switch took, or the first step that broke the rule.
fn replay(tasks: &[Task], cores: usize, is_lazy: bool, steps: &[Step]) -> Result<Duration, String> {
    let dag_jobs = vec![Default::default(); tasks.len()];
    let mut state = Replay { tasks, cores, is_lazy, ready: Vec::new(), dag_jobs };
    let (mut wrong_since, mut switches) = (None, Vec::new());
    for (index, &step) in steps.iter().enumerate() {
        state
            .apply(index, step)
            .map_err(|fault| format!("{fault}: {step:?} with {:?}", state.ready))?;
        if state.runs_the_highest() {
            switches.extend(wrong_since.take().map(|since| step.time - since));
        } else {
            wrong_since.get_or_insert(step.time);
        }
    }
    switches.sort_unstable();
    if state.ready.is_empty() {
        Ok(switches[switches.len() / 2])
    } else {
        Err("jobs were left over".into())
    }
}

/// The first subtask forks into the others. Times are microseconds.
fn fork(name: &str, wcets: &[u64], period: u64) -> Task {
    let mut dag = Dag::builder();
    let node = |(index, &wcet)| dag.node(Node::new(format!("n{index}"), scaled(us(wcet))));
    let nodes: Vec<_> = wcets.iter().enumerate().map(node).collect();
    nodes[1..].iter().for_each(|&branch| _ = dag.edge(nodes[0], branch));
    let task = Task::new(name, dag.build().unwrap(), scaled(us(period))).unwrap();
    // No demotion then changes a rank, whatever the host does.
    task.with_on_overrun(OnOverrun::Observe)
}

/// Runs until the last task has been preempted and moved often.
fn run(builder: RuntimeBuilder, tasks: &[Task]) -> Vec<Step> {
    let steps = Arc::<Mutex<Vec<Step>>>::default();
    let sink = steps.clone();
    let trace =
        move |events: &[TraceEvent]| sink.lock().unwrap().extend(events.iter().filter_map(step));
    let runtime = builder.trace(trace).start().unwrap();
    let bound = tasks.iter().map(|task| TaskBuilder::from_task(task).build().unwrap());
    let handles = runtime.force_all(bound).unwrap();
    eventually("jobs are preempted and migrate", || {
        std::thread::sleep(ms(50));
        let stats = handles.last().unwrap().stats();
        stats.preemptions() >= 30 && stats.migrations() >= 10
    });
    runtime.shutdown(LONG).unwrap();
    std::mem::take(&mut steps.lock().unwrap())
}

/// Shows that the replay can fail: it refuses the trace under other rules, and once it is doctored.
fn assert_faults_are_found(tasks: &[Task; 3], cores: usize, steps: &[Step]) {
    let fault =
        |tasks: &[Task], is_lazy, steps: &[Step]| replay(tasks, cores, is_lazy, steps).unwrap_err();
    assert!(fault(tasks, false, steps).contains("highest"), "the other order");
    let mut urgent = tasks.clone();
    urgent[2] = tasks[2].clone().with_deadline(ms(1)).unwrap();
    assert!(fault(&urgent, true, steps).contains("highest"), "other deadlines");

    // Which fault shows first depends on whether the first victim's thread had begun it.
    let is_switch = |step: &Step| matches!(step.verb, Verb::Preempt | Verb::Resume);
    let unpreempted: Vec<Step> = steps.iter().copied().filter(|step| !is_switch(step)).collect();
    assert!(replay(tasks, cores, true, &unpreempted).is_err());

    let start = steps.iter().position(|step| step.verb == Verb::Start).unwrap();
    let is_rival =
        |step: &&Step| matches!(step.verb, Verb::Release(_)) && step.task != steps[start].task;
    let mut crowded = steps[..=start].to_vec();
    let rival = steps.iter().find(is_rival).unwrap();
    crowded.extend(steps[..start].iter().all(|step| !is_rival(&step)).then_some(*rival));
    crowded.push(Step { task: rival.task, node: 0, ..steps[start] });
    assert!(fault(tasks, true, &crowded).starts_with("another job has that core"));

    let mut hasty = steps.to_vec();
    let branch = hasty.iter().position(|step| step.verb == Verb::Start && step.node > 0).unwrap();
    let is_its_fork = |step: &Step| (step.verb, step.task) == (Verb::Finish, steps[branch].task);
    let fork_end = steps[..branch].iter().rposition(is_its_fork).unwrap();
    hasty[fork_end..=branch].rotate_right(1);
    assert!(fault(tasks, true, &hasty).starts_with("the job is not ready"));
}

#[test]
fn a_real_run_follows_the_scheduling_rule_and_a_doctored_trace_does_not() {
    let Some(_turn) = realtime_turn() else { return };
    let tasks = [
        fork("fast", &[300], 2900),
        fork("wide", &[200, 900, 400, 500, 300], 7100),
        fork("slow", &[500, 6000, 4000], 31_000),
    ];
    let steps = run(realtime(2), &tasks);
    let median_switch = replay(&tasks, 2, true, &steps).unwrap();
    assert!(median_switch <= scaled(SWITCH_LATENCY), "{median_switch:?}");
    assert_faults_are_found(&tasks, 2, &steps);

    let (mut sluggish, mut delay) = (steps.clone(), Duration::ZERO);
    for step in &mut sluggish {
        delay += scaled(ms(2)) * u32::from(step.verb == Verb::Start);
        step.time += delay;
    }
    assert!(replay(&tasks, 2, true, &sluggish).unwrap() > scaled(SWITCH_LATENCY));
}

/// Each core has a CPU to itself on a machine with eight, such as the guest `x86-8`. On a smaller
/// one they share, so a switch can take any time.
#[test]
fn a_run_on_eight_cores_follows_the_scheduling_rule() {
    let Some(_turn) = realtime_turn() else { return };
    let cpus = Cores::All.cpus().unwrap().into_iter().cycle().take(8).collect();
    let tasks = [
        fork("fast", &[300, 300, 300], 9700),
        fork("wide", &[200, 1500, 400, 500, 300, 900, 700, 600, 800, 400, 500], 23_300),
        fork("slow", &[500, 9000, 8000, 7000, 8000, 6000, 7000, 8000, 5000, 6000, 7000], 151_000),
    ];
    let steps = run(Runtime::builder().cores(Cores::Ids(cpus)).share_cpus(true), &tasks);
    assert!((0..8).all(|core| steps.iter().any(|step| step.core == Some(core))));
    replay(&tasks, 8, true, &steps).unwrap();
    assert_faults_are_found(&tasks, 8, &steps);
}
