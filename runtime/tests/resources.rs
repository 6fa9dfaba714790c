//! What the executor takes from its process. These tests count for the whole process, so they have
//! a binary and an allocator to themselves.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use dagrt::channel::{Latest, Queue};
use dagrt::log::Level;
use dagrt::model::{Chain, Cores, Idle, Pipeline, Policy};
use dagrt::units::{ms, us};
use dagrt::{Early, Mode, Runtime, RuntimeBuilder, TaskBuilder, latest};
use dagrt_testkit::{Counting, eventually, realtime_turn, turn};

const LONG: Duration = Duration::from_secs(30);

#[global_allocator]
static ALLOCATOR: Counting = Counting::new();

fn threads() -> usize {
    let names = std::fs::read_dir("/proc/self/task")
        .unwrap()
        .map(|task| std::fs::read_to_string(task?.path().join("comm")));
    names.flatten().filter(|name| name.starts_with("dagrt-")).count()
}

/// Pipes, sockets and the like; other tests hold only files while they wait for their turn.
fn descriptors() -> usize {
    let targets =
        std::fs::read_dir("/proc/self/fd").unwrap().map(|fd| std::fs::read_link(fd?.path()));
    targets.flatten().filter(|target| !target.is_absolute()).count()
}

fn resident_kilobytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse().ok())
        .unwrap()
}

fn spin(time: Duration) {
    let end = Instant::now() + time;
    while Instant::now() < end {}
}

#[test]
fn the_real_time_path_never_calls_the_allocator() {
    let Some(_turn) = realtime_turn() else { return };
    let builder = || Runtime::builder().cores(Cores::Count(2));
    assert_no_allocation(builder().trace(|_| {}));
    // Without a trace, subtasks run in batches.
    assert_no_allocation(builder().policy(Policy::Lanes).idle(Idle::Awake));
}

fn assert_no_allocation(builder: RuntimeBuilder) {
    let runtime = builder.chains([Chain::new("chain", ["piped", "fed"]).unwrap()]).start().unwrap();
    let has_lanes = runtime.policy() == Policy::Lanes;
    let (mut writer, mut reader) = latest::link([0_u8; 4096]);

    let mut served = TaskBuilder::new("served", ms(2));
    let (trigger, payload) = served.trigger::<u64>(Early::Defer(2));
    served.subtask("serve", ms(1)).input(&payload).run(move |_, _, _| _ = reader.read());
    let mut fast = TaskBuilder::new("fast", ms(1));
    fast.subtask("fire", us(500)).run(move |job, (), _| {
        writer.write_with(|frame| frame.fill(1));
        let _ = (trigger.fire(job.number()), job.deadline());
        spin(us(300));
    });
    let mut wide = TaskBuilder::new("wide", ms(7));
    let parts = wide
        .subtask("part", ms(1))
        .output(0)
        .split(6, |part, _, (), _| spin(us(200 * part.index() as u64)));
    let join = wide.subtask("join", ms(1)).input(&parts).run(|_, _, _| {});
    for core in (0..2).filter(|_| has_lanes) {
        let last = wide.subtask(format!("last{core}"), us(10)).after(&join).core(core);
        last.split(3, |_, _, (), _| {});
    }
    let mut late = TaskBuilder::new("late", ms(3));
    late.backlog(1)
        .subtask("overrun", us(100))
        .run(|job, (), _| spin(ms(if job.number() % 9 == 0 { 10 } else { 0 })));
    let (socket, readable) = std::os::unix::net::UnixStream::pair().unwrap();
    drop(socket);
    let mut polled = TaskBuilder::new("polled", ms(5));
    polled.release_on_readable(readable).subtask("step", ms(1)).run(|_, (), _| {});
    static ALLOCATE: AtomicBool = AtomicBool::new(false);
    let mut control = TaskBuilder::new("control", ms(5));
    control
        .subtask("box", ms(1))
        .run(|_, (), _| _ = ALLOCATE.load(SeqCst).then(|| std::hint::black_box(Box::new(1))));

    let (frames, events) =
        (Latest::new("frames", vec![0_u8; 64]).unwrap(), Queue::new("events", 2, 0).unwrap());
    let mut piped = TaskBuilder::new("piped", ms(5));
    piped.pipeline(Pipeline::Stages(2)).deadline(ms(10));
    let first = piped.subtask("first", us(200)).output_per_frame(0).writes(&events).run(
        |job, (), _, mut events| {
            events.push(job.number());
            job.log(Level::Debug, format_args!("frame {}", job.number()));
        },
    );
    piped
        .subtask("second", us(200))
        .input(&first)
        .writes(&frames)
        .split(2, |_, _, _, _, mut part| part.fill(1));
    let mut fed = TaskBuilder::new("fed", ms(5));
    fed.release_on(&frames).subtask("read", us(200)).reads((&frames, &events)).run(|_, _, _| {});

    ALLOCATOR.watch(true);
    let tasks = runtime
        .force_all(
            [served, fast, wide, late, polled, control, piped, fed]
                .map(|task| task.build().unwrap()),
        )
        .unwrap();
    eventually("every path has been taken", || {
        let [served, _, wide, late, polled, _] = std::array::from_fn(|index| tasks[index].stats());
        let counts = [
            served.deferred(),
            served.refused(),
            if has_lanes { wide.preemptions() } else { wide.migrations() },
            late.overruns(),
            late.skipped(),
            late.misses(),
            polled.jobs(),
            runtime.chains()[0].ages().count(),
        ];
        counts.iter().all(|&count| count >= 5)
    });
    assert_eq!(ALLOCATOR.real_time_calls(), 0);

    ALLOCATE.store(true, SeqCst);
    eventually("an allocation would have been seen", || ALLOCATOR.real_time_calls() > 0);
    ALLOCATOR.watch(false);
    drop(runtime);
    ALLOCATE.store(false, SeqCst);
}

#[test]
fn thousands_of_admissions_and_removals_leave_a_neighbour_and_the_process_as_they_were() {
    let _turn = turn();
    // All on one CPU: on a busy virtual machine, each wake-up of another can take milliseconds.
    assert!(core_affinity::set_for_current(core_affinity::get_core_ids().unwrap()[0]));
    let runtime = Runtime::builder().allow_best_effort(true).stack_size(64 * 1024).start().unwrap();
    static RUNS: AtomicUsize = AtomicUsize::new(0);
    let mut neighbour = TaskBuilder::new("neighbour", ms(20));
    neighbour
        .deadline(LONG)
        .backlog(2000)
        .subtask("count", ms(1))
        .run(|_, (), _| _ = RUNS.fetch_add(1, SeqCst));
    let neighbour = runtime.admit(neighbour.build().unwrap()).unwrap();

    let cycles = |count| {
        for _ in 0..count {
            let mut task = TaskBuilder::new("visitor", LONG);
            let (trigger, _) = task.trigger::<()>(Early::Refuse);
            task.subtask("step", ms(100)).run(|_, (), _| {});
            let visitor = runtime.admit(task.build().unwrap()).unwrap();
            trigger.fire(()).unwrap();
            runtime.remove(&visitor, LONG).unwrap();
            assert_eq!(visitor.stats().jobs(), 1);
        }
    };
    let before = threads();
    cycles(100);
    let (open, heap, resident) = (descriptors(), ALLOCATOR.live_bytes(), resident_kilobytes());
    let count = std::env::var("DAGRT_ADMISSIONS").map_or(2500, |text| text.parse().unwrap());
    cycles(count);
    eventually("the threads are as before", || threads() == before);
    assert_eq!(descriptors(), open);
    assert!(ALLOCATOR.live_bytes() - heap < 10_000, "less than a pointer a cycle");
    assert!(resident_kilobytes() < resident + 5000, "less than a page a cycle");

    let elapsed = neighbour.start().elapsed();
    runtime.shutdown(LONG).unwrap();
    let stats = neighbour.stats();
    assert_eq!((stats.jobs(), stats.skipped(), stats.misses()), (RUNS.load(SeqCst) as u64, 0, 0));
    assert!(stats.jobs() + 50 >= elapsed.as_millis() as u64 / 20, "it was released throughout");
}

#[test]
fn no_thread_or_descriptor_outlives_a_runtime_or_a_failed_start() {
    let _turn = turn();
    let open = descriptors();
    let runtime = Runtime::builder().mode(Mode::BestEffort).start().unwrap();
    let mut task = TaskBuilder::new("wide", ms(100));
    task.subtask("part", us(100)).split(4, |_, _, (), _| {});
    task.release_on_readable(std::io::pipe().unwrap().0);
    let task = runtime.admit(task.build().unwrap()).unwrap();
    assert!(threads() > 0 && descriptors() > open);
    drop(runtime);
    // A joined thread stays in /proc for a moment.
    eventually("the threads are gone", || threads() == 0);
    assert_eq!((descriptors(), task.stats().failures()), (open, 0));

    let second_is_missing = Cores::Ids(vec![Cores::All.cpus().unwrap()[0], 1023]);
    Runtime::builder().mode(Mode::BestEffort).cores(second_is_missing).start().unwrap_err();
    eventually("the threads are gone", || threads() == 0);
    assert_eq!(descriptors(), open);
}
