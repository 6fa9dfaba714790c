//! Validated DAGs and tasks: timing and shape, without code.
//!
//! A [`Dag`] that exists is acyclic and within the [`limits`]; a [`Task`] adds a period and a
//! deadline to it.
//!
//! ```
//! use dagrt::model::{Dag, Node, Task};
//! use dagrt::units::ms;
//!
//! let mut dag = Dag::builder();
//! let read = dag.node(Node::new("read", ms(1)));
//! let left = dag.node(Node::new("left", ms(3)));
//! let right = dag.node(Node::new("right", ms(2)));
//! dag.edge(read, left).edge(read, right);
//! let task = Task::new("stereo", dag.build()?, ms(10))?;
//!
//! assert_eq!(task.dag().volume(), ms(6));
//! assert_eq!(task.dag().critical_path(), [read, left]);
//! # Ok::<(), dagrt::model::ModelError>(())
//! ```

#![forbid(unsafe_code)]

mod chain;
mod channel;
mod dag;
mod error;
mod ids;
mod isolation;
pub mod limits;
mod node;
mod pipeline;
mod placement;
mod platform;
mod release;
mod task;
mod time;
mod watch;
mod wiring;

pub use chain::{Arrivals, Chain};
pub use channel::Channel;
pub use dag::{Dag, DagBuilder};
pub use error::ModelError;
pub(crate) use ids::id;
pub use ids::{CoreId, NodeId, TaskId};
pub use isolation::Isolation;
pub use node::{Call, Node, Work};
pub(crate) use pipeline::wholes;
pub use pipeline::{Pipeline, Stage, stages};
pub use placement::{Placement, Step};
pub use platform::{Cores, Idle, Order, Policy};
pub use release::Release;
pub use task::{OnOverrun, Task};
pub(crate) use time::Nanos;
pub use watch::{Trouble, Watch};
pub(crate) use wiring::{Route, routes};
pub use wiring::{WiringError, channels};
