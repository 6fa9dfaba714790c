//! Admission control: whether every deadline of a task set will hold.
//!
//! ```
//! use dagrt::analysis::{Admission, Test};
//! use dagrt::model::{Dag, Node, Task};
//! use dagrt::units::ms;
//!
//! let mut dag = Dag::builder();
//! dag.node(Node::new("step", ms(7)));
//! let task = Task::new("control", dag.build()?, ms(10))?;
//!
//! let verdict = Admission::new(2).test(Test::Best).check(&[task.clone()]);
//! assert!(verdict.response_bound(0).is_some_and(|bound| bound < ms(8)));
//!
//! let verdict = Admission::new(2).check(&[task.clone(), task.clone(), task]);
//! println!("{}", verdict.rejection().expect("2.1 cores of work do not fit on 2"));
//! # Ok::<(), dagrt::model::ModelError>(())
//! ```
//!
//! `docs/proofs/global-edf.md` proves each test, and the overhead accounting, in the symbols used here.

#![forbid(unsafe_code)]

mod admission;
mod advice;
mod baselines;
pub(crate) mod chains;
mod charged;
mod check;
mod decide;
mod end_to_end;
mod exact;
mod failed_condition;
#[doc(hidden)]
pub mod history;
mod inequality;
mod lanes;
mod overheads;
mod rejection;
mod remedies;
mod rta;
mod steps;
mod test;
mod theorem1;
mod verdict;
mod work_function;

pub use admission::Admission;
pub use advice::Advice;
pub use chains::ChainBounds;
pub(crate) use charged::is_continuation;
#[doc(hidden)]
pub use lanes::Condition;
pub(crate) use lanes::crossings::crossings;
pub use overheads::Overheads;
pub use rejection::Rejection;
pub use test::Test;
pub use verdict::Verdict;
