//! What releases a handler: another task's trouble.

use std::fmt;

use super::error::{check_count, check_name};
use super::{ModelError, limits};

/// What can go wrong with a dag-job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trouble {
    /// It has not ended by its deadline.
    Miss,
    /// One of its subtasks exceeds its WCET.
    Overrun,
    /// One of its subtasks panics or returns an error.
    Failure,
}

impl Trouble {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::Miss, Self::Overrun, Self::Failure];

    pub(crate) fn bit(self) -> u8 {
        1 << self as u8
    }

    /// The spelling in a task-set file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Miss => "miss",
            Self::Overrun => "overrun",
            Self::Failure => "failure",
        }
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The trouble that releases a *handler*: a task that runs only when another is in trouble.
///
/// A dag-job with one of the chosen troubles counts once, and once more for each whole period that it
/// stays unfinished after its deadline. One that ends without them starts the count again, and so
/// does releasing the handler.
///
/// ```
/// use dagrt::model::{Trouble, Watch};
///
/// let watch = Watch::new("control")?.with_troubles([Trouble::Miss])?.with_in_a_row(3)?;
/// assert!(watch.troubles().eq([Trouble::Miss]));
/// # Ok::<(), dagrt::model::ModelError>(())
/// ```
#[derive(Clone, Debug, Eq)]
pub struct Watch {
    task: String,
    /// A bit for each [`Trouble`].
    troubles: u8,
    in_a_row: usize,
    /// It concerns only the admission, so it makes no watch differ from another.
    may_be_absent: bool,
}

impl PartialEq for Watch {
    fn eq(&self, Self { task, troubles, in_a_row, may_be_absent: _ }: &Self) -> bool {
        (&self.task, self.troubles, self.in_a_row) == (task, *troubles, *in_a_row)
    }
}

impl Watch {
    /// For every miss and every failure of the task with this name.
    ///
    /// # Errors
    ///
    /// [`ModelError::BadName`] if no task can have the name.
    pub fn new(task: impl Into<String>) -> Result<Self, ModelError> {
        let task = task.into();
        check_name(&task)?;
        Self { task, troubles: 0, in_a_row: 1, may_be_absent: false }
            .with_troubles([Trouble::Miss, Trouble::Failure])
    }

    /// Chooses the troubles that count.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] if there is none.
    pub fn with_troubles(
        self,
        troubles: impl IntoIterator<Item = Trouble>,
    ) -> Result<Self, ModelError> {
        match troubles.into_iter().fold(0, |bits, trouble| bits | 1 << trouble as u8) {
            0 => Err(ModelError::Zero("number of troubles to handle")),
            troubles => Ok(Self { troubles, ..self }),
        }
    }

    /// Releases the handler only after this many troubles in a row.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] for zero, and [`ModelError::TooMany`] above [`limits::IN_A_ROW`].
    pub fn with_in_a_row(self, in_a_row: usize) -> Result<Self, ModelError> {
        check_count(in_a_row, limits::IN_A_ROW, "troubles in a row")?;
        if in_a_row == 0 {
            return Err(ModelError::Zero("number of troubles in a row"));
        }
        Ok(Self { in_a_row, ..self })
    }

    /// Has the handler admitted even while the watched task is not running. For the `dagrt` command; it
    /// may change in any release.
    #[doc(hidden)]
    #[must_use]
    pub fn allow_absence(self) -> Self {
        Self { may_be_absent: true, ..self }
    }

    pub(crate) fn may_be_absent(&self) -> bool {
        self.may_be_absent
    }

    /// The name of the task that is watched.
    pub fn task(&self) -> &str {
        &self.task
    }

    /// The troubles that count.
    pub fn troubles(&self) -> impl Iterator<Item = Trouble> + '_ {
        Trouble::ALL.iter().copied().filter(|&trouble| self.troubles & 1 << trouble as u8 != 0)
    }

    /// How many in a row release the handler.
    pub fn in_a_row(&self) -> usize {
        self.in_a_row
    }
}
