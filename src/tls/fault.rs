//! What ends a session against its will.

use rustls::AlertDescription;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Fault {
    #[error("a record is damaged or forged")]
    #[serde(rename = "damaged")]
    Damaged,
    #[error("a record is too long")]
    #[serde(rename = "too_long")]
    TooLong,
    #[error("a record is cut short")]
    #[serde(rename = "cut_short")]
    CutShort,
    #[error("a message is malformed")]
    #[serde(rename = "malformed")]
    Malformed,
    #[error("a message holds a value that is not allowed")]
    #[serde(rename = "illegal_value")]
    IllegalValue,
    #[error("a message is out of place; renegotiation is refused")]
    #[serde(rename = "unexpected")]
    Unexpected,
    #[error("too many records hold no data")]
    #[serde(rename = "no_data")]
    NoData,
    #[error("the keys are used up")]
    #[serde(rename = "keys_used_up")]
    KeysUsedUp,
    #[error("the cipher has failed")]
    #[serde(rename = "internal")]
    Internal,
    #[error("received fatal alert: {:?}", AlertDescription::from(*.0))]
    #[serde(rename = "alert")]
    Alert(u8),
}

impl Fault {
    /// What the peer is told (RFC 8446, 6.2). An alert gets no answer.
    pub(super) fn alert(self) -> Option<AlertDescription> {
        Some(match self {
            Self::Damaged => AlertDescription::BadRecordMac,
            Self::TooLong => AlertDescription::RecordOverflow,
            Self::CutShort | Self::Malformed => AlertDescription::DecodeError,
            Self::IllegalValue => AlertDescription::IllegalParameter,
            Self::Unexpected | Self::NoData => AlertDescription::UnexpectedMessage,
            Self::KeysUsedUp | Self::Internal => AlertDescription::InternalError,
            Self::Alert(_) => return None,
        })
    }
}
