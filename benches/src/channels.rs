//! A write and a read of a channel, with small samples and with large ones.

use std::hint::black_box;
use std::sync::Mutex;
use std::time::Instant;

use dagrt::BoxError;
use dagrt::channel::{Latest, Queue};

use crate::repeats::Repeats;
use crate::report::{Report, Table, Target};

const SMALL: usize = 64;
const LARGE: usize = 4 << 20;
const ROUNDS: u32 = 2_000_000;

/// In nanoseconds.
fn each(rounds: u32, mut pass: impl FnMut(u8) -> u8) -> f64 {
    let start = Instant::now();
    (0..rounds).for_each(|round| assert_eq!(pass(black_box(round as u8)), round as u8));
    start.elapsed().as_nanos() as f64 / f64::from(rounds)
}

/// Only the last byte is touched, so that this is the cost of passing a sample and not of making it.
fn latest(bytes: usize) -> Result<f64, BoxError> {
    let channel = Latest::new("c", vec![0_u8; bytes])?;
    let (mut writer, mut reader) = (channel.writer()?, channel.reader());
    Ok(each(ROUNDS, |value| {
        writer.write_with(|sample| sample[bytes - 1] = value);
        reader.read()[bytes - 1]
    }))
}

fn queue(bytes: usize) -> Result<f64, BoxError> {
    let channel = Queue::new("c", 4, vec![0_u8; bytes])?;
    let (mut writer, mut reader) = (channel.writer()?, channel.reader()?);
    Ok(each(ROUNDS, |value| {
        writer.write_with(|sample| sample[bytes - 1] = value);
        reader.read(|samples| samples.get(0).map_or(!value, |sample| sample[bytes - 1]))
    }))
}

/// What keeps a reader from holding up the writer without a channel: a copy under a lock.
fn copied(bytes: usize) -> f64 {
    let (shared, mut own) = (Mutex::new(vec![0_u8; bytes]), vec![0_u8; bytes]);
    each(200, |value| {
        shared.lock().into_iter().for_each(|mut sample| sample[bytes - 1] = value);
        shared.lock().into_iter().for_each(|sample| own.copy_from_slice(&sample));
        black_box(&own)[bytes - 1]
    })
}

pub fn run(repeats: usize, report: &mut Report) -> Result<(), BoxError> {
    type Kind = fn(usize) -> Result<f64, BoxError>;
    for (name, kind) in [("latest sample", latest as Kind), ("queue", queue)] {
        let [mut small, mut large, mut peer] = <[Repeats; 3]>::default();
        for _ in 0..repeats {
            small.add(|| kind(SMALL))?;
            large.add(|| kind(LARGE))?;
            peer.add(|| Ok(copied(LARGE)))?;
        }
        let measure = |size| format!("A write and a read of {size}, {name}");
        report.alone(Table::Channels, &measure("64 B"), " ns", &small, Target::AtMost(100.0));
        report.against(
            Table::Channels,
            &measure("4 MB"),
            " ns",
            &large,
            ("64 B", &small),
            Target::AtMost(1.1),
        );
        let in_us = peer.map(|time| time / 1e3);
        report.against(
            Table::Channels,
            &measure("4 MB"),
            " us",
            &large.map(|time| time / 1e3),
            ("a copy under a lock", &in_us),
            Target::None,
        );
    }
    Ok(())
}
