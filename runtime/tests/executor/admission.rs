use dagrt::units::ms;
use dagrt::{AdmitErrorKind, BoundTask, Mode, TaskBuilder};
use dagrt_testkit::turn;

use crate::common::*;

/// A task that takes `percent` of a core on paper, and nothing in fact.
fn share(name: &str, percent: u32) -> BoundTask {
    synthetic(name, HOUR / 100 * percent, HOUR).build().unwrap()
}

#[test]
fn a_refusal_changes_nothing_and_hands_the_tasks_back() {
    let _turn = turn();
    let runtime = best_effort(1);
    let first = runtime.admit(share("first", 40)).unwrap();
    let bound = first.response_bound();

    let refusal = runtime.admit_all([share("small", 30), share("large", 50)]).unwrap_err();
    assert!(
        matches!(refusal.kind(), AdmitErrorKind::Rejected { waits_for, .. } if waits_for.is_empty())
    );
    assert_eq!((runtime.tasks().len(), first.response_bound()), (1, bound));
    assert!(runtime.verdict().admitted());

    runtime.admit(refusal.into_tasks().remove(0)).unwrap();
    assert!(first.response_bound() > bound, "a neighbour lengthens the bound");
    assert!(matches!(
        runtime.admit(share("small", 1)).unwrap_err().kind(),
        AdmitErrorKind::DuplicateName(_)
    ));
}

#[test]
fn a_removed_tasks_share_comes_back_at_its_last_deadline_or_at_a_quiet_instant() {
    let _turn = turn();
    let runtime = best_effort(1);
    let [began, let_go] = Count::many();
    let mut long = TaskBuilder::new("long", HOUR * 2);
    long.subtask("hold", LONG).run(move |_, (), _| {
        began.raise();
        let_go.reaches(1);
    });
    let long = runtime.admit(long.build().unwrap()).unwrap();
    began.reaches(1);
    let old = runtime.admit(share("old", 60)).unwrap();
    finishes(&old, 1);
    runtime.remove(&old, LONG).unwrap();

    let new = runtime.admit(share("new", 60)).unwrap();
    assert_eq!(new.start(), old.start() + HOUR);
    let new = runtime.take_back(&new, LONG).unwrap().unwrap();
    let_go.raise();
    finishes(&long, 1);
    finishes(&runtime.admit(new).unwrap(), 1);
}

#[test]
fn of_two_tasks_that_only_fit_singly_exactly_one_is_admitted() {
    let _turn = turn();
    let runtime = best_effort(1);
    let admitted = std::thread::scope(|scope| {
        let runtime = &runtime;
        let racers =
            ["a", "b"].map(|name| scope.spawn(move || runtime.admit(share(name, 60)).is_ok()));
        racers.map(|racer| racer.join().unwrap())
    });
    assert_ne!(admitted[0], admitted[1]);
}

#[test]
fn forcing_a_rejected_task_takes_every_bound_away() {
    let _turn = turn();
    let runtime = best_effort(1);
    let first = runtime.admit(share("first", 60)).unwrap();
    assert!(runtime.check(&[share("second", 60).task().clone()]).is_err());
    runtime.force_all([share("second", 60)]).unwrap();
    assert_eq!((first.response_bound(), runtime.verdict().admitted()), (None, false));
}

#[test]
fn a_runtime_holds_no_more_tasks_than_it_was_started_for() {
    let _turn = turn();
    let runtime = shared_cores(1, Mode::BestEffort).max_tasks(1).start().unwrap();
    let first = runtime.admit(share("first", 1)).unwrap();
    assert!(matches!(
        runtime.admit(share("second", 1)).unwrap_err().kind(),
        AdmitErrorKind::Full(1)
    ));
    runtime.remove(&first, LONG).unwrap();
    assert_ne!(runtime.admit(share("second", 1)).unwrap().id(), first.id());
}

#[test]
fn a_contained_dag_job_does_not_keep_a_removed_task_counted() {
    let _turn = turn();
    let runtime = best_effort(1);
    let let_go = Count::new();
    let mut stuck = TaskBuilder::new("stuck", HOUR * 2);
    stuck.subtask("hold", ms(1)).run(move |_, (), _| let_go.spin());
    let stuck = runtime.admit(stuck.build().unwrap()).unwrap();
    dagrt_testkit::eventually("it is contained", || stuck.stats().overruns() == 1);
    let old = runtime.admit(share("old", 60)).unwrap();
    finishes(&old, 1);
    runtime.remove(&old, LONG).unwrap();

    finishes(&runtime.admit(share("new", 60)).unwrap(), 1);
    assert_eq!(stuck.stats().jobs(), 0);
    let_go.raise();
}
