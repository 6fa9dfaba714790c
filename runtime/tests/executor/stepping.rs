use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use dagrt::channel::{Latest, Queue};
use dagrt::log::Level;
use dagrt::model::{Chain, Pipeline, Release, Watch};
use dagrt::simulator::Simulator;
use dagrt::stepping::Stepper;
use dagrt::units::{ms, us};
use dagrt::{BoundTask, Early, Fired, Refusal, TaskBuilder};

use crate::common::synthetic;

fn built<const N: usize>(tasks: [TaskBuilder; N]) -> [BoundTask; N] {
    tasks.map(|task| task.build().unwrap())
}

#[test]
fn closures_run_on_the_calling_thread_in_the_simulators_schedule() {
    let (caller, mut slow) = (thread::current().id(), TaskBuilder::new("slow", ms(30)));
    slow.subtask("part", ms(7))
        .split(3, move |_, _, (), _| assert_eq!(thread::current().id(), caller));
    let tasks = built([slow, synthetic("fast", ms(2), ms(5))]);
    let timings = tasks.each_ref().map(|it| it.task().clone());
    let mut stepper = Stepper::new(2, tasks).unwrap();
    (0..600).for_each(|_| stepper.advance(us(100)));

    assert!(stepper.take_failures().is_empty() && stepper.elapsed() == ms(60));
    for (task, simulated) in timings.iter().zip(Simulator::new(2).run(&timings, ms(60))) {
        let figures =
            |it: &dagrt::metrics::TaskStats| (it.jobs(), it.total_response(), it.preemptions());
        assert_eq!(figures(&stepper.stats(task.name()).unwrap()), figures(&simulated));
    }
}

#[test]
fn triggers_are_accepted_deferred_and_refused_in_virtual_time() {
    let mut task = TaskBuilder::new("sum", ms(10));
    let (trigger, payload) = task.trigger::<u32>(Early::Defer(1));
    let sum = task.subtask("add", ms(1)).input(&payload).output(0).run(|_, new, sum| *sum += new);
    let mut plain = synthetic("plain", ms(1), ms(10));
    plain.release(Release::Trigger);
    let mut stepper = Stepper::new(1, built([task, plain])).unwrap();

    let answers = [1, 20, 300].map(|it| trigger.fire(it).map_err(|it| it.reason()));
    assert_eq!(answers, [Ok(Fired::Released), Ok(Fired::Deferred), Err(Refusal::TooEarly)]);
    assert_eq!((stepper.fire("sum"), stepper.output(&sum)), (Err(Refusal::NoTrigger), None));
    stepper.advance(ms(10));
    assert_eq!((stepper.fire("plain"), stepper.output(&sum)), (Ok(Fired::Released), Some(&1)));
    stepper.advance(ms(100));
    assert_eq!((stepper.output(&sum), stepper.stats("plain").unwrap().jobs()), (Some(&21), 1));
}

#[test]
fn a_failure_publishes_nothing_releases_the_handler_and_is_listed_beside_the_log() {
    let (channel, mut task) = (Queue::new("q", 2, 0).unwrap(), TaskBuilder::new("t", ms(10)));
    task.subtask("n", ms(1)).writes(&channel).try_run(|job, (), _, mut out| {
        out.push(job.number());
        job.log(Level::Warn, format_args!("at {}", job.number()));
        if job.number() == 1 { Err("no".into()) } else { Ok(()) }
    });
    let mut handler = synthetic("h", ms(1), ms(10));
    handler.handles(Watch::new("t").unwrap());
    let mut stepper = Stepper::new(1, built([task, handler])).unwrap();
    let start = stepper.now();
    stepper.advance(ms(40));

    let read = channel
        .reader()
        .unwrap()
        .read(|all| Vec::from_iter(all.iter().map(|it| (*it, it.origin().unwrap() - start))));
    assert_eq!((read, channel.dropped()), (vec![(0, ms(0)), (2, ms(20))], 1));
    let [failure] = &stepper.take_failures()[..] else { panic!() };
    assert_eq!((&*failure.subtask, failure.job, &*failure.message), ("n", 1, "no"));
    assert_eq!(stepper.stats("h").unwrap().jobs(), 1);
    let log = stepper.take_log();
    assert_eq!((log.len(), log[3].text(), log[3].time() - start), (4, "at 3", ms(30)));
}

#[test]
fn three_stages_of_14_ms_keep_up_with_30_hz_and_a_chain_has_their_age() {
    let (result, mut task) =
        (Latest::new("result", 0).unwrap(), TaskBuilder::new("vision", us(33_333)));
    task.pipeline(Pipeline::Stages(3)).deadline(ms(60));
    let grab =
        task.subtask("grab", ms(14)).output_per_frame(0).run(|job, (), own| *own = job.number());
    let detect = task
        .subtask("detect", ms(14))
        .input(&grab)
        .output_per_frame(0)
        .run(|_, it, own| *own = *it);
    task.subtask("track", ms(14))
        .input(&detect)
        .writes(&result)
        .run(|_, it, _, mut out| *out = *it);
    let mut motor = TaskBuilder::new("motor", us(33_333));
    let acts = motor.release_on(&result).subtask("act", ms(1)).reads(&result).output(Vec::new());
    let acted = acts.run(|_, it, all| all.push(*it));
    let chain = Chain::new("c", ["vision", "motor"]).unwrap();
    let mut stepper = Stepper::with_chains(2, built([task, motor]), &[chain]).unwrap();
    stepper.advance(ms(1010));

    assert_eq!(stepper.output(&acted), Some(&Vec::from_iter(0..30)));
    let (stats, ages) = (stepper.stats("vision").unwrap(), stepper.ages("c").unwrap());
    assert_eq!((stats.response().max(), stats.misses() + stats.skipped()), (ms(42), 0));
    assert_eq!((ages.count(), ages.min(), ages.max()), (30, ms(43), ms(43)));
}

/// The longest from a tick of a device that is 0.5% fast, and jitters by 2%, to its dag-job's release.
fn longest_lag(tolerance: Option<Duration>) -> Duration {
    let ((mut device, mut driver), releases) =
        (UnixStream::pair().unwrap(), Arc::new(Mutex::new(Vec::new())));
    let (mut task, own) = (TaskBuilder::new("loop", ms(1)), releases.clone());
    task.release(Release::Descriptor);
    tolerance.into_iter().for_each(|tolerance| _ = task.tolerance(tolerance));
    task.release_on_readable(driver.try_clone().unwrap()).subtask("control", us(100)).run(
        move |job, (), _| {
            driver.read_exact(&mut [0]).unwrap();
            own.lock().unwrap().push(job.release());
        },
    );
    let (mut stepper, mut ticks) = (Stepper::new(1, built([task])).unwrap(), Vec::new());
    for tick in 0..150 {
        stepper.advance(us(995 * tick + 20 * (tick % 3 / 2)) - stepper.elapsed());
        device.write_all(&[0]).unwrap();
        ticks.push(stepper.now());
    }
    stepper.advance(ms(10));
    let releases = releases.lock().unwrap();
    assert_eq!(releases.len(), ticks.len());
    releases.iter().zip(ticks).map(|(&release, tick)| release - tick).max().unwrap()
}

#[test]
fn a_loop_follows_its_device_through_jitter_and_drift_by_its_tolerance() {
    assert_eq!(longest_lag(None), Duration::ZERO);
    assert!(longest_lag(Some(Duration::ZERO)) > us(700));
}

#[test]
fn code_that_ignores_the_channel_that_releases_it_runs_once_for_a_sample() {
    let (channel, mut design) = (Queue::new("q", 1, 0).unwrap(), TaskBuilder::new("t", ms(10)));
    design.release_on(&channel).subtask("n", ms(1)).reads(&channel).run(|_, _, _| {});
    let mut deaf = TaskBuilder::from_task(design.build().unwrap().task());
    deaf.bind("n").run(|_, (), _| {});
    let mut source = TaskBuilder::new("source", ms(100));
    source.subtask("n", ms(1)).writes(&channel).run(|_, (), _, mut out| _ = out.push(1));
    let mut stepper = Stepper::new(1, built([source, deaf])).unwrap();
    stepper.advance(ms(300));
    assert_eq!((stepper.stats("t").unwrap().jobs(), channel.dropped()), (3, 0));
}
