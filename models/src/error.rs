//! The three ways in which a computation can end without a result.

/// Why a computation gave no result.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    /// The input is malformed. The query stops.
    #[error("{0}")]
    Input(String),
    /// One row is malformed. The query stops, and the caller names the row's life or unit, so
    /// `problem` continues that sentence: "has an infinite value in feature 'rpm'".
    #[error("a row {problem}")]
    Row { row: usize, problem: String },
    /// The data are well formed but cannot support a fit. This becomes a failed model.
    #[error("{0}")]
    NoFit(String),
    #[error("cancelled")]
    Cancelled,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn input(message: impl Into<String>) -> Self {
        Self::Input(message.into())
    }

    pub fn row(row: usize, problem: impl Into<String>) -> Self {
        Self::Row { row, problem: problem.into() }
    }

    pub fn no_fit(reason: impl Into<String>) -> Self {
        Self::NoFit(reason.into())
    }
}
