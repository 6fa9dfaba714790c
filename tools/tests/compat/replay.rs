//! Takes a release's recorded steps with today's command.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use dagrt_testkit::{Turn, eventually, program, realtime_turn, skip, turn};
use serde_json::Value;

use crate::formats::differences;
use crate::releases::{self, fixture};
use crate::step::{Need, Step};

/// For any one step. It is reached only where something hangs.
const LIMIT: Duration = Duration::from_secs(45);
const CORRECTIONS: &str = include_str!("corrections.txt");

/// Replays the topic of every release that has it. Files in `overlays` replace the release's.
pub fn topic(name: &str, overlays: &[PathBuf]) {
    let file = format!("{name}.jsonl");
    let mut releases = releases::all();
    releases.retain(|release| release.join(&file).exists());
    assert!(!releases.is_empty(), "no release has {file}");
    let mut found = Vec::new();
    for release in releases {
        let dir = tempfile::tempdir().unwrap();
        let site = dir.path();
        releases::copy(&fixture("recordings"), &site.join("recordings"), site);
        for source in [&fixture("compat/inputs"), &release].into_iter().chain(overlays) {
            releases::copy(source, site, site);
        }
        let version = release.file_name().unwrap().display();
        found
            .extend(replay(site, &file).into_iter().map(|each| format!("{version}/{file}:{each}")));
    }
    found.retain(|difference| !is_corrected(difference));
    assert!(found.is_empty(), "a release did otherwise:\n{}\n", found.join("\n"));
}

fn is_corrected(difference: &str) -> bool {
    let places = CORRECTIONS.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    places
        .filter_map(|place| difference.strip_prefix(place))
        .any(|rest| rest.starts_with(['/', ':']))
}

/// The differences, each after the number of its step's line.
fn replay(site: &Path, file: &str) -> Vec<String> {
    let text = fs::read_to_string(site.join(file)).unwrap();
    let steps: Vec<Step> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let Some(_turn) = turn_for(&steps) else { return Vec::new() };
    let mut replay =
        Replay { site, service: None, connections: Vec::new(), printed: String::new() };
    let mut found = Vec::new();
    for (step, line) in steps.iter().zip(1..) {
        for difference in replay.take(step) {
            // Seen even if a later step cannot be taken.
            eprintln!("{file}:{line}{difference}");
            found.push(format!("{line}{difference}"));
        }
    }
    found
}

fn turn_for(steps: &[Step]) -> Option<Turn> {
    let needs =
        |wanted| steps.iter().any(|step| matches!(step, Step::Needs { need } if *need == wanted));
    if needs(Need::Cc) {
        program("cc")?;
    }
    // SAFETY: `geteuid` has no precondition.
    if needs(Need::Root) && unsafe { libc::geteuid() } != 0 {
        return skip("needs root, to connect as another user");
    }
    if needs(Need::Realtime) { realtime_turn() } else { Some(turn()) }
}

struct Replay<'a> {
    site: &'a Path,
    service: Option<Child>,
    connections: Vec<UnixStream>,
    /// The standard output of the last shell command.
    printed: String,
}

impl Replay<'_> {
    fn take(&mut self, step: &Step) -> Vec<String> {
        match step {
            Step::Needs { .. } => {}
            Step::Sh { command, exit, output } => {
                let limit = LIMIT.as_secs().to_string();
                let said =
                    self.command("timeout", &[&limit, "sh", "-c", command]).output().unwrap();
                self.printed = String::from_utf8(said.stdout).unwrap();
                let context = format!("`{command}` {}", String::from_utf8_lossy(&said.stderr));
                let mut found = exit_difference(*exit, said.status, &context);
                found.extend(output.iter().flat_map(|output| differences(output, &self.printed)));
                return found;
            }
            Step::Serve { command } => self.serve(command),
            Step::Terminate => {
                let id = self.service.as_ref().unwrap().id();
                // SAFETY: the child has not been waited for, so the id is still its own.
                assert_eq!(unsafe { libc::kill(id as i32, libc::SIGTERM) }, 0);
            }
            Step::Ended { exit } => {
                let status = self.service.take().unwrap().wait().unwrap();
                return exit_difference(*exit, status, &self.log());
            }
            Step::Send { text, repeat, uid } => {
                let mut connection = connect(&self.site.join("socket"), *uid);
                // A refusal can come before the request's end.
                let _ = connection.write_all(text.repeat(*repeat).as_bytes());
                self.connections.push(connection);
            }
            Step::Receive { output } => {
                let (connection, mut line) = (self.connections.pop().unwrap(), String::new());
                connection.set_read_timeout(Some(LIMIT)).unwrap();
                BufReader::new(connection).read_line(&mut line).unwrap();
                return differences(output, &line);
            }
            Step::Scrape { output } => return differences(output, &scrape(&self.printed)),
        }
        Vec::new()
    }

    fn command(&self, program: &str, args: &[&str]) -> Command {
        let folder = Path::new(env!("CARGO_BIN_EXE_dagrt")).parent().unwrap();
        let path = format!("{}:{}", folder.display(), std::env::var("PATH").unwrap());
        let mut command = Command::new(program);
        command.args(args).current_dir(self.site).stdin(Stdio::null());
        command.env_clear().env("PATH", path);
        command
    }

    fn serve(&mut self, command: &str) {
        let log = File::create(self.site.join("log")).unwrap();
        let service = self.command("sh", &["-c", &format!("exec {command}")]).stderr(log).spawn();
        self.service = Some(service.unwrap());
        eventually("the service is ready", || {
            let ended = self.service.as_mut().unwrap().try_wait().unwrap();
            assert_eq!(ended, None, "`{command}` has ended: {}", self.log());
            self.log().split([' ', '"']).any(|word| word == "ready")
        });
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.site.join("log")).unwrap()).into()
    }
}

impl Drop for Replay<'_> {
    fn drop(&mut self) {
        if let Some(service) = &mut self.service {
            let _ = (service.kill(), service.wait());
        }
    }
}

fn exit_difference(then: i32, now: ExitStatus, context: &str) -> Vec<String> {
    let differs = now.code() != Some(then);
    let now = now.code().map_or(now.to_string(), |code| code.to_string());
    Vec::from_iter(differs.then(|| format!("/exit: was {then}, is {now}: {}", context.trim_end())))
}

fn connect(socket: &Path, uid: Option<u32>) -> UnixStream {
    let on_its_own_thread = || {
        if let Some(uid) = uid {
            // SAFETY: the bare system call changes the user of this thread alone.
            assert_eq!(unsafe { libc::syscall(libc::SYS_setresuid, -1, uid, -1) }, 0);
        }
        UnixStream::connect(socket).unwrap()
    };
    std::thread::scope(|scope| scope.spawn(on_its_own_thread).join().unwrap())
}

fn scrape(status: &str) -> String {
    let status: Value = serde_json::from_str(status).unwrap();
    let address = status["metrics_address"].as_str().expect("the status has `metrics_address`");
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response.split_once("\r\n\r\n").unwrap().1.into()
}
