//! Why the store cannot be used.

use std::io;

use crate::text::reason;

/// None of these shows the password.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{}", reason(.0))]
    Io(#[from] io::Error),
    #[error("cannot resolve its name: {0}")]
    Name(crate::discovery::dns::Failure),
    #[error("it does not answer")]
    Silent,
    #[error("it closed the connection")]
    Closed,
    #[error("its answer is not that of a Redis server")]
    Garbled,
    #[error("it refuses the user or the password")]
    Login,
    #[error("it has as many clients as its `maxclients` allows")]
    TooManyClients,
    #[error("it has no password, but the URL gives one")]
    NeedlessLogin,
    #[error("no sentinel names a primary: {0}")]
    NoPrimary(String),
    #[error("it does not watch a primary of that name")]
    UnknownPrimary,
    #[error("the sentinels have named another primary")]
    Replaced,
    #[error("it does not have the script")]
    NoScript,
    #[error("it answers {0}")]
    Refused(String),
}
