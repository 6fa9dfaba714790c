//! When a thread that keeps a CPU awake should step aside. It knows no clock or thread.
//!
//! `SCHED_IDLE` ranks a thread only within its own cgroup or autogroup. Against threads of another
//! it has its group's whole weight, and would take half of the CPU. It cannot see them, but it can
//! see that it goes on getting the CPU and, in between, waits for longer than dagrt was busy.

use crate::model::Nanos;

/// A round lasts until the thread has run for this long, which is a tick of the slowest kernels. So
/// a rival gets a turn in each, and one long wait spoils only one.
const ROUND: Nanos = Nanos::micros(10_000);
/// A round is contested if others ran for more than this.
const TOLERATED: Nanos = Nanos(ROUND.0 / 8);
/// So many contested rounds in a row are a reason, at the least and at the most.
const PATIENCE: (u32, u32) = (3, 384);
/// The fair server takes a core from real-time threads for one that had under 50 ms in 950 ms. By
/// then its waiting exceeds [`FED`] times its running by 400 ms.
const STARVED: Nanos = Nanos::micros(300_000);
const FED: u64 = 10;

/// Clocks that only go forward.
#[derive(Clone, Copy, Default)]
pub(super) struct Times {
    /// The thread has had its CPU.
    pub(super) ran: Nanos,
    /// Any other thread had it instead.
    pub(super) waited: Nanos,
    /// One of dagrt's had it.
    pub(super) busy: Nanos,
}

pub(super) struct Contest {
    round_began: Times,
    contested_rounds: u32,
    patience: u32,
    /// What others had of the last round, and of the last for which it stepped aside in vain.
    rivalry: Nanos,
    harmless_rivalry: Nanos,
    /// The time without the CPU, less [`FED`] times that with it.
    hunger: Nanos,
}

impl Contest {
    pub(super) fn new(times: Times) -> Self {
        Self {
            round_began: times,
            contested_rounds: 0,
            patience: PATIENCE.0,
            rivalry: Nanos::ZERO,
            harmless_rivalry: Nanos::ZERO,
            hunger: Nanos::ZERO,
        }
    }

    /// The thread has run for `ran` of the last `elapsed`. Returns whether the fair server could be
    /// about to run it ahead of a subtask.
    pub(super) fn is_starved(&mut self, elapsed: Nanos, ran: Nanos) -> bool {
        self.hunger = (self.hunger + elapsed - Nanos((FED + 1) * ran.0)).min(STARVED + STARVED);
        self.hunger >= STARVED
    }

    pub(super) fn is_round_over(&self, ran: Nanos) -> bool {
        ran - self.round_began.ran >= ROUND
    }

    /// Returns whether to step aside.
    pub(super) fn end_round(&mut self, times: Times) -> bool {
        let began = std::mem::replace(&mut self.round_began, times);
        self.rivalry = (times.waited - began.waited) - (times.busy - began.busy);
        self.contested_rounds =
            if self.rivalry > TOLERATED { self.contested_rounds + 1 } else { 0 };
        let is_worse = self.rivalry > self.harmless_rivalry + self.harmless_rivalry;
        self.contested_rounds >= if is_worse { PATIENCE.0 } else { self.patience }
    }

    /// It is back from stepping aside. That was in vain if the CPU soon had nothing to run: the
    /// rivals want only a part of it, and they get that anyway.
    pub(super) fn resume(&mut self, times: Times, was_in_vain: bool) {
        (self.round_began, self.contested_rounds) = (times, 0);
        (self.patience, self.harmless_rivalry) = match was_in_vain {
            true => (PATIENCE.1.min(4 * self.patience), self.rivalry),
            false => (PATIENCE.0, Nanos::ZERO),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(count: u64) -> Nanos {
        Nanos::micros(1000 * count)
    }

    /// After how many rounds it steps aside, if each has so many milliseconds of waiting and of
    /// dagrt's work.
    fn rounds(contest: &mut Contest, each: impl Fn(u64) -> (u64, u64)) -> Option<u64> {
        (1..1000).find(|&round| {
            let (Times { ran, waited, busy }, (wait, work)) = (contest.round_began, each(round));
            let times =
                Times { ran: ran + ROUND, waited: waited + ms(wait), busy: busy + ms(work) };
            assert!(contest.is_round_over(times.ran) && !contest.is_round_over(times.ran - ms(1)));
            contest.end_round(times)
        })
    }

    #[test]
    fn only_a_lasting_rival_is_a_reason_and_not_dagrts_own_work_or_a_burst() {
        let rounds = |each: fn(u64) -> _| rounds(&mut Contest::new(Times::default()), each);
        assert_eq!(rounds(|_| (10, 0)), Some(3));
        assert_eq!(rounds(|_| (90, 80)), Some(3));
        assert_eq!(rounds(|_| (80, 80)), None);
        assert_eq!(rounds(|_| (80, 95)), None);
        assert_eq!(rounds(|round| (if round % 3 == 0 { 0 } else { 500 }, 0)), None);
    }

    #[test]
    fn a_light_rival_is_stepped_aside_for_ever_more_rarely_and_a_greedy_one_at_once() {
        let mut contest = Contest::new(Times::default());
        for expected in [3, 12, 48, 192, 384, 384] {
            assert_eq!(rounds(&mut contest, |_| (3, 0)), Some(expected));
            contest.resume(contest.round_began, true);
        }
        assert_eq!(rounds(&mut contest, |_| (10, 0)), Some(3));
        contest.resume(contest.round_began, false);
        assert_eq!(rounds(&mut contest, |_| (3, 0)), Some(3));
    }

    #[test]
    fn it_is_starved_before_the_fair_server_steps_in_and_never_at_a_steady_90_percent() {
        for period in [1, 10, 50, 190, 950] {
            let mut contest = Contest::new(Times::default());
            contest.is_starved(ms(5000), ms(5000));
            let mut each = || contest.is_starved(ms(period), Nanos(ms(period).0 / 19));
            assert!((0..950 / period).fold(false, |_, _| each()), "{period}");
            assert!(!contest.is_starved(ms(50), ms(50)));
        }
        let mut contest = Contest::new(Times::default());
        assert!((0..1000).all(|_| !contest.is_starved(ms(100), ms(10))));
    }
}
