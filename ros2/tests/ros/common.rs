use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use dagrt::analysis::Test;
use dagrt::{Mode, Runtime};
use dagrt_ros2::{Message, Node, NodeBuilder, TopicStats};
use dagrt_testkit::{Turn, eventually, keep_to_loopback, rclpy, skip, turn, workspace};
use serde_json::{Value, json};

pub const LONG: Duration = Duration::from_secs(30);

/// A turn in a network that has only loopback.
pub fn network_turn() -> Option<Turn> {
    in_network(|| Some(turn()))
}

pub fn in_network(turn: impl FnOnce() -> Option<Turn>) -> Option<Turn> {
    rclpy().or_else(|| skip("needs rclpy, which .ci/ros installs"))?;
    keep_to_loopback().ok().or_else(|| skip("needs a network namespace"))?;
    turn()
}

pub fn builder() -> NodeBuilder {
    Node::builder("tested").domain_id(0).arguments([""; 0])
}

/// A node, and the warnings that it has given.
pub fn node() -> (Node, Arc<Mutex<Vec<String>>>) {
    let warnings = Arc::<Mutex<Vec<String>>>::default();
    let own = warnings.clone();
    (builder().on_warning(move |it| own.lock().unwrap().push(it.into())).start().unwrap(), warnings)
}

pub fn best_effort() -> Arc<Runtime> {
    Arc::new(Runtime::builder().mode(Mode::BestEffort).test(Test::Best).start().unwrap())
}

pub fn stats(node: &Node, topic: &str) -> TopicStats {
    node.topics().into_iter().find(|it| it.name == topic).unwrap()
}

/// `peer.py`.
pub struct Peer {
    child: Child,
    lines: mpsc::Receiver<Value>,
    heard: VecDeque<Value>,
}

impl Peer {
    pub fn new() -> Self {
        Self::with(|_| ())
    }

    pub fn with(change: impl FnOnce(&mut Command)) -> Self {
        let mut command = rclpy().unwrap();
        change(command.arg(workspace().join("ros2/tests/peer.py")));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (output, (sender, lines)) =
            (BufReader::new(child.stdout.take().unwrap()), mpsc::channel());
        // Fast DDS logs to the same stream.
        let all =
            output.lines().map_while(Result::ok).filter_map(|it| serde_json::from_str(&it).ok());
        std::thread::spawn(move || all.into_iter().try_for_each(|line| sender.send(line)));
        Self { child, lines, heard: VecDeque::new() }
    }

    pub fn call(&mut self, command: Value) -> Value {
        writeln!(self.child.stdin.as_ref().unwrap(), "{command}").unwrap();
        loop {
            let line = self.lines.recv_timeout(LONG).unwrap();
            match line.get("answer") {
                Some(answer) => return answer.clone(),
                None => self.heard.push_back(line),
            }
        }
    }

    /// Publishes a topic that `node` has, and waits until each has seen the other.
    pub fn feed<M: Message>(&mut self, node: &Node, topic: &str, qos: &str) {
        self.call(json!(["advertise", topic, M::TYPE, qos]));
        eventually("they meet", || {
            self.call(json!(["listeners", topic])) != 0 && stats(node, topic).peers > 0
        });
    }

    pub fn listen<M: Message>(&mut self, node: &Node, topic: &str, qos: &str) {
        let before = stats(node, topic).peers;
        self.call(json!(["subscribe", topic, M::TYPE, qos]));
        eventually("they meet", || {
            self.call(json!(["publishing_nodes", topic])) != json!([])
                && stats(node, topic).peers > before
        });
    }

    /// Sends a message that has `fields`, and a value of its own in each other. Returns all of them.
    pub fn send(&mut self, topic: &str, fields: Value) -> Value {
        self.call(json!(["send", topic, fields]))
    }

    /// The next message that `is_wanted`. Those before it are gone.
    pub fn hears(&mut self, topic: &str, mut is_wanted: impl FnMut(&Value) -> bool) -> Value {
        let began = std::time::Instant::now();
        loop {
            let line = self.heard.pop_front();
            let line = line.unwrap_or_else(|| self.lines.recv_timeout(LONG).unwrap());
            if line["heard"] == topic && is_wanted(&line["message"]) {
                return line["message"].clone();
            }
            assert!(began.elapsed() < LONG, "never heard; the last was {line}");
        }
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the call takes no pointer, and the child has not been waited for.
        assert_eq!(unsafe { libc::kill(self.child.id() as _, signal) }, 0);
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}
