//! One task of a chain, as the bounds see it. It can stand for several versions of the task.

use std::time::Duration;

use crate::model::{Arrivals, Channel, Nanos, Release, Task, limits};
use crate::text::escaped;

/// One version of a task, with what admission knows of it.
#[derive(Clone, Copy)]
pub(crate) struct Member<'a> {
    pub(crate) task: &'a Task,
    pub(crate) response: Duration,
    /// The same for tasks whose offsets count from one start.
    pub(crate) start: u64,
}

/// How a task comes to read what the one before it has written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Feed {
    /// The clock releases it, and with a known phase if its versions agree on one.
    Clock(Option<Phase>),
    /// Something outside the chain releases it.
    Outside,
    /// The sample releases it. It `is_from_start` if no sample has had to wait for it to begin.
    Sample { is_from_start: bool },
    /// It is a later stage, and only has frames of its own version.
    Frame,
    /// Its versions differ in this.
    Changing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Phase {
    start: u64,
    pub(super) period: Nanos,
    pub(super) offset: Nanos,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Hop {
    name: String,
    pub(super) feed: Feed,
    /// The shortest and the longest of its versions' least gaps.
    pub(super) least_gaps: (Nanos, Nanos),
    pub(super) longest_gap: Option<Nanos>,
    pub(super) offset: Nanos,
    pub(super) response: Nanos,
    /// The queue that it reads, and how many samples one dag-job of the task before puts there.
    queue: Option<(Channel, u64)>,
    /// What the chain's arrivals add to both its times, or why that has no bound.
    pub(super) lead: Result<Nanos, String>,
}

impl Hop {
    /// One for each of `members`, with `links` between them unless they are a pipeline's stages.
    pub(crate) fn along(
        members: &[Member],
        links: &[Channel],
        arrivals: Option<&Arrivals>,
    ) -> Vec<Self> {
        let hop = |(at, &own): (usize, &Member)| match at.checked_sub(1) {
            Some(at) => Self::new(own, Some((members[at], links.get(at)))),
            None => Self::first(own, arrivals),
        };
        members.iter().enumerate().map(hop).collect()
    }

    pub(crate) fn first(own: Member, arrivals: Option<&Arrivals>) -> Self {
        let hop = Self::new(own, None);
        let Some(arrivals) = arrivals else { return hop };
        let (name, delay) = (arrivals.channel(), Nanos::from(arrivals.delay()));
        let gap = arrivals.longest_gap().map(Nanos::from);
        if own.task.reads().any(|it| it.name() == name && it.queue().is_some()) {
            let name = escaped(name);
            let why = format!("arrivals can overflow the queue `{name}`; make it a latest channel");
            Self { lead: Err(why), ..hop }
        } else if own.task.release().channel() == Some(name) {
            let longest_gap = gap.into_iter().chain(hop.longest_gap).min();
            Self { lead: Ok(delay + hop.least_gaps.1.max(hop.offset)), longest_gap, ..hop }
        } else {
            let lead = gap.map(|gap| gap + delay).ok_or_else(|| {
                format!(
                    "nothing says how long `{}` can go without a sample; state the `longest_gap` \
                     of the arrivals",
                    escaped(name)
                )
            });
            Self { lead, ..hop }
        }
    }

    pub(crate) fn new(own: Member, before: Option<(Member, Option<&Channel>)>) -> Self {
        let Member { task, response, start } = own;
        let (period, gap) = (task.period().into(), task.least_gap().into());
        let link = before.and_then(|(_, link)| link);
        let is_fed = link.is_some_and(|link| task.release().channel() == Some(link.name()));
        let (feed, longest_gap) = match before {
            Some(_) if *task.release() == Release::Stage => (Feed::Frame, None),
            Some((before, _)) if is_fed => {
                let is_from_start = before.start == start && task.offset().is_zero();
                (Feed::Sample { is_from_start }, None)
            }
            _ if task.is_periodic() => {
                let phase = Phase { start, period, offset: task.offset().into() };
                (Feed::Clock(Some(phase)), Some(period))
            }
            _ => (Feed::Outside, task.longest_gap().map(Into::into)),
        };
        let queue = link.filter(|link| link.queue().is_some()).zip(before).map(|(link, before)| {
            let writers = before.0.task.writes().filter(|it| it.name() == link.name());
            (link.clone(), writers.count() as u64)
        });
        let (name, offset, response) = (task.name().into(), task.offset().into(), response.into());
        let (least_gaps, lead) = ((gap, gap), Ok(Nanos::ZERO));
        Self { name, feed, least_gaps, longest_gap, offset, response, queue, lead }
    }

    /// A hop that can do all that this and `other` can, one after the other.
    pub(crate) fn join(self, other: &Self) -> Self {
        let feed = match (self.feed, other.feed) {
            (own, theirs) if own == theirs => own,
            (Feed::Clock(_), Feed::Clock(_)) => Feed::Clock(None),
            (Feed::Sample { .. }, Feed::Sample { .. }) => Feed::Sample { is_from_start: false },
            _ => Feed::Changing,
        };
        let gaps = self.longest_gap.zip(other.longest_gap).filter(|_| feed != Feed::Changing);
        let ((least, most), theirs) = (self.least_gaps, other.least_gaps);
        let pushes = other.queue.as_ref().map_or(0, |it| it.1);
        Self {
            feed,
            least_gaps: (least.min(theirs.0), most.max(theirs.1)),
            longest_gap: gaps.map(|(own, theirs)| own.max(theirs)),
            offset: self.offset.max(other.offset),
            response: self.response.max(other.response),
            queue: self.queue.map(|(queue, own)| (queue, own.max(pushes))),
            lead: self.lead.and_then(|own| Ok(own.max(other.lead.clone()?))),
            name: self.name,
        }
    }

    pub(super) fn phase(&self) -> Option<Phase> {
        if let Feed::Clock(phase) = self.feed { phase } else { None }
    }

    pub(super) fn is_in_phase_with(&self, other: &Self) -> bool {
        self.phase().zip(other.phase()).is_some_and(|(own, theirs)| own.start == theirs.start)
    }

    /// From a write to the release of a dag-job that reads it.
    pub(super) fn longest_wait(&self) -> Option<Nanos> {
        match self.feed {
            Feed::Sample { .. } | Feed::Frame => Some(self.least_gaps.1),
            _ => self.longest_gap,
        }
    }

    /// Why it has no longest gap, if it has none.
    pub(super) fn unknown_gap(&self) -> Option<String> {
        let name = escaped(&self.name);
        self.longest_gap.is_none().then(|| match self.feed {
            Feed::Changing => format!("`{name}` is changing what releases it"),
            _ => format!(
                "nothing says how long `{name}` can go without a release; state its `longest_gap`"
            ),
        })
    }

    /// A full queue drops the newest samples, and then nothing is known of the age of the others.
    pub(super) fn overflow(&self, writer: &Self) -> Option<String> {
        let (queue, pushes) = self.queue.as_ref()?;
        let Some(wait) = self.longest_wait() else { return self.unknown_gap() };
        let held = wait + self.offset + self.response + writer.response;
        let needed = (held.0 / writer.least_gaps.0.0.max(1) + 1).saturating_mul(*pushes);
        (needed > queue.queue()? as u64).then(|| {
            let name = escaped(queue.name());
            match needed > limits::QUEUE as u64 {
                true => {
                    format!("the queue `{name}` can overflow at any capacity; read it more often")
                }
                false => {
                    format!("the queue `{name}` can overflow; give it room for {needed} samples")
                }
            }
        })
    }
}
