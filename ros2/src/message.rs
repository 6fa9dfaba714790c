//! What makes a type a message, and the checks that each message passes.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use ros2_client::dds::rustdds::RepresentationIdentifier;
use ros2_client::dds::rustdds::serialization::to_writer_with_rep_id;
use serde::Serialize;
use serde::de::{Deserialize, DeserializeOwned, Deserializer};

/// A ROS 2 message: a struct with the fields of its `.msg` file, in their order.
///
/// ```
/// use dagrt_ros2::{Message, messages::Header};
/// use serde::{Deserialize, Serialize};
///
/// #[derive(Clone, Default, Deserialize, Serialize)]
/// struct Temperature {
///     header: Header,
///     temperature: f64,
///     variance: f64,
/// }
///
/// impl Message for Temperature {
///     const TYPE: &str = "sensor_msgs/msg/Temperature";
/// }
/// ```
pub trait Message: Clone + Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// `package/msg/Name`.
    const TYPE: &str;

    /// The size of the largest one, serialised, unless its [topic](crate::Topic::most_bytes) has
    /// another limit.
    const MOST_BYTES: usize = 64 << 10;

    /// Whether its fields fit together. One whose fields do not is counted as malformed, and is
    /// neither delivered nor sent.
    fn is_valid(&self) -> bool {
        true
    }
}

/// A value that a subtask can copy without allocating or freeing, as
/// [`publish_output`](crate::Node::publish_output) needs.
pub trait CopyInPlace {
    /// Makes this equal to `from`, in the room that it has. If that is too little it returns false, and
    /// may have copied a part.
    #[must_use]
    fn copy_in_place(&mut self, from: &Self) -> bool;
}

impl CopyInPlace for String {
    fn copy_in_place(&mut self, from: &Self) -> bool {
        self.clear();
        (from.len() <= self.capacity()).then(|| self.push_str(from)).is_some()
    }
}

impl<T: Copy> CopyInPlace for Vec<T> {
    fn copy_in_place(&mut self, from: &Self) -> bool {
        self.clear();
        (from.len() <= self.capacity()).then(|| self.extend_from_slice(from)).is_some()
    }
}

/// The two slices must be of one length, since items that own memory cannot come or go.
impl<T: CopyInPlace> CopyInPlace for [T] {
    fn copy_in_place(&mut self, from: &Self) -> bool {
        self.len() == from.len()
            && self.iter_mut().zip(from).all(|(to, from)| to.copy_in_place(from))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Malformed,
    Oversized,
}

pub(crate) fn check<M: Message>(message: &M, most_bytes: usize) -> Result<(), Fault> {
    let size = catch_unwind(AssertUnwindSafe(|| {
        let mut size = Size(0);
        to_writer_with_rep_id(&mut size, message, RepresentationIdentifier::CDR_LE).ok()?;
        message.is_valid().then_some(size.0)
    }));
    match size {
        Ok(Some(size)) if size <= most_bytes => Ok(()),
        Ok(Some(_)) => Err(Fault::Oversized),
        _ => Err(Fault::Malformed),
    }
}

struct Size(usize);

impl io::Write for Size {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `None` for bytes that are no `M`. An error would not say who sent them, and a panic would poison a
/// lock that all of DDS needs.
pub(crate) struct Decoded<M>(pub(crate) Option<M>);

impl<'de, M: Message> Deserialize<'de> for Decoded<M> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self(catch_unwind(AssertUnwindSafe(|| M::deserialize(from).ok())).ok().flatten()))
    }
}
