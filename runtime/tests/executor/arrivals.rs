//! Chains that begin at samples from outside, and threads that wait for samples.

use std::collections::BTreeSet;
use std::time::Duration;

use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::channel::{Latest, Queue};
use dagrt::model::{Arrivals, Chain};
use dagrt::stepping::Stepper;
use dagrt::units::{ms, us};
use dagrt::{BoundTask, Replacement, TaskBuilder};
use dagrt_testkit::{eventually, lightened, turn};

use crate::common::{LONG, best_effort_admitting_most};

fn passing(name: &str, period: Duration, is_fed: bool, ends: &[Latest<u64>]) -> BoundTask {
    let mut task = TaskBuilder::new(name, period);
    if is_fed {
        task.release_on(&ends[0]);
    }
    let pass = task.subtask("pass", ms(1)).reads(&ends[0]).writes(&ends[1]);
    pass.run(|_, from, _, mut to| *to = *from);
    task.build().unwrap()
}

fn channels() -> [Latest<u64>; 3] {
    ["in", "between", "out"].map(|name| Latest::new(name, 0).unwrap())
}

fn chain(arrivals: Arrivals) -> Chain {
    Chain::new("c", ["a", "b"]).unwrap().with_arrivals(arrivals)
}

#[test]
fn no_way_of_arriving_makes_data_older_than_the_bound_and_each_kind_of_chain_comes_close() {
    let (mut random, mut close) = (fastrand::Rng::with_seed(18), BTreeSet::new());
    for round in 0..200 {
        let (all, kind) = (channels(), [round % 2 == 0, round % 4 < 2]);
        let tasks = [
            passing("a", ms(random.u64(2..8)), kind[0], &all),
            passing("b", ms(random.u64(2..8)), kind[1], &all[1..]),
        ];
        let (delay, gap) = (random.u64(0..4000), random.u64(500..12_000));
        let chain =
            chain(Arrivals::new("in", us(delay)).unwrap().with_longest_gap(us(gap)).unwrap());
        let admission = Admission::new(2).overheads(Overheads::ZERO).test(Test::Best);
        let verdict =
            admission.chains([chain.clone()]).check(&tasks.each_ref().map(|it| it.task().clone()));
        let bound = verdict.chains()[0].age().unwrap();

        let mut writer = all[0].writer().unwrap();
        let mut stepper = Stepper::with_chains(2, tasks, &[chain]).unwrap();
        let (start, mut origin) = (stepper.now(), Duration::ZERO);
        for _ in 0..lightened(60) {
            let mut up_to = |most| us([most, most / 50, random.u64(..=most)][random.usize(..3)]);
            origin += up_to(gap);
            stepper.advance((origin + up_to(delay)).saturating_sub(stepper.elapsed()));
            writer.write_from(start + origin, |_| ());
        }
        let oldest = stepper.ages("c").unwrap().max();
        assert!(oldest <= bound, "round {round}: {oldest:?} is above {bound:?}");
        if oldest > bound.mul_f64(0.8) {
            close.insert(kind);
        }
    }
    assert_eq!(close.len(), 4);
}

#[test]
fn a_running_chain_measures_from_the_origin_that_the_writer_gave() {
    let _turn = turn();
    let (runtime, all) = (best_effort_admitting_most(1), channels());
    let tasks = [passing("a", ms(20), true, &all), passing("b", ms(20), true, &all[1..])];
    runtime.admit_all(tasks).unwrap();
    let [plain, arriving] =
        [Chain::new("plain", ["a", "b"]).unwrap(), chain(Arrivals::new("in", ms(5)).unwrap())]
            .map(|it| runtime.add_chain(it).unwrap());
    assert_eq!(arriving.bounds().age(), plain.bounds().age().map(|age| age + ms(5) + ms(19)));
    assert!(runtime.add_chain(chain(Arrivals::new("out", ms(5)).unwrap())).is_err());

    std::thread::sleep(ms(300));
    all[0].writer().unwrap().write_from(std::time::Instant::now() - ms(200), |_| ());
    eventually("it has passed", || arriving.ages().count() == 1);
    assert!(arriving.ages().max() >= ms(200));
}

#[test]
fn a_change_of_arrivals_keeps_counting_the_old_versions_deferral_and_cannot_move_a_deadline() {
    let _turn = turn();
    let (runtime, all) = (best_effort_admitting_most(1), channels());
    runtime.admit(passing("a", ms(10_000), true, &all)).unwrap();
    let plain = Chain::new("c", ["a"]).unwrap().with_deadline(ms(60_000)).unwrap();
    let arriving = |delay| {
        plain
            .clone()
            .with_arrivals(Arrivals::new("in", delay).unwrap().with_longest_gap(ms(9)).unwrap())
    };
    let chain = runtime.add_chain(arriving(ms(2))).unwrap();
    runtime
        .replace(Replacement::new().swap(passing("a", ms(10), true, &all)).chain(arriving(ms(1))))
        .unwrap();
    assert!(chain.bounds().age().unwrap() > ms(9500));
    assert!(runtime.add_chain(plain.clone()).unwrap_err().to_string().contains("another channel"));
}

#[test]
fn a_waiting_thread_is_woken_by_every_sample_and_by_nothing_else() {
    let (there, back) = (Latest::new("there", 0).unwrap(), Queue::new("back", 1, 0).unwrap());
    let (mut heard, mut answer) = (there.reader(), back.writer().unwrap());
    let (mut ask, mut answers) = (there.writer().unwrap(), back.reader().unwrap());
    assert!(!heard.wait(ms(1)) && !answers.wait(Duration::ZERO));
    let rounds = lightened(2000);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..rounds).all(|_| heard.wait(Duration::MAX) && answer.write(*heard.read()))
        });
        for round in 0..rounds {
            ask.write(round);
            assert!(answers.wait(LONG));
            assert_eq!(answers.read(|all| all.get(0).map(|it| *it)), Some(round));
        }
    });
    assert!(!heard.wait(ms(1)) && there.passed_over() == 0);

    (0..4).for_each(|value| _ = ask.write(value));
    assert!(heard.wait(Duration::ZERO) && *heard.read() == 3 && !heard.wait(Duration::ZERO));
    assert_eq!(there.passed_over(), 3);
}
