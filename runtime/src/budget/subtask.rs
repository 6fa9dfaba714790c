//! The checks on one started subtask.
//!
//! The first comes once the subtask has had a core for its budget and its task's lag. CPU clocks
//! jump when an interrupt or a hypervisor is charged to the thread, so one reading never condemns
//! a subtask: it must be past its budget at one check and still computing at the next.
//!
//! A subtask that sleeps holds a core without using its CPU clock. So does one on a stalled host,
//! and no clock tells the two apart. So a check that finds time lost has the kernel asked whether
//! the thread is asleep, and the next check is given the answer.
//!
//! A check takes the subtask's core too. On a slow machine that loss alone would call for the next
//! check, and they would keep the core for ever. So they back off while they find the thread awake.

use crate::model::Nanos;

/// What the executor itself adds to a subtask's measured time. The dispatch overhead covers it.
pub(crate) const ALLOWANCE: Nanos = Nanos::micros(10);
/// From the check that finds a subtask past its budget to the one that confirms it.
pub(super) const CONFIRM_AFTER: Nanos = Nanos::micros(100);
/// Between the checks on a subtask that has had its time on the wall clock but not on the CPU clock.
const RECHECK_AFTER: Nanos = Nanos::micros(500);
/// Backing off doubles a wait this often at most.
const MOST_DOUBLINGS: u8 = 6;
/// Less CPU time than this between two checks is no sign of computing.
const PROGRESS: Nanos = Nanos(CONFIRM_AFTER.0 / 2);
/// A subtask that this many checks have found asleep counts as blocked.
const ASLEEP_CHECKS: u8 = 3;

/// What the kernel said of the subtask's thread after the last check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SleepState {
    NotAsked,
    /// It was asked, and gave no answer.
    Unknown,
    Awake,
    Asleep,
}

/// What a check is given.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub(crate) now: Nanos,
    /// The CPU clock of the subtask's thread.
    pub(crate) cpu: Nanos,
    pub(crate) sleep: SleepState,
    /// No other thread shares the CPU, so time that the subtask loses is news.
    pub(crate) has_own_cpu: bool,
}

/// What a check finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Check {
    /// Check again `after` this long, and if `asks_kernel`, with the thread's [`SleepState`].
    Again { after: Nanos, asks_kernel: bool },
    /// It is past its budget, having `spent` this much CPU time: asleep if `blocked`.
    Overrun { spent: Nanos, blocked: bool },
}

/// What is known of the time that one started subtask has taken.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SubtaskBudget {
    cpu_at_start: Nanos,
    /// When it began, moved on by the time for which it has been displaced.
    held_since: Nanos,
    /// What its CPU clock may show that is not its own doing: from being measured, and from being
    /// interrupted and preempted.
    allowance: Nanos,
    credit: Nanos,
    is_displaced: bool,
    is_condemned: bool,
    /// When it was last displaced, and the time on a core that was then left until the next check.
    paused: Option<(Nanos, Nanos)>,
    /// The wall time and the CPU time spent at the last check.
    last_check: Option<(Nanos, Nanos)>,
    /// The CPU time spent at the first check that found it past its budget.
    suspected_at: Option<Nanos>,
    /// Checks that found it asleep, since the last that found it had kept running.
    found_asleep: u8,
    /// Checks in a row that found it awake and computing, though it had lost time.
    found_awake: u8,
    /// The last check found that it had neither slept nor run, and how often that has happened twice in
    /// a row. A stall of the host holds up the checks too, so it shows in only one.
    was_starved: bool,
    starvations: u8,
    is_next_check_soon: bool,
}

impl SubtaskBudget {
    #[inline]
    pub(crate) fn new(now: Nanos, cpu_at_start: Nanos, allowance: Nanos) -> Self {
        Self { cpu_at_start, held_since: now, allowance, ..Self::default() }
    }

    /// Makes it stand for a subtask that began this long `after` it, on a thread that ran all that
    /// time. Returns when that was.
    pub(crate) fn begin_later(&mut self, after: Nanos, allowance: Nanos) -> Nanos {
        *self = Self::new(self.held_since + after, self.cpu_at_start + after, allowance);
        self.held_since
    }

    /// The CPU time that it has spent when its thread's clock reads `cpu`.
    #[inline]
    pub(crate) fn spent(&self, cpu: Nanos) -> Nanos {
        cpu - self.cpu_at_start
    }

    /// What its thread's clock would read if it had `spent` this much.
    pub(crate) fn clock_after(&self, spent: Nanos) -> Nanos {
        self.cpu_at_start + spent
    }

    /// How long it has had a core, whether it computed or slept.
    #[inline]
    pub(crate) fn held(&self, now: Nanos) -> Nanos {
        self.paused.filter(|_| self.is_displaced).map_or(now, |(since, _)| since) - self.held_since
    }

    /// Its CPU clock has been charged for up to `cost` of an overhead that admission counted.
    pub(crate) fn credit(&mut self, cost: Nanos) {
        self.credit += cost;
    }

    #[inline]
    pub(crate) fn allowance(&self) -> Nanos {
        self.allowance
    }

    /// The CPU time that it may show for this `budget`. The credit is capped, so that a subtask is
    /// caught however often it is preempted.
    #[inline]
    pub(super) fn allowed(&self, budget: Nanos, lag: Nanos) -> Nanos {
        budget + self.allowance + self.credit.min(budget + lag)
    }

    /// A check has found it past its budget.
    #[inline]
    pub(super) fn is_condemned(&self) -> bool {
        self.is_condemned
    }

    /// It loses its core, on which it would next have been checked at `check_at`.
    pub(crate) fn pause(&mut self, now: Nanos, check_at: Nanos) {
        (self.paused, self.is_displaced) = (Some((now, check_at - now)), true);
    }

    /// Returns the time until the next check. Time spent displaced is not time lost.
    pub(crate) fn resume(&mut self, now: Nanos) -> Nanos {
        let (since, until_check) = self.paused.unwrap_or_default();
        (self.held_since, self.is_displaced) = (self.held_since + (now - since), false);
        self.last_check = self.last_check.map(|(then, spent)| (then + (now - since), spent));
        until_check
    }

    #[inline]
    pub(crate) fn was_displaced(&self) -> bool {
        self.paused.is_some()
    }

    /// What the kernel's answer after the last check says of all the time since. That is nothing
    /// before the first check, or if this one was not to follow soon.
    pub(crate) fn since_last_check(&self, answer: SleepState) -> SleepState {
        if self.is_next_check_soon { answer } else { SleepState::NotAsked }
    }

    pub(super) fn check(&mut self, reading: Reading, budget: Nanos, lag: Nanos) -> Check {
        let (now, spent, allowed) =
            (reading.now, self.spent(reading.cpu), self.allowed(budget, lag));
        let previous = self.last_check.replace((now, spent));
        let since_last = previous.map(|(then, before)| (now - then, spent - before));
        let has_kept_running = since_last.is_some_and(|(held, ran)| (held - ran).0 <= held.0 / 3);
        if has_kept_running {
            (self.found_asleep, self.found_awake) = (0, 0);
            (self.was_starved, self.starvations) = (false, 0);
        } else if let Some((_, ran)) = since_last {
            self.note_loss(reading.sleep, ran);
        }

        let is_suspect = spent > allowed;
        // A credit can clear it again.
        self.suspected_at = self.suspected_at.filter(|_| is_suspect);
        let is_newly_suspect = is_suspect && self.suspected_at.is_none();
        let is_computing = is_suspect && spent - *self.suspected_at.get_or_insert(spent) > PROGRESS;
        if is_computing || self.found_asleep >= ASLEEP_CHECKS {
            self.is_condemned = true;
            return Check::Overrun { spent, blocked: !is_computing };
        }
        let soon = if reading.has_own_cpu { RECHECK_AFTER } else { Nanos(8 * RECHECK_AFTER.0) };
        let (after, asks_kernel) = match (is_newly_suspect, has_kept_running && !is_suspect) {
            (true, _) => (CONFIRM_AFTER, false),
            (_, true) => (allowed - spent + lag, false),
            _ if is_suspect || !reading.has_own_cpu => (soon, true),
            _ => (backed_off(self.found_awake).min(allowed - spent + lag), true),
        };
        let least = if self.starvations > 0 { backed_off(self.starvations) } else { Nanos::ZERO };
        self.is_next_check_soon = after.max(least) <= soon;
        Check::Again { after: after.max(least), asks_kernel }
    }

    /// It has lost time since the last check, and `ran` this long.
    fn note_loss(&mut self, sleep: SleepState, ran: Nanos) {
        let is_asleep = match sleep {
            SleepState::Asleep => true,
            SleepState::Unknown => ran == Nanos::ZERO,
            SleepState::Awake | SleepState::NotAsked => false,
        };
        let is_starved = !is_asleep && ran <= PROGRESS;
        // The answer is a check old, so only its CPU time shows that it has not blocked since.
        let is_computing = !is_asleep && !is_starved && sleep != SleepState::NotAsked;
        self.found_asleep += u8::from(is_asleep);
        self.found_awake = if is_computing { self.found_awake.saturating_add(1) } else { 0 };
        if std::mem::replace(&mut self.was_starved, is_starved) && is_starved {
            self.starvations = self.starvations.saturating_add(1);
        }
    }
}

fn backed_off(doublings: u8) -> Nanos {
    Nanos(RECHECK_AFTER.0 << doublings.min(MOST_DOUBLINGS))
}
