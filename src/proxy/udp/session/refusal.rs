//! What is counted and logged when a client's datagram gets no session or no backend.

use tracing::{debug, warn};

use crate::config::Protocol;
use crate::log::{self, REPEATS};
use crate::proxy::close::Refusal;
use crate::proxy::drop_reason::DropReason;
use crate::proxy::listener::Listener;
use crate::proxy::record::ClientRecord;
use crate::proxy::udp::Flow;
use crate::text::word;

pub fn count_refusal(listener: &Listener, loss: DropReason, datagrams: u64) {
    listener.count(|stats| {
        *stats.dropped.entry(loss).or_default() += datagrams;
        if let DropReason::Refused(refusal) = loss {
            *stats.refused.entry(refusal).or_default() += 1;
        }
    });
}

/// Logs a datagram that began no session.
pub fn log_refusal(flow: &Flow, listener: &Listener, loss: DropReason) {
    warn_of_refusal(flow, listener, loss);
    if let Some(line) = log::access_line() {
        let record = ClientRecord::new(&listener.name, Protocol::Udp, Some(flow.client()));
        record.log(line, None, word(loss));
    }
}

pub fn warn_of_refusal(flow: &Flow, listener: &Listener, loss: DropReason) {
    let listener = &*listener.name;
    let client = flow.client();
    let reason = word(loss);
    match loss {
        // These are the rules at work, not faults.
        DropReason::Refused(Refusal::Denied | Refusal::NoKey) => {
            debug!(target: REPEATS, listener, %client, %reason, "client refused");
        }
        _ => warn!(target: REPEATS, listener, %client, %reason, "client refused"),
    }
}
