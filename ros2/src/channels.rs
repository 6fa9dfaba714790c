//! The two kinds of channel, as the node's threads use them.

use std::time::Duration;

use dagrt::channel::{EndTaken, Latest, LatestReader, Queue, QueueReader, Writer};
use dagrt::model::Channel;

use crate::Message;

/// A [`Latest`] or a [`Queue`] of messages. Only this crate implements it.
pub trait MessageChannel<M>: Ends<M> {}

impl<M: Message> MessageChannel<M> for Latest<M> {}
impl<M: Message> MessageChannel<M> for Queue<M> {}

/// Users cannot name it, which seals [`MessageChannel`].
pub trait Ends<M>: AsRef<Channel> + Clone + Send + Sync + 'static {
    fn writing_end(&self) -> Result<Writer<M>, EndTaken>;

    fn reading_end(&self) -> Result<Reader<M>, EndTaken>;

    /// How many samples it has had no room for.
    fn refused(&self) -> u64;

    /// How many were replaced before a reader had them, for all readers together.
    fn replaced(&self) -> u64;
}

impl<M: Message> Ends<M> for Latest<M> {
    fn writing_end(&self) -> Result<Writer<M>, EndTaken> {
        self.writer()
    }

    fn reading_end(&self) -> Result<Reader<M>, EndTaken> {
        Ok(Reader::Latest(self.reader()))
    }

    fn refused(&self) -> u64 {
        self.dropped()
    }

    fn replaced(&self) -> u64 {
        self.passed_over()
    }
}

impl<M: Message> Ends<M> for Queue<M> {
    fn writing_end(&self) -> Result<Writer<M>, EndTaken> {
        self.writer()
    }

    fn reading_end(&self) -> Result<Reader<M>, EndTaken> {
        self.reader().map(Reader::Queue)
    }

    fn refused(&self) -> u64 {
        self.dropped()
    }

    fn replaced(&self) -> u64 {
        0
    }
}

pub enum Reader<M> {
    Latest(LatestReader<M>),
    Queue(QueueReader<M>),
}

impl<M: Message> Reader<M> {
    /// Waits up to `limit` for samples, and adds copies of them to `into`. Returns how many others it
    /// has passed over.
    pub(crate) fn take(&mut self, limit: Duration, into: &mut Vec<M>) -> u64 {
        match self {
            Self::Latest(reader) => {
                reader.wait(limit);
                let sample = reader.read();
                into.extend(sample.fresh().cloned());
                sample.passed_over()
            }
            Self::Queue(reader) => {
                reader.wait(limit);
                reader.read(|samples| into.extend(samples.iter().map(|it| M::clone(&it))));
                0
            }
        }
    }
}
