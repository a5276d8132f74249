//! Why a look-up gave no address.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("there is no such name")]
    NoSuchName,
    #[error("the name has no address")]
    NoAddress,
    #[error("DNS did not answer in time")]
    Slow,
    /// SERVFAIL, which alone among failures lets a search go on to the next domain.
    #[error("{0}")]
    Server(String),
    #[error("{0}")]
    Other(String),
}

impl Failure {
    /// Whether DNS has said that there is nothing, as opposed to not having said.
    pub fn is_denial(&self) -> bool {
        matches!(self, Self::NoSuchName | Self::NoAddress)
    }
}
