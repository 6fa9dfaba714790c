//! Describing one subtask: its inputs, its output and its code.

use std::sync::Arc;
use std::time::Duration;

use super::channels::Attached;
use super::data::{Buffers, Origin, Source};
use super::{BoxError, Input, Job, Output, Part, TaskBuilder, Writable, WritingSubtaskBuilder};

/// One subtask in the making. [`run`](Self::run), [`try_run`](Self::try_run) or a
/// [`split`](Self::split) adds it to its task.
///
/// The closure gets the [`Job`], its [inputs](Input) by reference, and its output buffer. The buffer
/// is the same in every dag-job and still holds what the last one left, so nothing is allocated or
/// copied. The closure's own state lives in what it captures.
///
/// ```
/// use dagrt::{TaskBuilder, units::{ms, us}};
///
/// let mut task = TaskBuilder::new("mean", ms(10));
/// let samples = task.subtask("read", us(100)).output(vec![0.0; 4096]).run(|job, (), samples| {
///     samples.fill(job.number() as f64);
/// });
/// let sums = task.subtask("sum", us(100)).input(&samples).output(0.0).split(4, |part, _, samples, sum| {
///     *sum = samples[part.range(samples.len())].iter().sum();
/// });
/// let mut highest = 0.0_f64;
/// task.subtask("track", us(50)).input((&sums, &samples)).run(move |_, (sums, samples), _| {
///     highest = highest.max(sums.iter().sum::<f64>() / samples.len() as f64);
/// });
/// assert_eq!(task.build()?.task().dag().nodes().len(), 6);
/// # Ok::<(), dagrt::BuildError>(())
/// ```
///
/// An edge whose ends disagree on the type does not build:
///
/// ```compile_fail,E0308
/// # let (mut task, wcet) = (dagrt::TaskBuilder::new("t", dagrt::units::ms(10)), dagrt::units::ms(1));
/// let count = task.subtask("count", wcet).output(0_u32).run(|_, (), count| *count += 1);
/// task.subtask("scale", wcet).input(&count).output(0.0_f64).run(|_, count, out| *out = *count);
/// ```
///
/// Nor does a data race, whether by writing to an input,
///
/// ```compile_fail,E0594
/// # let (mut task, wcet) = (dagrt::TaskBuilder::new("t", dagrt::units::ms(10)), dagrt::units::ms(1));
/// let count = task.subtask("count", wcet).output(0_u32).run(|_, (), count| *count += 1);
/// task.subtask("reset", wcet).input(&count).run(|_, count, _| *count = 0);
/// ```
///
/// by an output that its readers could change,
///
/// ```compile_fail,E0277
/// # let (mut task, wcet) = (dagrt::TaskBuilder::new("t", dagrt::units::ms(10)), dagrt::units::ms(1));
/// task.subtask("count", wcet).output(std::cell::Cell::new(0));
/// ```
///
/// by state shared between closures,
///
/// ```compile_fail,E0277
/// # let (mut task, wcet) = (dagrt::TaskBuilder::new("t", dagrt::units::ms(10)), dagrt::units::ms(1));
/// let shared = std::rc::Rc::new(std::cell::Cell::new(0));
/// task.subtask("left", wcet).run(move |_, (), _| shared.set(1));
/// ```
///
/// or by keeping an input beyond the call:
///
/// ```compile_fail,E0521
/// # let (mut task, wcet) = (dagrt::TaskBuilder::new("t", dagrt::units::ms(10)), dagrt::units::ms(1));
/// let count = task.subtask("count", wcet).output(0_u32).run(|_, (), count| *count += 1);
/// let mut kept: Vec<&u32> = Vec::new();
/// task.subtask("keep", wcet).input(&count).run(move |_, count, _| kept.push(count));
/// ```
#[must_use = "a subtask is added by `run`, `try_run` or `split`"]
pub struct SubtaskBuilder<'a, I = (), O = ()> {
    task: &'a mut TaskBuilder,
    pub(super) outline: Outline,
    after: Vec<Origin>,
    input: I,
    output: O,
    /// How to get further buffers, for a pipeline.
    copy: Option<fn(&O) -> O>,
}

/// Gives an output a buffer for each of so many places. It is called before the task is built.
pub(super) type Extend = Box<dyn Fn(usize) + Send>;

/// What admission is told of a subtask.
#[derive(Clone)]
pub(super) struct Outline {
    pub(super) name: String,
    /// `None` binds to a subtask that the task has already.
    pub(super) wcet: Option<Duration>,
    pub(super) core: Option<usize>,
    pub(super) same_thread: bool,
    /// The same for the parts of one split, and for no others.
    pub(super) family: usize,
    /// What its closure reads along edges, and the channels that it reads and writes.
    pub(super) inputs: Vec<Origin>,
    pub(super) reads: Vec<Attached>,
    pub(super) writes: Vec<Attached>,
}

impl<'a> SubtaskBuilder<'a> {
    pub(super) fn new(task: &'a mut TaskBuilder, name: String, wcet: Option<Duration>) -> Self {
        let (core, same_thread, inputs, reads, writes) = Default::default();
        let family = task.new_family();
        let outline = Outline { name, wcet, core, same_thread, family, inputs, reads, writes };
        Self { task, outline, after: Vec::new(), input: (), output: (), copy: Some(|()| ()) }
    }
}

impl<'a, O> SubtaskBuilder<'a, (), O> {
    /// What the subtask reads. It then comes after each subtask that it reads from.
    pub fn input<I: Input>(self, input: I) -> SubtaskBuilder<'a, I::Source, O> {
        let Self { task, outline, after, output, copy, .. } = self;
        SubtaskBuilder { task, outline, after, input: input.into_source(), output, copy }
    }

    /// The same as [`input`](Self::input), in the word that a task-set file has for
    /// [channels](crate::channel).
    pub fn reads<I: Input>(self, channels: I) -> SubtaskBuilder<'a, I::Source, O> {
        self.input(channels)
    }
}

impl<'a, I> SubtaskBuilder<'a, I, ()> {
    /// The buffer that the subtask writes and later subtasks read.
    pub fn output<O: Send + Sync + 'static>(self, output: O) -> SubtaskBuilder<'a, I, O> {
        let Self { task, outline, after, input, .. } = self;
        SubtaskBuilder { task, outline, after, input, output, copy: None }
    }

    /// The same for a [pipeline](TaskBuilder::pipeline). If a later stage reads it, each frame that can
    /// be under way gets a clone, which holds what some earlier frame has left.
    pub fn output_per_frame<O: Clone + Send + Sync + 'static>(
        self,
        output: O,
    ) -> SubtaskBuilder<'a, I, O> {
        SubtaskBuilder { copy: Some(O::clone), ..self.output(output) }
    }
}

impl<'a, I: Source, O: Send + Sync + 'static> SubtaskBuilder<'a, I, O> {
    /// The [channels](crate::channel) that the subtask writes. It comes last, before the closure.
    pub fn writes<W: Writable>(self, channels: W) -> WritingSubtaskBuilder<'a, I, O, W::Target> {
        WritingSubtaskBuilder { subtask: self, target: channels.into_target() }
    }

    /// Puts the subtask after others without reading them.
    pub fn after(mut self, others: impl Input) -> Self {
        others.into_source().origins(&mut self.after);
        self
    }

    /// Pins the subtask to a position in the list of cores. See [`Node::with_core`].
    ///
    /// [`Node::with_core`]: crate::model::Node::with_core
    pub fn core(mut self, core: usize) -> Self {
        self.outline.core = Some(core);
        self
    }

    /// Has the subtask always run on the same thread. See [`Node::with_same_thread`].
    ///
    /// [`Node::with_same_thread`]: crate::model::Node::with_same_thread
    pub fn same_thread(mut self) -> Self {
        self.outline.same_thread = true;
        self
    }

    /// Adds the subtask. If `code` panics, the dag-job fails and the subtask's dependants are
    /// skipped; the task's next dag-job runs as usual.
    pub fn run(
        self,
        mut code: impl for<'v> FnMut(&Job, I::View<'v>, &mut O) + Send + 'static,
    ) -> Output<O> {
        self.try_run(move |job, input, output| {
            code(job, input, output);
            Ok(())
        })
    }

    /// As [`run`](Self::run), for code that may fail the dag-job by returning an error.
    pub fn try_run(
        self,
        mut code: impl for<'v> FnMut(&Job, I::View<'v>, &mut O) -> Result<(), BoxError> + Send + 'static,
    ) -> Output<O> {
        let Self { task, mut outline, after, input, output, copy } = self;
        input.origins(&mut outline.inputs);
        input.channels(&mut outline.reads);
        let buffer = Arc::new(Buffers::new(output));
        let extend = copy.map(|copy| -> Extend {
            let own = buffer.clone();
            // SAFETY: only the builder has this, and calls it before it gives out any closure.
            Box::new(move |places| unsafe { own.extend(places, copy) })
        });
        let own = buffer.clone();
        let closure = Box::new(move |job: &Job| {
            // SAFETY: `build` puts this closure after all of `origins`, or fails. It is the only
            // writer of its buffer, and the readers of that come after it.
            let (input, output) = unsafe { (input.view(job), &mut *own.at(job.place)) };
            code(job, input, output)
        });
        let (owner, node) = task.attach(outline, after, closure, extend);
        Output { owner, node, buffer }
    }
}

impl<I: Source, O: Clone + Send + Sync + 'static> SubtaskBuilder<'_, I, O> {
    /// A parallel for: adds `count` subtasks `name[0]`, `name[1]` and so on. Each has the whole
    /// WCET, reads the same inputs, and has its own clone of `code` and of the output buffer.
    pub fn split(
        self,
        count: usize,
        mut code: impl for<'v> FnMut(Part, &Job, I::View<'v>, &mut O) + Clone + Send + 'static,
    ) -> Vec<Output<O>> {
        self.try_split(count, move |part, job, input, output| {
            code(part, job, input, output);
            Ok(())
        })
    }

    /// As [`split`](Self::split), for code that may fail the dag-job by returning an error.
    pub fn try_split(
        self,
        count: usize,
        code: impl for<'v> FnMut(Part, &Job, I::View<'v>, &mut O) -> Result<(), BoxError>
        + Clone
        + Send
        + 'static,
    ) -> Vec<Output<O>> {
        let Self { task, outline, after, input, output, .. } = self;
        let count = task.check_parts(&outline.name, count);
        let add = |index| {
            let (name, mut code) = (format!("{}[{index}]", outline.name), code.clone());
            SubtaskBuilder {
                task: &mut *task,
                outline: Outline { name, ..outline.clone() },
                after: after.clone(),
                input: input.clone(),
                output: output.clone(),
                copy: Some(O::clone),
            }
            .try_run(move |job, input, output| code(Part { index, count }, job, input, output))
        };
        (0..count).map(add).collect()
    }
}

impl<I, O> std::fmt::Debug for SubtaskBuilder<'_, I, O> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SubtaskBuilder").field("name", &self.outline.name).finish_non_exhaustive()
    }
}
