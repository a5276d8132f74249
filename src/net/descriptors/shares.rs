//! How the limit on descriptors is divided among their uses. This is arithmetic alone.

use std::fmt;

use serde::Serialize;

use crate::text::word;

/// The client's and the backend's. Both are entered at the accept, so that every client that is
/// let in can also be given a backend.
pub const FOR_A_CONNECTION: u64 = 2;

/// Reserves grow with the limit only up to here, so that a large limit goes to clients.
const MAX_SCALED_LIMIT: u64 = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Use {
    /// The standard streams, signals, the control thread's event loop, and the file's watchers.
    Process,
    Workers,
    Listeners,
    /// The access log.
    Logs,
    /// What is open only for a moment, such as a certificate that is being read. Nothing is
    /// entered under it: its share is simply left free.
    Files,
    Upgrade,
    Store,
    Admin,
    Status,
    Dns,
    Checks,
    Pipes,
    Sessions,
    Connections,
}

impl Use {
    pub const ALL: [Self; 14] = [
        Self::Process,
        Self::Workers,
        Self::Listeners,
        Self::Logs,
        Self::Files,
        Self::Upgrade,
        Self::Store,
        Self::Admin,
        Self::Status,
        Self::Dns,
        Self::Checks,
        Self::Pipes,
        Self::Sessions,
        Self::Connections,
    ];
}

pub struct Share {
    /// Enough to do one thing at a time. Nothing else ever takes it.
    pub minimum: u64,
    /// Kept free for this use, unless a configuration or an upgrade cannot do without it.
    pub reserve: u64,
    /// Between its reserve and this, a use takes what no other has or has reserved.
    pub maximum: u64,
}

/// The ledger at one moment.
#[derive(Clone, Copy)]
pub struct Ledger {
    pub limit: u64,
    /// In the order of [`Use::ALL`].
    pub held: [u64; Use::ALL.len()],
    pub serves_udp: bool,
}

impl Ledger {
    #[inline]
    pub fn share(&self, purpose: Use) -> Share {
        let limit = self.limit;
        let scaled = limit.min(MAX_SCALED_LIMIT);
        let (minimum, reserve, maximum) = match purpose {
            Use::Process | Use::Workers => (0, 0, limit),
            // The maximum stops only the extra sockets that give workers queues of their own.
            Use::Listeners => (0, 0, limit / 4),
            // The new file is opened before the old one is closed.
            Use::Logs => (2, 2, 2),
            Use::Files => (4, 6, 6),
            // Starting the new process takes two socket pairs.
            Use::Upgrade => (4, 6, 6),
            Use::Store => (2, 2, 2),
            Use::Admin => (2, 6 + scaled / 1024, limit / 16),
            Use::Status => (2, 8 + scaled / 512, limit / 8),
            Use::Dns => (3, 4 + scaled / 512, limit / 4),
            Use::Checks => (2, 8 + scaled / 128, limit / 3),
            // Bytes can always be copied instead.
            Use::Pipes => (0, 0, limit / 8),
            Use::Sessions if self.serves_udp => (1, scaled / 32, limit),
            Use::Sessions => (0, 0, limit),
            Use::Connections => (FOR_A_CONNECTION, limit / 4, limit),
        };
        Share { minimum, reserve: reserve.max(minimum), maximum: maximum.max(reserve) }
    }

    #[inline]
    pub fn with(mut self, purpose: Use, count: u64) -> Self {
        self.held[purpose as usize] += count;
        self
    }

    /// Whether `purpose` may have what this ledger shows it as holding.
    #[inline]
    pub fn allows(&self, purpose: Use) -> bool {
        let held = self.held(purpose);
        let share = self.share(purpose);
        if held <= share.minimum {
            true
        } else if held <= share.reserve {
            self.total(|share| share.minimum) <= self.limit
        } else {
            held <= share.maximum
                && self.total(|share| share.reserve) <= self.limit
                && (purpose != Use::Sessions || self.sessions_leave_half())
        }
    }

    /// Anybody can forge UDP sessions, so they leave as many descriptors to TCP as they take.
    fn sessions_leave_half(&self) -> bool {
        let free = self.limit.saturating_sub(self.total(|share| share.reserve));
        let reserve = self.share(Use::Connections).reserve;
        self.held(Use::Sessions) <= free + reserve.saturating_sub(self.held(Use::Connections))
    }

    /// Fails unless every use can have its minimum, beside all that is held.
    pub fn check_minimums(&self) -> Result<(), Shortage> {
        let needed = self.total(|share| share.minimum);
        if needed <= self.limit {
            return Ok(());
        }
        let held = Use::ALL.into_iter().zip(self.held).filter(|(_, count)| *count > 0).collect();
        Err(Shortage { needed, limit: self.limit, held })
    }

    pub fn room_for_connections(&self) -> u64 {
        let left_by_others = |floor: fn(Share) -> u64| {
            let own = self.held(Use::Connections).max(floor(self.share(Use::Connections)));
            self.limit.saturating_sub(self.total(floor) - own)
        };
        let share = self.share(Use::Connections);
        let in_reserve = left_by_others(|share| share.minimum).clamp(share.minimum, share.reserve);
        let most = in_reserve.max(left_by_others(|share| share.reserve));
        most.saturating_sub(self.held(Use::Connections)) / FOR_A_CONNECTION
    }

    #[inline]
    fn held(&self, purpose: Use) -> u64 {
        self.held[purpose as usize]
    }

    /// All that is held, with each use counted as holding at least its `floor`.
    #[inline]
    fn total(&self, floor: impl Fn(Share) -> u64) -> u64 {
        Use::ALL.into_iter().map(|it| self.held(it).max(floor(self.share(it)))).sum()
    }
}

/// Why a configuration does not fit.
#[derive(Debug)]
pub struct Shortage {
    needed: u64,
    limit: u64,
    held: Vec<(Use, u64)>,
}

impl fmt::Display for Shortage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { needed, limit, held } = self;
        write!(f, "this takes {needed} file descriptors, and the limit is {limit} (")?;
        for (purpose, count) in held {
            write!(f, "{} {count}, ", word(purpose))?;
        }
        let kept_free = needed - held.iter().map(|(_, count)| count).sum::<u64>();
        write!(f, "kept free {kept_free}); ")?;
        f.write_str("listen on fewer addresses, or raise `LimitNOFILE=` or `ulimit -n`")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROWING: [Use; 8] = [
        Use::Listeners,
        Use::Admin,
        Use::Status,
        Use::Dns,
        Use::Checks,
        Use::Pipes,
        Use::Sessions,
        Use::Connections,
    ];

    fn take_all(ledger: &mut Ledger, purpose: Use) -> u64 {
        let step = if purpose == Use::Connections { FOR_A_CONNECTION } else { 1 };
        let mut steps = 0;
        while ledger.with(purpose, step).allows(purpose) {
            *ledger = ledger.with(purpose, step);
            steps += 1;
        }
        steps
    }

    #[test]
    fn whoever_is_greedy_first_the_limit_holds_and_nobody_is_starved() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let limit = random.u64(64..2000);
            let listeners = random.u64(1..limit - 40);
            let empty = Ledger { limit, held: Default::default(), serves_udp: true };
            let mut ledger = empty.with(Use::Process, 16).with(Use::Listeners, listeners);
            ledger.check_minimums().unwrap();
            let has_all_reserves = ledger.total(|share| share.reserve) <= limit;

            let mut order = GROWING;
            random.shuffle(&mut order);
            for purpose in order {
                let room = ledger.room_for_connections();
                let taken = take_all(&mut ledger, purpose);
                assert!(purpose != Use::Connections || taken == room, "seed {seed}");
                let share = ledger.share(purpose);
                let due = if has_all_reserves { share.reserve / 2 * 2 } else { share.minimum };
                assert!(ledger.held(purpose) >= due, "seed {seed}: {purpose:?} is starved");
                assert!(ledger.check_minimums().is_ok(), "seed {seed}: {purpose:?} took too many");
            }
        }
    }
}
