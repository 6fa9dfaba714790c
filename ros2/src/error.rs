//! Why a node or one of its topics could not be set up.

use std::fmt::Display;

use dagrt::channel::EndTaken;
use dagrt::model::ModelError;

/// Why a node or one of its topics could not be set up. What happens to messages later is no error:
/// it is [counted](crate::TopicStats).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A name, an argument, an environment variable or a limit is not valid.
    #[error("{0}")]
    Invalid(String),
    /// The channel has its one writer or reader already.
    #[error(transparent)]
    EndTaken(#[from] EndTaken),
    /// DDS or the system refused.
    #[error("{0}")]
    Host(String),
}

impl Error {
    pub(crate) fn host(doing: impl Display, cause: impl Display) -> Self {
        Self::Host(format!("cannot {doing}: {cause}"))
    }
}

impl From<ModelError> for Error {
    fn from(error: ModelError) -> Self {
        Self::Invalid(error.to_string())
    }
}
