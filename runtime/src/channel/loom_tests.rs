//! The store's own source, compiled a second time against loom's atomics. Each value is a cell that
//! loom watches, so a sample that is written while it is read fails the test in any interleaving.

#[allow(dead_code, unused_imports, clippy::duplicate_mod, reason = "a second copy, used in part")]
#[path = "store/mod.rs"]
mod store;

mod sys {
    pub(super) use loom::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

    use std::sync::atomic::Ordering::{Acquire, Release};

    /// The real list's ordering is that of a `OnceLock`, which loom does not see.
    pub(super) struct GrowList<T>(crate::grow_list::GrowList<T>, AtomicU64);

    impl<T> Default for GrowList<T> {
        fn default() -> Self {
            Self(Default::default(), AtomicU64::new(0))
        }
    }

    impl<T> GrowList<T> {
        pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
            self.0.iter().take(self.1.load(Acquire) as usize)
        }

        pub(super) fn push(&self, item: T) {
            self.0.push(item);
            self.1.store(self.0.iter().count() as u64, Release);
        }
    }
}

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use loom::cell::UnsafeCell;
use loom::thread::{JoinHandle, spawn};

use super::slot::{self, Slot};
use crate::model::{Channel, Nanos};
use store::{Bell, Holder, Listener, ReadEnd, Store, WriteEnd};

fn explore(preemptions: usize, scenario: fn()) {
    let mut explorer = loom::model::Builder::new();
    explorer.preemption_bound = Some(preemptions);
    explorer.check(scenario);
}

fn store(queue: Option<usize>) -> Arc<Store> {
    let channel = Channel::new("c", 8).unwrap();
    let channel = queue.into_iter().fold(channel, |it, size| it.with_queue(size).unwrap());
    let mut all = Vec::new();
    let allocate = move |count| {
        let values: &Arc<[_]> = all.push_mut((0..count).map(|_| Shared(0.into())).collect());
        Ok(values.iter().map(|it| std::ptr::from_ref(it).cast_mut().cast()).collect())
    };
    Store::new(channel, Box::new(allocate)).unwrap()
}

struct Shared(UnsafeCell<u64>);

// SAFETY: loom fails the test at any access that is not ordered with a write.
unsafe impl Sync for Shared {}

fn cell(slot: &Slot) -> &UnsafeCell<u64> {
    // SAFETY: the allocator has given this address, and lives as long as the slot.
    unsafe { &(*slot.value.cast::<Shared>()).0 }
}

fn value(slot: &Slot) -> u64 {
    // SAFETY: loom checks the access.
    cell(slot).with(|value| unsafe { *value })
}

/// Returns whether it was published.
fn write(end: &WriteEnd, new: u64) -> bool {
    // SAFETY: loom checks the access.
    cell(end.spare(0).unwrap()).with_mut(|value| unsafe { *value = new });
    end.publish(1, Nanos::ZERO, &[]) == 1
}

fn read(end: &ReadEnd) -> Vec<u64> {
    let taken = end.take();
    (0..taken.len()).map(|index| value(taken.get(index).unwrap())).collect()
}

fn read_and_give_back(end: &ReadEnd) -> Vec<u64> {
    let values = read(end);
    end.give_back();
    values
}

fn writing(store: &Arc<Store>, count: u64) -> JoinHandle<Vec<u64>> {
    let end = WriteEnd::join(store, Holder::new()).unwrap();
    spawn(move || (1..=count).filter(|&it| write(&end, it)).collect())
}

fn reader(store: &Arc<Store>) -> Arc<ReadEnd> {
    Arc::new(ReadEnd::join(store, Holder::new()).unwrap())
}

#[test]
fn a_reader_gets_whole_samples_in_order_and_in_the_end_the_last() {
    explore(4, || {
        let store = store(None);
        let (end, writer) = (reader(&store), writing(&store, 3));
        let [first, second] = [(); 2].map(|()| read_and_give_back(&end));
        writer.join().unwrap();
        assert!(first <= second && read(&end) == [3]);
    });
}

#[test]
fn a_reader_that_joins_late_finds_a_slot_beside_one_that_never_lets_go() {
    explore(3, || {
        let store = store(None);
        let stuck = reader(&store);
        assert_eq!(read(&stuck), [0]);
        // It is dropped last, since that takes the lock which joining has, and loom does not see.
        let end = Arc::new(WriteEnd::join(&store, Holder::new()).unwrap());
        let own = end.clone();
        let writer = spawn(move || (1..=3).for_each(|it| assert!(write(&own, it))));
        let late = reader(&store);
        let seen = read(&late);
        writer.join().unwrap();
        assert_eq!((read(&stuck), read(&late)), (vec![0], seen));
    });
}

#[test]
fn parts_that_share_a_reader_see_the_same() {
    for scenario in [|| parts(store(None)), || parts(store(Some(2)))] {
        explore(2, scenario);
    }
    fn parts(store: Arc<Store>) {
        let (end, writer) = (reader(&store), writing(&store, 2));
        let shared = end.clone();
        let part = spawn(move || read(&shared));
        assert_eq!(read(&end), part.join().unwrap());
        writer.join().unwrap();
    }
}

#[test]
fn a_queue_delivers_in_order_all_that_it_does_not_count_as_dropped() {
    explore(4, || {
        let store = store(Some(2));
        let (end, writer) = (reader(&store), writing(&store, 4));
        let mut seen = [(); 2].map(|()| read_and_give_back(&end)).concat();
        let published = writer.join().unwrap();
        seen.extend(read(&end));
        assert_eq!((&seen, seen.len() as u64 + store.dropped()), (&published, 4));
    });
}

#[test]
fn two_readers_of_a_queue_never_get_the_same_sample() {
    explore(2, || {
        let (store, holder) = (store(Some(2)), Holder::new());
        let [old, new] = [(); 2].map(|()| Arc::new(ReadEnd::join(&store, holder).unwrap()));
        let (writer, leaving) = (writing(&store, 2), old.clone());
        let leaving = spawn(move || read_and_give_back(&leaving));
        let mut seen = [read_and_give_back(&new), leaving.join().unwrap()].concat();
        writer.join().unwrap();
        seen.extend(read(&new));
        seen.sort_unstable();
        assert_eq!(seen, [1, 2]);
    });
}

#[test]
fn a_writer_that_is_leaving_never_overwrites_its_successor() {
    explore(2, || {
        let (store, holder) = (store(None), Holder::new());
        let [old, new] = [(); 2].map(|()| Arc::new(WriteEnd::join(&store, holder).unwrap()));
        let (end, ends) = (reader(&store), [old.clone(), new.clone()]);
        let leaving = spawn(move || write(&old, 1));
        let coming = spawn(move || write(&new, 2));
        let during = read_and_give_back(&end);
        let (_, has_come) = (leaving.join().unwrap(), coming.join().unwrap());
        let last = read(&end);
        assert!(during <= last && last == [if has_come { 2 } else { 1 }]);
        drop(ends);
    });
}

#[derive(Default)]
struct Rings(AtomicUsize);

impl Listener for Rings {
    fn hear(&self, _: &Bell) {
        self.0.fetch_add(1, Relaxed);
    }
}

#[test]
fn a_listener_that_arms_the_bell_finds_the_sample_or_hears_of_it() {
    for scenario in [|| arm(store(None)), || arm(store(Some(1)))] {
        explore(4, scenario);
    }
    fn arm(store: Arc<Store>) {
        let (end, rings) = (reader(&store), Arc::<Rings>::default());
        end.bell().connect(Arc::downgrade(&rings) as Weak<dyn Listener>);
        let writer = WriteEnd::join(&store, Holder::new()).unwrap();
        let writer = spawn(move || {
            write(&writer, 1);
            writer.ring();
            writer
        });
        end.bell().arm(0);
        let has_news = end.has_news();
        writer.join().unwrap();
        assert!(has_news || rings.0.load(Relaxed) == 1);
    }
}
