//! Threads for the calls that block.

use tokio::sync::{Semaphore, oneshot};

use super::Failure;
use crate::net::descriptors::{self, Use};
use crate::text::reason;

/// The C library keeps a socket open to each of up to three DNS servers.
const DESCRIPTORS_FOR_A_CALL: u64 = 3;

/// A bounded number of threads. Each makes one call and ends, and nothing ever waits to join one,
/// so a call that hangs cannot hold up an exit.
pub struct Threads(Semaphore);

impl Threads {
    pub const fn at_most(count: usize) -> Self {
        Self(Semaphore::const_new(count))
    }

    /// A call that has begun keeps its place until it ends, even if its caller has gone.
    pub async fn run<T: Send + 'static>(
        &'static self,
        call: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let place = self.0.acquire().await;
        let descriptors = descriptors::wait_for(Use::Dns, DESCRIPTORS_FOR_A_CALL).await;
        let (sender, result) = oneshot::channel();
        let work = move || {
            sender.send(call()).ok();
            drop((place, descriptors));
        };
        if let Err(error) = std::thread::Builder::new().name("resolver".into()).spawn(work) {
            return Err(Failure::Other(format!("cannot start a thread: {}", reason(&error))));
        }
        result.await.unwrap_or_else(|_| Err(Failure::Other("the look-up crashed".into())))
    }
}
