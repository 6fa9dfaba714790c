use super::*;
use crate::analysis::{Admission, Overheads};
use crate::model::{CoreId, Nanos, NodeId, TaskId};
use crate::trace::data::IncidentRecord;
use crate::trace::{Cause, TraceKind};
use crate::trace_event::HostChange;

/// A line of `script` is `TIME TASK.JOB VERB NUMBERS`, with times in milliseconds.
pub(super) fn events(script: &str) -> Vec<TraceEvent> {
    let mut events = Vec::new();
    for line in script.split([';', '\n']).filter(|line| !line.trim().is_empty()) {
        let words: Vec<&str> = line.split_whitespace().collect();
        let time = |at: usize| Nanos((words[at].parse::<f64>().unwrap() * 1e6).round() as u64);
        let index = |at: usize| words[at].parse::<usize>().unwrap();
        let (node, core) = (|| NodeId::new(index(3)), || CoreId::new(index(4)));
        let kind = match words[2] {
            verb @ ("release" | "queued") => {
                TraceKind::Release { nominal: time(3).into(), queued: verb == "queued" }
            }
            "start" => TraceKind::Start { node: node(), core: core() },
            "preempt" => TraceKind::Preempt { node: node(), core: core() },
            "resume" => TraceKind::Resume { node: node(), core: core(), from: core() },
            verb @ ("finish" | "wake") => TraceKind::Finish {
                node: node(),
                core: Some(core()),
                execution: time(5).into(),
                slept: verb == "wake",
                failed: false,
            },
            verb @ ("overrun" | "blocked") => TraceKind::Overrun {
                node: node(),
                execution: time(4).into(),
                blocked: verb == "blocked",
            },
            "demote" => TraceKind::Demote,
            "contain" => TraceKind::Contain,
            "miss" => TraceKind::Miss,
            "complete" => TraceKind::Complete { response: time(3).into() },
            "stall" => TraceKind::Stall { core: CoreId::new(index(3)), length: time(4).into() },
            "lost" => TraceKind::Lost { count: index(3) as u64 },
            "moved" => TraceKind::HostChange { change: HostChange::Cpu, since: time(3).into() },
            "forked" => TraceKind::HostChange { change: HostChange::Fork, since: time(3).into() },
            "restored" => TraceKind::HostRestored,
            verb => panic!("no such verb: {verb}"),
        };
        let dag_job = words[1].split_once('.');
        let dag_job =
            dag_job.map(|(task, job)| (TaskId::new(task.parse().unwrap()), job.parse().unwrap()));
        events.push(TraceEvent::new(time(0), dag_job, kind));
    }
    events
}

/// Plays `script` on two cores.
fn play(tasks: &[Task], overheads: Overheads, script: &str) -> Vec<IncidentRecord> {
    let verdict = Admission::new(2).overheads(overheads).check(tasks);
    let (mut tracker, events) = (tracker_for(1000, tasks, &verdict), events(script));
    tracker.host_changes.note(&events);
    events.iter().for_each(|event| feed(&mut tracker, event));
    finish(tracker, &verdict).incidents
}

/// The one incident of a task of one 2 ms subtask with a deadline of 10 ms.
#[track_caller]
fn alone(script: &str) -> IncidentRecord {
    let incidents = play(&[chain("t", &[2], 10)], Overheads::default(), script);
    assert_eq!(incidents.len(), 1, "{incidents:#?}");
    incidents[0].clone()
}

fn verdict(incident: &IncidentRecord) -> (Cause, f64) {
    (incident.cause, incident.amount_ns as f64 / 1e6)
}

const BEGUN: &str = "0 0.0 release 0; 0 0.0 start 0 0;";

#[test]
fn a_dag_job_within_its_bound_is_no_incident() {
    let script = format!("{BEGUN} 2.05 0.0 finish 0 0 2.01; 2.05 0.0 complete 2.05");
    assert_eq!(play(&[chain("t", &[2], 10)], Overheads::default(), &script), []);
}

#[test]
fn an_overrun_names_its_subtask_and_its_excess() {
    let script = "0 0.0 release 0; 0 0.0 start 0 0; 1 0.0 finish 0 0 1; 1 0.0 start 1 0
        4 0.0 overrun 1 3; 4 0.0 demote; 16 0.0 finish 1 0 15; 16 0.0 complete 16";
    let incidents = play(&[chain("t", &[1, 2], 10)], Overheads::default(), script);
    assert_eq!(verdict(&incidents[0]), (Cause::Overrun, 13.0));
    assert!(incidents[0].explanation.starts_with("`n1` overran its WCET of 2 ms by 13 ms"));
}

#[test]
fn a_small_overrun_answers_for_the_long_wait_that_containment_brings() {
    let script = "2.6 0.0 overrun 0 2.6; 2.6 0.0 demote; 2.6 0.0 contain; 9 - stall 1 2; 40 0.0 finish 0 0 2.7; 40 0.0 complete 40";
    assert_eq!(verdict(&alone(&format!("{BEGUN}{script}"))), (Cause::Overrun, 0.7));
}

#[test]
fn a_dag_job_that_never_ends_has_a_cause_too() {
    let incident =
        alone(&format!("{BEGUN} 3 0.0 overrun 0 3; 3 0.0 demote; 10.1 0.0 miss; 900 0.0 demote"));
    assert_eq!((incident.cause, incident.response_ns), (Cause::Overrun, None));
}

#[test]
fn wall_time_that_no_cpu_clock_counts_is_a_stall() {
    let incident = alone(&format!("{BEGUN} 52 0.0 finish 0 0 2; 52 0.0 complete 52"));
    assert_eq!(verdict(&incident), (Cause::Stall, 50.0));
}

#[test]
fn a_sleep_is_blocking_unless_the_timers_stood_still_too() {
    let slept = format!("{BEGUN} 52 0.0 wake 0 0 2; 52 0.0 complete 52;");
    assert_eq!(verdict(&alone(&slept)), (Cause::Blocking, 50.0));
    assert_eq!(alone(&format!("{slept} 53 - stall 1 2")).cause, Cause::Blocking);
    // The timer is heard from only after the dag-job has ended.
    assert_eq!(alone(&format!("{slept} 52.1 - stall 0 49")).cause, Cause::Stall);
}

#[test]
fn a_stall_that_was_charged_to_the_cpu_clock_is_no_overrun() {
    let end = "14 0.0 finish 0 0 14; 14 0.0 complete 14";
    assert_eq!(alone(&format!("{BEGUN}{end}")).cause, Cause::Stall);
    let condemned = "14 0.0 overrun 0 14;";
    assert_eq!(
        alone(&format!("{BEGUN} 13.9 - stall 0 11.4; {condemned}{end}")).cause,
        Cause::Stall
    );
    assert_eq!(alone(&format!("{BEGUN}{condemned}{end}")).cause, Cause::Overrun);
}

#[test]
fn a_stall_of_another_core_does_not_excuse_a_contained_overrun() {
    let with_stall_of = |core| {
        let contained = "2.2 0.0 overrun 0 2.2; 2.2 0.0 demote; 2.2 0.0 contain;";
        let end = "7 0.0 finish 0 0 7; 7 0.0 complete 7";
        verdict(&alone(&format!("{BEGUN}{contained} 6 - stall {core} 2.6; {end}")))
    };
    assert_eq!([with_stall_of(1), with_stall_of(0)], [(Cause::Overrun, 5.0), (Cause::Stall, 5.0)]);
}

#[test]
fn an_overrun_that_is_enough_for_the_miss_is_its_cause_beside_a_longer_stall() {
    let after_cpu_time_of = |cpu: u32| {
        let contained = "2.2 0.0 overrun 0 2.2; 2.2 0.0 demote; 2.2 0.0 contain;";
        let end = format!("{0} 0.0 finish 0 0 {cpu}; {0} 0.0 complete {0}", 50 + cpu);
        alone(&format!("{BEGUN}{contained} 53 - stall 0 50; 53 0.0 miss; {end}")).cause
    };
    assert_eq!([after_cpu_time_of(12), after_cpu_time_of(4)], [Cause::Overrun, Cause::Stall]);
}

#[test]
fn a_late_release_is_a_stall_only_if_a_timer_was_late() {
    let late =
        "0.28 0.0 release 0; 0.28 0.0 start 0 0; 2.28 0.0 finish 0 0 2; 2.28 0.0 complete 2.28";
    let incident = alone(late);
    assert_eq!((verdict(&incident), incident.missed), ((Cause::LateRelease, 0.28), false));
    let stalled = "30 - stall 0 30; 30 0.0 release 0; 30 0.0 start 0 0; 32 0.0 finish 0 0 2; 32 0.0 complete 32";
    assert_eq!(verdict(&alone(stalled)), (Cause::Stall, 30.0));
}

#[test]
fn a_ready_subtask_that_waits_for_an_idle_core_shows_a_stall() {
    let script = "0 0.0 release 0; 20 0.0 start 0 1; 22 0.0 finish 0 1 2; 22 0.0 complete 22";
    assert!(alone(script).explanation.contains("core 1 for 20 ms"));
}

#[test]
fn costs_that_admission_took_as_zero_are_overheads() {
    let script =
        "0 0.0 release 0; 0.03 0.0 start 0 0; 2.04 0.0 finish 0 0 2.01; 2.04 0.0 complete 2.04";
    let incidents = play(&[chain("t", &[2], 10)], Overheads::ZERO, script);
    assert_eq!(verdict(&incidents[0]), (Cause::Overheads, 0.04));
}

/// Two tasks hold both cores from 0 to 25 ms, and the third, released at 1 ms, starts only then.
fn behind_two_hogs(hog_period: u64, hogs_end: &str) -> IncidentRecord {
    let tasks =
        [chain("a", &[1], hog_period), chain("b", &[1], hog_period), chain("victim", &[1], 20)];
    let script = format!(
        "0 0.0 release 0; 0 1.0 release 0; 0 0.0 start 0 0; 0 1.0 start 0 1; 1 2.0 release 1
        {hogs_end}; 25 0.0 complete 25; 25 2.0 start 0 0; 26 2.0 finish 0 0 1; 26 2.0 complete 25"
    );
    let incidents = play(&tasks, Overheads::default(), &script);
    incidents.into_iter().find(|incident| incident.task == 2).unwrap()
}

#[test]
fn another_tasks_observed_overrun_is_the_cause_if_it_outranked_the_victim() {
    let overruns = "1.5 0.0 overrun 0 1.5; 1.5 1.0 overrun 0 1.5; 25 0.0 finish 0 0 25";
    let incident = behind_two_hogs(10, overruns);
    assert_eq!(incident.cause, Cause::Overrun);
    assert!(matches!(incident.culprit_task.as_deref(), Some("a" | "b")), "{incident:?}");
    assert_eq!(behind_two_hogs(100, overruns).cause, Cause::Unknown);
}

#[test]
fn another_tasks_contained_overrun_explains_nothing() {
    let contained = "1.5 0.0 overrun 0 1.5; 1.5 0.0 demote; 1.5 1.0 overrun 0 1.5; 1.5 1.0 demote
        25 0.0 finish 0 0 25";
    assert_eq!(behind_two_hogs(10, contained).cause, Cause::Unknown);
}

#[test]
fn a_stall_in_another_tasks_subtask_is_the_cause_for_those_behind_it() {
    assert_eq!(verdict(&behind_two_hogs(10, "25 0.0 finish 0 0 1")), (Cause::Stall, 24.0));
}

#[test]
fn a_queued_dag_job_inherits_the_cause_of_the_one_before() {
    let script = "3 0.0 overrun 0 3; 3 0.0 demote; 25 0.0 finish 0 0 25; 25 0.0 complete 25
        25 0.1 queued 10; 25 0.1 demote; 25 0.1 start 0 0; 27 0.1 finish 0 0 2; 27 0.1 complete 17";
    let incidents =
        play(&[chain("t", &[2], 10)], Overheads::default(), &format!("{BEGUN}{script}"));
    assert_eq!(verdict(&incidents[1]), (Cause::Overrun, 23.0));
    assert!(
        incidents[1]
            .explanation
            .contains("queued behind earlier dag-jobs, since `n0` in dag-job 0")
    );
}

#[test]
fn a_dag_job_that_begins_demoted_for_a_debt_names_the_last_overrun() {
    let after_a_wait_with = |stall: &str| {
        let overran = "2.1 0.0 overrun 0 2.1; 2.1 0.0 finish 0 0 2.1; 2.1 0.0 complete 2.1";
        let script = format!(
            "{BEGUN} {overran}; 10 1.0 release 10; 10 1.0 start 0 0; 10 0.1 release 10; 10 0.1 demote
            {stall}; 19 1.0 finish 0 0 9; 19 0.1 start 0 0; 21 0.1 finish 0 0 2; 21 0.1 complete 11"
        );
        let tasks = [chain("t", &[2], 10), chain("long", &[9], 100)];
        play(&tasks, Overheads::default(), &script).pop().unwrap()
    };
    let incident = after_a_wait_with("");
    assert_eq!((incident.job, verdict(&incident)), (1, (Cause::Overrun, 0.1)));
    assert!(incident.explanation.contains("overruns; last, `n0` in dag-job 0"), "{incident:?}");
    assert_eq!(after_a_wait_with("18 - stall 0 7").cause, Cause::Stall);
}

#[test]
fn a_forced_set_is_overloaded_unless_a_disturbance_covers_the_lateness() {
    let cause = |wcet, script: &str| {
        let tasks = [chain("t", &[wcet], 10), chain("rejected", &[99], 50)];
        play(&tasks, Overheads::default(), &format!("{BEGUN}{script}"))[0].cause
    };
    assert_eq!(cause(12, "15 0.0 finish 0 0 12; 15 0.0 complete 15"), Cause::Overload);
    assert_eq!(cause(8, "15 0.0 finish 0 0 8; 15 0.0 complete 15"), Cause::Stall);
}

#[test]
fn a_late_timer_that_held_up_no_work_does_not_excuse_an_overload() {
    let script =
        "0 0.0 release 0; 0 1.0 release 0; 0 2.0 release 0; 0 0.0 start 0 0; 0 1.0 start 0 1
        5 - stall 1 3; 6 0.0 finish 0 0 6; 6 0.0 complete 6; 6 2.0 start 0 0; 6 1.0 finish 0 1 6
        6 1.0 complete 6; 12 2.0 finish 0 0 6; 12 2.0 complete 12";
    let tasks = ["a", "b", "c"].map(|name| chain(name, &[6], 10));
    assert_eq!(verdict(&play(&tasks, Overheads::default(), script)[0]), (Cause::Overload, 6.0));
}

#[test]
fn a_miss_whose_events_were_lost_is_unknown() {
    let incident = alone(&format!("{BEGUN} 0 - lost 7; 30 0.2 finish 0 0 2; 30 0.2 complete 12"));
    assert_eq!((incident.cause, incident.release_ns), (Cause::Unknown, 18_000_000));
    assert!(incident.explanation.contains("lost"));
}

#[test]
fn time_spent_preempted_is_not_taken_for_a_stall() {
    let script = "0 0.0 release 0; 0 0.0 start 0 0; 1 0.0 preempt 0 0; 1 1.0 release 1
        1 1.0 start 0 0; 1 2.0 release 1; 1 2.0 start 0 1; 10 1.0 finish 0 0 9; 10 1.0 complete 9
        10 0.0 resume 0 0; 10 2.0 finish 0 1 9; 10 2.0 complete 9; 12 0.0 finish 0 0 3; 12 0.0 complete 12";
    let tasks = [chain("t", &[3], 11), chain("a", &[9], 9), chain("b", &[9], 9)];
    assert_eq!(verdict(&play(&tasks, Overheads::default(), script)[0]), (Cause::Overload, 9.0));
}

#[test]
fn a_change_that_is_noticed_later_is_the_cause_of_what_it_can_account_for() {
    let stalled =
        "100 0.0 release 100; 100 0.0 start 0 0; 112 0.0 finish 0 0 2; 112 0.0 complete 12";
    let overran = "100 0.0 release 100; 100 0.0 start 0 0; 103 0.0 overrun 0 3
                   112 0.0 finish 0 0 12; 112 0.0 complete 12";
    let cause =
        |before: &str, late: &str, after: &str| alone(&format!("{before};{late};{after}")).cause;
    assert_eq!(cause("", stalled, "190 - moved 50; 191 - restored"), Cause::HostChange);
    assert_eq!(cause("20 - moved 10", stalled, ""), Cause::HostChange, "it lasts");
    assert_eq!(cause("20 - moved 10; 21 - restored", stalled, ""), Cause::Stall);
    assert_eq!(cause("", stalled, "190 - moved 150"), Cause::Stall);
    assert_eq!(cause("", overran, "190 - moved 50"), Cause::Overrun);
    assert_eq!(cause("", overran, "190 - forked 50"), Cause::HostChange);
}
