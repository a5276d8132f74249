//! Who joins the queue, and who is served from it.

use std::task::Waker;

use crate::clock::Time;
use crate::pool::backends::record::Record;
use crate::pool::client::{Client, Hashes};
use crate::pool::grant::{Grant, Unavailable};
use crate::pool::queue::{News, Place, Served, Waiter};
use crate::pool::state::State;

impl State {
    /// For a client that has found every backend full. Returns its place, and when its wait ends.
    pub fn enqueue(
        &mut self,
        key: Option<&[u8]>,
        hashes: Hashes,
        client: &mut Client,
        waker: Waker,
        now: Time,
    ) -> Result<(Place, Time), Unavailable> {
        let rule = self.spec.settings.queue.as_ref().ok_or(Unavailable::QueueFull)?;
        let deadline = client.start_waiting(rule, now);
        if now >= deadline {
            return Err(Unavailable::QueueTimeout);
        }
        if self.queue.len() >= rule.size.0 as usize {
            return Err(Unavailable::QueueFull);
        }
        self.stats.queued += u64::from(!client.has_queued);
        client.has_queued = true;
        let waiter = Waiter { key: key.map(Box::from), hashes, client: client.clone(), waker };
        Ok((self.queue.join(waiter), deadline))
    }

    /// Serves, from the front, every waiter that can be. So whatever room a newcomer finds is of
    /// no use to those before it.
    #[inline]
    pub fn serve_queue(&mut self, now: Time) {
        while self.queue.has_news() {
            let news = std::mem::take(&mut self.queue.news);
            self.serve_waiters(&news, now);
        }
    }

    fn serve_waiters(&mut self, news: &News, now: Time) {
        let mut last = None;
        // Serving one can be news to those who were passed over, and then it starts again.
        while !self.queue.news.is_general && self.may_end_a_wait(news) {
            let Some(place) = self.next_to_serve(last, now) else { return };
            let Some(waiter) = self.queue.take(place) else { return };
            last = Some(place);
            match self.grant(waiter.request(), now).transpose() {
                None => self.queue.put(place, waiter),
                Some(outcome) => {
                    let slot = outcome.as_ref().map(|grant| grant.backend.slot);
                    let paid_at = slot.map_or(now, |slot| self.records[slot].meter.0);
                    self.queue.wakers.push(waiter.waker.clone());
                    self.queue.served.insert(place, Served { waiter, outcome, paid_at });
                }
            }
        }
    }

    fn may_end_a_wait(&self, news: &News) -> bool {
        let has_room = |&slot| self.records.get(slot).is_some_and(Record::has_room);
        news.is_general || news.opened.iter().any(has_room)
    }

    fn next_to_serve(&self, last: Option<Place>, now: Time) -> Option<Place> {
        let are_alike = !self.queue.has_any_retrying() && !self.may_stick_to_a_backup();
        let worth_asking = if are_alike { 1 } else { usize::MAX };
        let mut waiters = self.queue.behind(last).take(worth_asking);
        let (place, _) = waiters.find(|(_, waiter)| !self.is_full_for(waiter.request(), now))?;
        Some(*place)
    }

    /// What a waiter has been given; `None` while it must wait on. Room on a backend that has been
    /// taken out since is given back, and the waiter gets its place again.
    pub fn claim(
        &mut self,
        place: Place,
        deadline: Time,
        now: Time,
    ) -> Option<Result<Grant, Unavailable>> {
        if let Some(served) = self.queue.served.remove(&place) {
            let is_void = |grant: &Grant| {
                grant.is_evicted() || !self.records[grant.backend.slot].is_open(&self.spec.settings)
            };
            match served.outcome {
                Ok(grant) if is_void(&grant) => self.take_back(&grant, served.paid_at, now),
                outcome => return Some(outcome),
            }
            self.queue.put(place, served.waiter);
            self.queue.news.is_general = true;
            self.serve_queue(now);
        }
        if now < deadline {
            return None;
        }
        self.queue.take(place)?;
        Some(Err(Unavailable::QueueTimeout))
    }

    pub fn leave_queue(&mut self, place: Place, now: Time) {
        self.queue.take(place);
        if let Some(Served { outcome: Ok(grant), paid_at, .. }) = self.queue.served.remove(&place) {
            self.take_back(&grant, paid_at, now);
        }
    }

    /// Undoes a grant that never led to a connect.
    fn take_back(&mut self, grant: &Grant, paid_at: Time, now: Time) {
        self.edit(grant.backend.slot, now, |record, _| {
            if let Some(rate) = record.rate {
                record.meter.refund(rate, paid_at, now);
            }
        });
        self.release(grant, now);
    }
}
