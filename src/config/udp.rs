//! The choice of transport, and the settings of UDP.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::quantity::Number;
use super::value::Off;

/// The transport. A unix socket goes with tcp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    Tcp,
    Udp,
}

/// Settings for `protocol: udp`.
#[derive(Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Udp {
    /// A session ends when each datagram has had this many replies. With 0, none is awaited.
    pub replies: Off<Number<0, 1_000_000>>,
}
