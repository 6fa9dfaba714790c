//! The journal of a live recorder.

use std::sync::Arc;

use super::*;
use crate::analysis::Admission;
use crate::metrics::Meters;
use crate::model::{Nanos, TaskId};
use crate::trace::internal::LiveRecorder;
use crate::trace::{Cause, RunningTask, TraceKind};

type Sink = Box<dyn FnMut(&[TraceEvent]) + Send>;

/// A live recorder, and what a runtime would hold of it.
struct Rig {
    live: LiveRecorder,
    sink: Sink,
    running: Vec<RunningTask>,
}

impl Rig {
    /// With task 0, which has one 2 ms subtask and a deadline of 10 ms.
    fn new() -> Self {
        let live = LiveRecorder::with_capacity(1000);
        let mut rig = Self { sink: live.recorder().attach(2, None), live, running: Vec::new() };
        rig.admit(0, chain("t", &[2], 10));
        rig
    }

    fn admit(&mut self, id: usize, task: Task) {
        let verdict = Admission::new(2).check(std::slice::from_ref(&task));
        self.running.push(RunningTask {
            placement: None,
            id: TaskId::new(id),
            meters: Arc::new(Meters::new(&task)),
            task: Arc::new(task),
            response_bound: verdict.response_bound(0),
        });
        self.live.recorder().admitted(&self.running, &verdict);
    }

    /// Plays `script`, and then lets the clock reach `until` milliseconds.
    fn play(&mut self, script: &str, until: u64) {
        let events = causes::events(script);
        let misses = events.iter().filter(|event| event.kind() == TraceKind::Miss).count();
        self.running[0].meters.misses.add(misses as u64);
        (self.sink)(&events);
        self.live.recorder().advance(Nanos::from(ms(until)));
    }

    fn misses(&self) -> Vec<(Cause, u64)> {
        self.live.causes().counts[&0].iter().map(|count| (count.cause, count.misses)).collect()
    }
}

/// Dag-job `job` of task 0 overruns to 15 ms.
fn overrun(job: u64) -> String {
    let [begin, check, miss, end] = [0, 3, 11, 15].map(|time| 20 * job + time);
    format!(
        "{begin} 0.{job} release {begin}; {begin} 0.{job} start 0 0; {check} 0.{job} overrun 0 3
        {miss} 0.{job} miss; {end} 0.{job} finish 0 0 15; {end} 0.{job} complete 15"
    )
}

#[test]
fn the_last_miss_gets_its_cause_though_no_event_follows() {
    let mut rig = Rig::new();
    rig.play(&overrun(0), 16);
    assert_eq!(rig.misses(), []);
    rig.play("", 100);
    assert_eq!(rig.misses(), [(Cause::Overrun, 1)]);
    assert_eq!([rig.live.take_news().len(), rig.live.take_news().len()], [1, 0]);
}

#[test]
fn a_dag_job_that_does_not_end_is_counted_once_with_its_cause_even_if_it_ends_after_all() {
    let mut rig = Rig::new();
    rig.play("0 0.0 release 0; 0 0.0 start 0 0; 3 0.0 blocked 0 0.1; 11 0.0 miss", 1000);
    rig.play("", 2000);
    assert_eq!(rig.misses(), [(Cause::Blocking, 1)]);
    assert_eq!(rig.live.causes().incidents[0].1.response_ns, None);

    rig.play("3000 0.0 wake 0 0 0.2; 3000 0.0 complete 3000", 4000);
    assert_eq!(rig.misses(), [(Cause::Blocking, 1)]);
    let incidents = rig.live.causes().incidents;
    assert_eq!((incidents.len(), incidents[0].1.response_ns), (1, Some(3_000_000_000)));
    assert_eq!(rig.live.take_news()[0].count.misses, 1);
}

#[test]
fn a_recording_takes_a_dag_job_in_progress_as_never_ending_only_once_it_is_overdue() {
    let mut rig = Rig::new();
    let recorded = |rig: &Rig| {
        let mut tracker = rig.live.recorder().0.lock().tracker.clone();
        tracker.leave_out_running_misses();
        finish(tracker, &Admission::new(2).check(&[chain("t", &[2], 10)])).incidents.len()
    };
    rig.play("0 0.0 release 0; 0 0.0 start 0 0; 3 0.0 overrun 0 3; 11 0.0 miss", 12);
    assert_eq!(recorded(&rig), 0);
    rig.play("", 1000);
    assert_eq!(recorded(&rig), 1);
}

#[test]
fn an_overdue_dag_job_waits_for_evidence_but_not_for_ever() {
    let begun = "0 0.0 release 0; 0 0.0 start 0 0; 11 0.0 miss";
    let (mut stalled, mut silent) = (Rig::new(), Rig::new());
    stalled.play(begun, 1000);
    stalled.play("2000 0.0 finish 0 0 2; 2000 0.0 complete 2000", 9000);
    assert_eq!(stalled.misses(), [(Cause::Stall, 1)]);
    silent.play(begun, 9000);
    assert_eq!(silent.misses(), [(Cause::Unknown, 1)]);
}

#[test]
fn misses_whose_events_were_lost_are_unknown_and_none_is_counted_twice() {
    let mut rig = Rig::new();
    rig.running[0].meters.misses.add(3);
    rig.play("60 - lost 17", 61);
    rig.play("", 62);
    assert_eq!(rig.misses(), [(Cause::Unknown, 3)]);
    rig.play("63 0.2 finish 0 0 23; 63 0.2 complete 23", 99);
    rig.play(&overrun(5), 116);
    for until in [117, 200, 300] {
        rig.play("", until);
    }
    assert_eq!(rig.misses(), [(Cause::Overrun, 1), (Cause::Unknown, 3)]);
}

#[test]
fn of_endless_misses_all_are_counted_and_the_latest_are_listed_and_kept() {
    let mut rig = Rig::new();
    (0..3000).for_each(|job| rig.play(&overrun(job), 20 * job + 19));
    rig.play("", 61_000);
    assert_eq!(rig.misses(), [(Cause::Overrun, 3000)]);
    let causes = rig.live.causes();
    let listed = causes.incidents.iter().map(|(_, incident)| incident.job);
    assert!(listed.eq(2900..3000) && causes.unlisted_incidents == 2900);

    let tracker = rig.live.recorder().0.lock().tracker.clone();
    let data = finish(tracker, &Admission::new(2).check(&[]));
    assert!(
        data.incidents.iter().map(|incident| incident.job).eq([0].into_iter().chain(2000..3000))
    );
    assert!(
        data.covers(55_000_000_000, 59_000_000_000) && !data.covers(2_000_000_000, 2_000_000_000)
    );
}

#[test]
fn tasks_that_come_and_go_leave_a_bounded_amount_behind() {
    let mut rig = Rig::new();
    let come_and_go = |rig: &mut Rig, id, subtasks| {
        rig.admit(id, chain("guest", &vec![1; subtasks], 100_000));
        let meters = Arc::downgrade(&rig.running.pop().unwrap().meters);
        rig.live.keep_only([TaskId::new(0)].into_iter());
        assert!(meters.upgrade().is_none(), "its histograms are freed at once");
        (rig.live.causes().counts.len(), rig.live.recorder().0.lock().tracker.store.allocated())
    };
    let sizes: Vec<_> = (1..100).map(|id| come_and_go(&mut rig, id, 1)).collect();
    assert!(sizes[40..].iter().all(|&size| size == (33, sizes[40].1)), "{sizes:?}");
    (100..104).for_each(|id| _ = come_and_go(&mut rig, id, 4000));
    assert_eq!(rig.live.size().0, 1 + 3 * 4000);
    rig.play(&overrun(0), 100);
    assert_eq!(rig.misses(), [(Cause::Overrun, 1)]);
}
