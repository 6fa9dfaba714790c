use crate::file::TaskSetFile;
use crate::model::{Pipeline, Release};
use crate::units::{ms, us};

const FILE: &str = "version: 1
channels:
  - {name: frames, bytes: 4096}
  - {name: events, bytes: 64, queue: 16}
chains:
  - {name: c, tasks: [camera, planner], deadline: 250ms}
tasks:
  - name: camera
    period: 10ms
    deadline: 20ms
    release: descriptor
    tolerance: 100us
    longest_gap: 11ms
    pipeline: 2
    nodes:
      - {name: grab, wcet: 6ms}
      - {name: pack, wcet: 6ms, after: grab, writes: [frames, events]}
  - name: planner
    period: 10ms
    release: {channel: frames}
    nodes:
      - {name: plan, wcet: 1ms, reads: frames}
";

#[test]
fn every_key_is_read_and_written_back() {
    let file = TaskSetFile::parse(FILE).unwrap();
    let [camera, planner] = file.tasks() else { panic!() };
    assert_eq!((camera.least_gap(), camera.longest_gap()), (us(9900), Some(ms(11))));
    assert_eq!(
        (camera.pipeline(), camera.release()),
        (Some(Pipeline::Stages(2)), &Release::Descriptor)
    );
    assert!(camera.writes().map(|it| (it.bytes(), it.queue())).eq([(4096, None), (64, Some(16))]));
    assert_eq!(
        (planner.release().channel(), file.chains()[0].deadline()),
        (Some("frames"), Some(ms(250)))
    );
    let again = TaskSetFile::parse(&file.to_yaml()).unwrap();
    assert_eq!((again.tasks(), again.chains()), (file.tasks(), file.chains()));
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let cases = [
        ("reads: frames", "reads: frame", 22, "did you mean `frames`?"),
        ("reads: frames", "reads: events", 18, "no subtask reads that"),
        ("reads: frames", "reads: frames, writes: events", 18, "a channel has one writer"),
        (
            "writes: [frames, events]",
            "writes: events",
            6,
            "`planner` reads no channel that `camera` writes",
        ),
        ("name: events", "name: frames", 4, "the channel on line 3"),
        ("queue: 16", "queue: 0", 4, "from 1 to 4096"),
        ("[camera, planner]", "[camera, camera]", 6, "camera"),
        ("release: descriptor", "release: frames", 11, "`{channel: NAME}`"),
        ("release: descriptor", "release: clock", 12, "add a `release`"),
        ("tolerance: 100us", "tolerance: 6ms", 12, "tolerance"),
        ("longest_gap: 11ms", "longest_gap: 9ms", 13, "shorter than its period"),
        ("name: planner", "name: camera/2", 18, "a stage of a pipeline has this name"),
        ("pipeline: 2", "pipeline: 0", 14, "a number of stages"),
    ];
    for (right, wrong, line, cause) in cases {
        let error = TaskSetFile::parse(&FILE.replace(right, wrong)).unwrap_err();
        assert!(error.line() == Some(line) && error.message().contains(cause), "{wrong}: {error}");
    }
}

#[test]
fn the_keys_for_channels_are_as_forgiving_and_as_helpful_as_the_others() {
    let read = |top: &str, task: &str, node: &str| {
        let tasks = format!(
            "tasks: [{{name: t, period: 9ms, {task} nodes: [{{name: n, {node} wcet: 1ms}}]}}]"
        );
        TaskSetFile::parse(&format!("version: 1\n{top}\n{tasks}"))
    };
    assert!(read("channels:\nchains:", "", "").is_ok());
    assert_eq!(read("chains: [{name: c, tasks: t}]", "", "").unwrap().chains()[0].tasks(), ["t"]);
    for (task, node, says) in [
        ("release: triger,", "", "did you mean `trigger`?"),
        ("release: ,", "", "`clock`, `trigger`"),
        ("handles: [u],", "", "a task's name, or"),
        ("release: trigger, longest_gap: 1ms,", "", "shorter than its period, 9ms"),
        ("", "reads: 'a, b',", "like `[a, b]`"),
    ] {
        let error = read("channels: [{name: a, bytes: 1}]", task, node).unwrap_err();
        assert!(error.message().contains(says), "{error}");
    }
}
