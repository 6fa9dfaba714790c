use std::sync::Arc;

use dagrt::analysis::Test;
use dagrt::model::Chain;
use dagrt::units::{ms, us};
use dagrt::{BoundTask, Runtime, TaskBuilder};
use dagrt_ros2::messages::{DiagnosticArray, Time};
use dagrt_testkit::{Count, realtime_turn};
use serde_json::Value;

use crate::common::{LONG, Peer, best_effort, in_network, network_turn, node};

/// The next report in which the status of `subject` is as wanted, and there that status.
fn next(peer: &mut Peer, subject: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
    let own = |report: &Value| {
        let mut all = report["status"].as_array().unwrap().iter();
        let mut status = all.find(|it| it["name"] == format!("/tested: {subject}"))?.clone();
        for pair in status["values"].clone().as_array().unwrap() {
            status[pair["key"].as_str().unwrap()] = pair["value"].clone();
        }
        Some(status)
    };
    own(&peer.hears("/diagnostics", |it| own(it).is_some_and(|it| is_wanted(&it)))).unwrap()
}

/// Its dag-jobs are late while `is_late` is not zero.
fn task(name: &str, is_late: Count) -> BoundTask {
    let mut task = TaskBuilder::new(name, ms(100));
    task.subtask("n", us(500)).run(move |_, (), _| std::thread::sleep(ms(120 * is_late.get())));
    task.build().unwrap()
}

#[test]
fn each_tasks_misses_bound_and_worst_response_are_reported_and_best_effort_claims_nothing() {
    let Some(_turn) = network_turn() else { return };
    let ((node, _), mut peer, runtime, is_late) =
        (node(), Peer::new(), best_effort(), Count::new());
    let handle = runtime.admit(task("t", is_late)).unwrap();
    runtime.add_chain(Chain::new("c", ["t"]).unwrap()).unwrap();
    node.subscribe::<Time>("unfed").unwrap();
    node.diagnose(&runtime).unwrap();
    peer.listen::<DiagnosticArray>(&node, "/diagnostics", "reliable");
    let number = |status: &Value, key: &str| status[key].as_str().unwrap().parse::<f64>().unwrap();

    let chain = next(&mut peer, "chain c", |_| true);
    assert!(
        chain["guaranteed"] == "false"
            && chain["level"] == 1
            && number(&chain, "age_bound_ms") > 0.5
    );
    is_late.set(1);
    let late = next(&mut peer, "task t", |it| it["level"] == 2);
    is_late.set(0);
    let over = next(&mut peer, "task t", |it| it["level"] == 1);
    assert!(late["guaranteed"] == "false" && number(&over, "worst_response_ms") >= 120.0);
    assert!((1.0..=handle.stats().misses() as f64).contains(&number(&over, "misses")));
    assert_eq!(
        (number(&over, "bound_ms") * 1e6).round() as u128,
        handle.response_bound().unwrap().as_nanos()
    );
    assert_eq!(
        next(&mut peer, "subscription /unfed", |_| true)["message"],
        "no other node publishes it"
    );

    runtime.shutdown(LONG).unwrap();
    assert_eq!(next(&mut peer, "runtime", |it| it["level"] == 3)["guaranteed"], "false");
}

#[test]
fn the_guarantee_is_reported_until_a_task_overruns_or_one_is_forced() {
    let Some(_turn) = in_network(realtime_turn) else { return };
    let ((node, _), mut peer) = (node(), Peer::new());
    let runtime = Arc::new(Runtime::builder().test(Test::Best).lock_memory(false).start().unwrap());
    let [mut roomy, mut tight] = ["t", "tight"].map(|it| TaskBuilder::new(it, ms(2000)));
    roomy.subtask("n", ms(700)).run(|_, (), _| {});
    tight.subtask("n", us(100)).run(|_, (), _| std::thread::sleep(ms(50)));
    runtime.admit_all([roomy, tight].map(|it| it.build().unwrap())).unwrap();
    node.diagnose(&best_effort()).unwrap();
    node.diagnose(&runtime).unwrap();
    peer.listen::<DiagnosticArray>(&node, "/diagnostics", "reliable");
    next(&mut peer, "task t", |it| it["guaranteed"] == "true");
    assert_eq!(next(&mut peer, "task tight", |it| it["overruns"] != "0")["guaranteed"], "false");

    let mut heavy = TaskBuilder::new("heavy", ms(100));
    heavy.subtask("n", ms(200)).run(|_, (), _| {});
    runtime.force_all([heavy.build().unwrap()]).unwrap();
    assert_eq!(next(&mut peer, "task heavy", |_| true)["bound_ms"], "none");
    assert_eq!(next(&mut peer, "task t", |_| true)["guaranteed"], "false");
}
