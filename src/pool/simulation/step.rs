//! All that can happen to a pool. Any step makes sense after any others, so a run can be cut down.

use fastrand::Rng;

use super::file::{BACKEND_SETTINGS, ENTRIES, POOL_SETTINGS};
use crate::pool::{Cause, Evidence};

/// Few enough that each has several connections at once.
pub const KEYS: u8 = 12;

/// What an operator may type: entries, labels and addresses.
const DRAINABLE: [&str; 10] = [
    "a",
    "b",
    "c",
    "host",
    "srv",
    "host/10.0.1.1",
    "srv/t0:80",
    "10.0.0.1:80",
    "10.0.1.2:80",
    "10.0.2.1:80",
];

/// A client or a backend is given by a number, modulo how many there are that the step fits.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Arrive(Option<u8>),
    Connect(u8),
    Fail(u8, Cause),
    /// A UDP session has this to tell, when it settles on its backend or later.
    Observe(u8, Evidence),
    /// A waiter's worker gets round to it.
    Poll(u8),
    Leave(u8),
    WaitMs(u32),
    CheckPasses(u8),
    CheckFails(u8),
    /// A bit for each of the host name's addresses.
    HostHas(u8),
    /// Three bits for each of two targets: its two addresses, and whether it is a backup.
    SrvHas(u8),
    Drain(&'static str),
    Enable(&'static str),
    Rebalance(Return),
    Set(&'static str, &'static str),
    SetBackend(&'static str, &'static str, &'static str),
    AddOrRemove(&'static str),
    RemovePool,
    /// The part of an upgrade during which traffic flows.
    PrepareUpgrade,
    Upgrade,
}

/// When the clients that `rebalance` closes come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Return {
    AtOnce,
    AfterTheLast,
    Never,
}

fn any<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Step {
    /// Each run has a mix of its own, so that some are crowded, some stormy and some calm.
    pub fn draw_run(seed: u64, length: usize) -> Vec<Self> {
        const USUAL_WEIGHTS: [usize; 17] =
            [30, 20, 10, 8, 12, 10, 8, 5, 3, 2, 2, 2, 4, 1, 2, 15, 5];
        let mut rng = Rng::with_seed(seed);
        let mut kinds = Vec::new();
        for (kind, weight) in USUAL_WEIGHTS.into_iter().enumerate() {
            kinds.extend(std::iter::repeat_n(kind, weight * any(&mut rng, &[0, 1, 1, 1, 2, 4])));
        }
        kinds.push(0);
        let mut steps: Vec<_> = (0..rng.usize(..30)).map(|_| Self::draw_edit(&mut rng)).collect();
        while steps.len() < length {
            let kind = any(&mut rng, &kinds);
            steps.push(Self::draw(kind, &mut rng));
        }
        steps
    }

    fn draw(kind: usize, rng: &mut Rng) -> Self {
        use Cause::{Busy, NotItsFault, Refused, TimedOut};
        use Evidence::{Inconclusive, NoReplyDue, Quiet, Replied, Unanswered};
        let which = rng.u8(..);
        match kind {
            0 => Self::Arrive(Some(rng.u8(..=KEYS)).filter(|key| *key < KEYS)),
            1 => Self::Connect(which),
            2 => Self::Fail(
                which,
                any(rng, &[Refused, Refused, TimedOut, TimedOut, Busy, NotItsFault]),
            ),
            3 => Self::Poll(which),
            4 => Self::Leave(which),
            5 => Self::WaitMs(any(rng, &[1, 10, 100, 100, 500, 1000, 3000, 20_000])),
            6 => Self::CheckPasses(which),
            7 => Self::CheckFails(which),
            8 if rng.bool() => Self::HostHas(which % 8),
            8 => Self::SrvHas(which % 64),
            9 => Self::Drain(any(rng, &DRAINABLE)),
            10 => Self::Enable(any(rng, &DRAINABLE)),
            11 => Self::Rebalance(any(rng, &[Return::AtOnce, Return::AfterTheLast, Return::Never])),
            12 => Self::draw_edit(rng),
            13 if which < 64 => Self::RemovePool,
            13 => Self::PrepareUpgrade,
            14 => Self::Upgrade,
            15 => Self::Observe(
                which,
                any(rng, &[Replied, NoReplyDue, Quiet, Unanswered, Unanswered, Inconclusive]),
            ),
            _ => Self::Fail(which, Cause::DatagramRefused),
        }
    }

    fn draw_edit(rng: &mut Rng) -> Self {
        let entry = any(rng, &ENTRIES).0;
        match rng.u8(..8) {
            0 => Self::AddOrRemove(entry),
            1..4 => {
                let (key, values) = any(rng, BACKEND_SETTINGS);
                Self::SetBackend(entry, key, any(rng, values))
            }
            _ => {
                let (key, values) = any(rng, POOL_SETTINGS);
                Self::Set(key, any(rng, values))
            }
        }
    }
}
