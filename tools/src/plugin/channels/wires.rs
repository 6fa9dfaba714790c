//! A node's readers and writers as the C interface has them, filled in from its [table](super::table).

use std::ffi::{c_char, c_int, c_void};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use dagrt::model::Node;
use dagrt::text::escaped;

use super::Arena;
use super::table::{Table, room};
use crate::plugin::abi;
use crate::process::Failure;

pub struct Wires {
    table: Table,
    pub readers: Vec<abi::Reader>,
    pub writers: Vec<abi::Writer>,
    samples: Vec<Vec<abi::Sample>>,
    drafts: Vec<Vec<*mut c_void>>,
}

impl Wires {
    /// `text` keeps a name for C.
    pub fn new(
        node: &Node,
        arenas: &[Arc<Arena>],
        mut text: impl FnMut(&[u8]) -> Result<*const c_char, Failure>,
    ) -> Result<Self, Failure> {
        let (readers, writers, samples, drafts) = Default::default();
        let mut wires = Self { table: Table::new(node, arenas), readers, writers, samples, drafts };
        for channel in node.reads() {
            let none = abi::Sample { data: ptr::null(), number: 0, origin_ns: 0 };
            let samples = wires.samples.push_mut(vec![none; room(channel)]).as_ptr();
            let (name, size) = (text(channel.name().as_bytes())?, channel.bytes());
            wires.readers.push(abi::Reader {
                name,
                size,
                freshness: 0,
                data: none.data,
                samples,
                count: 0,
            });
        }
        for channel in node.writes() {
            let (data, room) = (ptr::null_mut(), room(channel));
            let drafts = wires.drafts.push_mut(vec![data; room]).as_ptr();
            let (name, size) = (text(channel.name().as_bytes())?, channel.bytes());
            wires.writers.push(abi::Writer { name, size, data, drafts, room, count: 0 });
        }
        Ok(wires)
    }

    /// Before a step. Only a failure allocates.
    pub fn fill(&mut self, words: &[AtomicU64]) -> Result<(), String> {
        let word = |at: usize| words[at].load(Relaxed);
        let address = |arena: &Arena, at| {
            let name = escaped(arena.channel().name());
            arena
                .address(word(at) as usize)
                .ok_or_else(|| format!("cannot map the channel `{name}`"))
        };
        let readers = self.readers.iter_mut().zip(&mut self.samples);
        for ((reader, samples), (arena, at)) in readers.zip(&self.table.reads) {
            (reader.freshness, reader.data) = (word(*at) as c_int, ptr::null());
            (reader.count, reader.samples) =
                (samples.len().min(word(at + 1) as usize), samples.as_ptr());
            for (sample, at) in samples[..reader.count].iter_mut().zip((at + 2..).step_by(3)) {
                reader.data = address(arena, at)?;
                *sample = abi::Sample {
                    data: reader.data,
                    number: word(at + 1),
                    origin_ns: word(at + 2),
                };
            }
        }
        let writers = self.writers.iter_mut().zip(&mut self.drafts);
        for ((writer, drafts), (arena, at)) in writers.zip(&self.table.writes) {
            for (draft, at) in drafts.iter_mut().zip(at + 1..) {
                *draft = address(arena, at)?;
            }
            (writer.data, writer.drafts, writer.count) = (drafts[0], drafts.as_ptr(), 1);
        }
        Ok(())
    }

    /// After a step that has succeeded.
    pub fn report(&self, words: &[AtomicU64]) -> Result<(), String> {
        for (writer, (arena, at)) in self.writers.iter().zip(&self.table.writes) {
            let (count, room) = (writer.count, room(arena.channel()));
            if count > room {
                let name = escaped(arena.channel().name());
                return Err(format!(
                    "its `count` for `{name}` is {count}, and there is room for {room}"
                ));
            }
            words[*at].store(count as u64, Relaxed);
        }
        Ok(())
    }
}
