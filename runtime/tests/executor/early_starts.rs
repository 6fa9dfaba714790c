//! With `Idle::Awake` a release is prepared in advance.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use dagrt::analysis::Overheads;
use dagrt::model::{Idle, OnOverrun, Policy};
use dagrt::trace::{TraceEvent, TraceKind};
use dagrt::units::{ms, us};
use dagrt::{RuntimeBuilder, TaskBuilder};
use dagrt_testkit::{eventually, realtime_turn, scaled};

use crate::common::*;

/// How long before its nominal release each dag-job of a task of two sources was begun, beside one
/// that keeps the cores busy for half of the time.
fn leads(builder: RuntimeBuilder, until: impl Fn(&[Duration]) -> bool) -> Vec<Duration> {
    let leads = Arc::<Mutex<Vec<Duration>>>::default();
    let sink = leads.clone();
    let lead = |event: &TraceEvent| match event.kind() {
        TraceKind::Release { nominal, .. } => Some(nominal.saturating_sub(event.time())),
        _ => None,
    };
    let trace =
        move |events: &[TraceEvent]| sink.lock().unwrap().extend(events.iter().filter_map(lead));
    let runtime = builder.trace(trace).start().unwrap();
    let mut fast = TaskBuilder::new("fast", scaled(ms(1)));
    fast.on_overrun(OnOverrun::Observe)
        .subtask("part", scaled(us(20)))
        .split(2, |_, job, (), _| assert!(Instant::now() >= job.release()));
    let mut slow = TaskBuilder::new("slow", scaled(ms(11)));
    slow.subtask("spin", scaled(ms(6))).split(2, |_, job, (), _| {
        assert!(Instant::now() >= job.release());
        while job.release().elapsed() < scaled(ms(5)) {}
    });
    let tasks = force(&runtime, [fast, slow]);
    eventually("enough releases", || {
        tasks[1].stats().preemptions() >= 20 && until(&leads.lock().unwrap())
    });
    runtime.shutdown(LONG).unwrap();
    assert_eq!(tasks.map(|task| task.stats().failures()), [0; 2], "a subtask started early");
    std::mem::take(&mut leads.lock().unwrap())
}

#[test]
fn a_release_is_prepared_early_within_the_counted_interruption_and_never_starts_early() {
    let Some(_turn) = realtime_turn() else { return };
    for &policy in Policy::ALL {
        let awake = || realtime(2).policy(policy).idle(Idle::Awake);
        // An emulator takes longer than any lead to wake a thread.
        let is_led =
            |leads: &[Duration]| scaled(us(1)) > us(1) || leads.iter().any(|lead| !lead.is_zero());
        assert!(leads(awake(), is_led).iter().all(|&lead| lead <= Overheads::default().dispatch()));
        let tight = awake().overheads(Overheads::default().with_dispatch(us(9)));
        assert!(leads(tight, |_| true).iter().all(|&lead| lead <= us(9)));
    }
    assert!(leads(realtime(2), |_| true).iter().all(Duration::is_zero));
}

#[test]
fn no_release_is_prepared_early_on_a_core_that_is_near_the_kernels_limit() {
    let Some(_turn) = realtime_turn() else { return };
    let early = Count::new();
    let trace = move |events: &[TraceEvent]| {
        let is_early = |it: &&TraceEvent| matches!(it.kind(), TraceKind::Release { nominal, .. } if it.time() < nominal);
        events.iter().filter(is_early).for_each(|_| _ = early.raise());
    };
    let runtime = realtime(1).idle(Idle::Awake).trace(trace).start().unwrap();
    let [task] = force(&runtime, [synthetic("full", us(900), ms(1))]);
    finishes(&task, 50);
    runtime.shutdown(LONG).unwrap();
    assert_eq!(early.get(), 0);
}

#[test]
fn leads_stop_on_a_core_that_has_been_nearly_full_and_then_return() {
    let Some(_turn) = realtime_turn() else { return };
    let [last_led, too_soon] = Count::many();
    let trace = move |events: &[TraceEvent]| {
        for event in events {
            if matches!(event.kind(), TraceKind::Release { nominal, .. } if event.time() < nominal)
            {
                let number = event.dag_job().unwrap().1;
                // Until dag-job 500, all of the burst is within the last second.
                too_soon.set(too_soon.get() + u64::from((450..490).contains(&number)));
                last_led.set(number);
            }
        }
    };
    let runtime = realtime(1).idle(Idle::Awake).trace(trace).start().unwrap();
    let mut task = TaskBuilder::new("burst", ms(2));
    task.on_overrun(OnOverrun::Observe)
        .subtask("step", us(100))
        .run(|job, (), _| while job.number() == 0 && job.release().elapsed() < ms(920) {});
    force(&runtime, [task]);
    eventually("leads return", || last_led.get() > 540);
    assert!(too_soon.get() <= 1, "only one can have been planned before the core was weighed");
}
