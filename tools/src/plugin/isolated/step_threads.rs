//! The threads on which a child runs steps. The parent's engine sets their CPUs and priorities.

use std::fmt::Display;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, mpsc};

use dagrt::host::internal::{UserThread, reset_float_control};
use dagrt::model::Task;
use dagrt::text::escaped;

use super::mailbox::{Answer, Mailbox, Request};
use super::memory::Control;
use super::step_meter::StepMeter;
use crate::output::ns;
use crate::plugin::code::{Code, Step};
use crate::plugin::crash::{self, Site};

static CONTROL: OnceLock<Control> = OnceLock::new();
static IDS: OnceLock<Vec<u32>> = OnceLock::new();

/// The drop ends them. No step may be in progress then.
pub struct StepThreads {
    control: &'static Control,
    threads: Vec<(UserThread, u32)>,
}

impl StepThreads {
    /// One for each mailbox.
    pub fn start(
        task: &Task,
        code: &Arc<Code>,
        control: &'static Control,
        stack_size: usize,
    ) -> io::Result<Self> {
        let mut indices = vec![None; task.dag().nodes().len()];
        code.nodes().enumerate().for_each(|(index, id)| indices[id.index()] = Some(index));
        let indices: Arc<[Option<usize>]> = indices.into();
        let mut started = Self { control, threads: Vec::new() };
        for mailbox in control.mailboxes() {
            let (code, indices) = (code.clone(), indices.clone());
            let (sender, opened) = mpsc::sync_channel(1);
            let thread = UserThread::spawn("dagrt-step", stack_size, move || {
                let opened = mailbox.open();
                let tid = opened.as_ref().ok().copied();
                let _ = sender.send(opened);
                tid.inspect(|&tid| serve(mailbox, tid, &code, &indices, control));
            })?;
            started.threads.push((thread, opened.recv().map_err(io::Error::other)??));
        }
        let _ = IDS.set(started.ids());
        Ok(started)
    }

    pub fn ids(&self) -> Vec<u32> {
        self.threads.iter().map(|&(_, tid)| tid).collect()
    }
}

impl Drop for StepThreads {
    fn drop(&mut self) {
        self.control.mailboxes().iter().for_each(Mailbox::close);
        self.threads.drain(..).for_each(|(thread, _)| thread.join());
    }
}

fn serve(mailbox: &Mailbox, tid: u32, code: &Code, indices: &[Option<usize>], control: &Control) {
    let is_cancelled = &|| control.header().is_cancelled.load(Relaxed) != 0;
    let log = &|level, text: &[u8]| mailbox.lines.write(level, text);
    let mut meter = StepMeter::new();
    mailbox.serve(tid, |Request { node, job, release_ns, deadline_ns, place }| {
        let before = meter.begin();
        let (place, words) = (place as usize, control.words(node as usize));
        let step = Step { job, release_ns, deadline_ns, place, words, is_cancelled, log };
        // SAFETY: the set-up has succeeded, and the parent asks for a node's step once at a time, after
        // the node's predecessors, and before any step of the next frame that has this place.
        let outcome = indices[node as usize].map_or(Ok(()), |at| unsafe { code.step(at, &step) });
        reset_float_control();
        let (cpu, has_slept) = meter.end(before);
        Answer { cpu_ns: ns(cpu), has_slept, outcome }
    });
}

/// Has a crash end the workers' waits and leave the real-time class, before anything slow: the
/// search for the culprit, a core dump, and the kernel's freeing of the memory.
pub fn answer_crashes_in(control: Control) -> &'static Control {
    crash::hand_to(on_crash);
    CONTROL.get_or_init(|| control)
}

fn on_crash(site: Option<&Site>, detail: &dyn Display) {
    let Some(control) = CONTROL.get() else { return };
    let words = &control.header().last_words;
    match site {
        Some(site) => words.write(&format_args!("node `{}`: {detail}", escaped(site.node()))),
        None => words.write(detail),
    }
    control.mailboxes().iter().for_each(Mailbox::close);
    // SAFETY: the call takes no argument.
    let own = unsafe { libc::gettid() } as u32;
    // This thread comes last, since it may then have to wait for a CPU.
    let others = IDS.get().into_iter().flatten().copied().filter(|&tid| tid != own);
    others.chain([own]).for_each(make_ordinary);
}

/// For a thread of this process, or with zero for the caller.
pub fn make_ordinary(tid: u32) {
    let policy = libc::SCHED_OTHER | libc::SCHED_RESET_ON_FORK;
    // SAFETY: the kernel's `sched_param` is one `int`, which it only reads.
    unsafe { libc::syscall(libc::SYS_sched_setscheduler, tid, policy, &0_i32) };
}
