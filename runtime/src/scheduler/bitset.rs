//! A set of integers below a fixed bound, with its least member always at hand.
//!
//! Each level has one bit for each word of the level below, so an update touches at most
//! log64(bound) words. The least member is kept outside the words: a chain, which never has a
//! second ready subtask, touches none.

#[derive(Debug)]
#[repr(C)]
pub(super) struct BitSet {
    /// The members but the least: first the level of single bits, last a level of one word.
    levels: Box<[Box<[u64]>]>,
    least: Option<u32>,
    others: u32,
}

impl BitSet {
    pub(super) fn new(bound: usize) -> Self {
        let above = |&words: &usize| (words > 1).then(|| words.div_ceil(64));
        let sizes = std::iter::successors(Some(bound.div_ceil(64).max(1)), above);
        Self { least: None, levels: sizes.map(|words| vec![0; words].into()).collect(), others: 0 }
    }

    #[inline]
    pub(super) fn least(&self) -> Option<u32> {
        self.least
    }

    /// Adds a number that is not yet a member.
    #[inline]
    pub(super) fn insert(&mut self, member: u32) {
        let Some(least) = self.least else {
            self.least = Some(member);
            return;
        };
        self.least = Some(least.min(member));
        self.others += 1;
        let mut at = least.max(member) as usize;
        for level in &mut self.levels {
            let word = &mut level[at / 64];
            let was_empty = *word == 0;
            *word |= 1 << (at % 64);
            if !was_empty {
                break;
            }
            at /= 64;
        }
    }

    /// Removes a member.
    #[inline]
    pub(super) fn remove(&mut self, member: u32) {
        if self.least != Some(member) {
            self.clear(member as usize);
        } else if self.others == 0 {
            self.least = None;
        } else {
            let descend = |at: usize, level: &[u64]| at * 64 + level[at].trailing_zeros() as usize;
            let next = self.levels.iter().rev().fold(0, |at, level| descend(at, level));
            self.clear(next);
            self.least = Some(next as u32);
        }
    }

    /// Removes the least member and those that follow it without a gap, `most` at most. Returns how
    /// many.
    pub(super) fn remove_run(&mut self, most: usize) -> usize {
        let Some(least) = self.least.filter(|_| most > 0) else { return 0 };
        let mut count = 1;
        while count < most {
            let at = least as usize + count;
            let Some(word) = self.levels[0].get_mut(at / 64) else { break };
            let run = ((*word >> (at % 64)).trailing_ones() as usize).min(most - count);
            if run == 0 {
                break;
            }
            // The first goes the usual way, which sees to the levels above.
            *word &= !(u64::MAX >> (64 - run) << (at % 64)) | 1 << (at % 64);
            self.others -= run as u32 - 1;
            self.clear(at);
            count += run;
        }
        self.remove(least);
        count
    }

    #[inline]
    fn clear(&mut self, mut at: usize) {
        self.others -= 1;
        for level in &mut self.levels {
            let word = &mut level[at / 64];
            *word &= !(1 << (at % 64));
            if *word != 0 {
                break;
            }
            at /= 64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_come_out_in_order_across_three_levels() {
        let mut set = BitSet::new(100_000);
        let mut members: Vec<u32> = (0..5000).map(|i| i * 7919 % 100_000).collect();
        members.iter().rev().for_each(|&member| set.insert(member));
        members.drain(..1000).for_each(|member| set.remove(member));
        members.sort_unstable();
        for member in members {
            assert_eq!(set.least(), Some(member));
            set.remove(member);
        }
        assert_eq!(set.least(), None);
    }

    #[test]
    fn a_run_ends_at_a_gap_at_its_limit_or_at_the_bound() {
        let mut set = BitSet::new(8192);
        (60..200).chain(201..8192).for_each(|member| set.insert(member));
        assert_eq!((set.remove_run(0), set.remove_run(10), set.least()), (0, 10, Some(70)));
        assert_eq!((set.remove_run(500), set.least()), (130, Some(201)));
        assert_eq!((set.remove_run(9000), set.least()), (7991, None));
    }
}
