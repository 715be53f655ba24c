//! Shares out connections and memory. Whoever sits on either loses it when another needs it,
//! and strangers lose it first.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

/// What all requests together may hold, beside their `ALLOWANCE`. One alone may hold more.
const MEMORY: usize = 128 << 20;
/// What each connection may always hold, so that large requests never keep out small ones.
const ALLOWANCE: usize = 64 << 10;
/// How long a connection that keeps the node waiting is safe from being closed for another.
pub(super) const GRACE: Duration = Duration::from_millis(500);
const LOOK_AGAIN: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Crowd {
    table: Mutex<Table>,
    left: Notify,
}

#[derive(Default)]
struct Table {
    seats: HashMap<u64, Occupant>,
    last_id: u64,
    /// The sum over `seats`.
    bytes: usize,
    /// A connection waits for a seat.
    queued: bool,
}

struct Occupant {
    safe_until: Instant,
    /// It has shown a client's token.
    known: bool,
    bytes: usize,
    ousted: Arc<Notify>,
}

/// One connection's place, until it is dropped.
pub(super) struct Seat {
    crowd: Arc<Crowd>,
    id: u64,
    ousted: Arc<Notify>,
}

impl Table {
    fn remove(&mut self, id: u64) {
        if let Some(gone) = self.seats.remove(&id) {
            self.bytes -= gone.bytes;
            gone.ousted.notify_one();
        }
    }

    /// Answers whether there was one to close.
    fn oust(&mut self, may_go: impl Fn(u64, &Occupant) -> bool) -> bool {
        let candidates = self.seats.iter().filter(|(id, it)| may_go(**id, it));
        let first = candidates.min_by_key(|(_, it)| (it.known, it.safe_until)).map(|(id, _)| *id);
        first.map(|id| self.remove(id)).is_some()
    }

    fn oust_overdue(&mut self) -> bool {
        let now = Instant::now();
        self.oust(|_, it| it.safe_until <= now)
    }
}

impl Crowd {
    pub async fn seat(self: &Arc<Self>, limit: impl Fn() -> u64) -> Seat {
        loop {
            let left = self.left.notified();
            if let Some(seat) = self.try_seat(limit()) {
                return seat;
            }
            let _ = timeout(LOOK_AGAIN, left).await;
        }
    }

    fn try_seat(self: &Arc<Self>, limit: u64) -> Option<Seat> {
        let mut table = self.table.lock();
        table.queued = table.seats.len() as u64 >= limit && !table.oust_overdue();
        if table.queued {
            return None;
        }
        table.last_id += 1;
        let seat = Seat { crowd: self.clone(), id: table.last_id, ousted: Arc::default() };
        let (safe_until, ousted) = (Instant::now() + GRACE, seat.ousted.clone());
        table.seats.insert(seat.id, Occupant { safe_until, known: false, bytes: 0, ousted });
        Some(seat)
    }

    pub fn oust_one(&self) {
        self.table.lock().oust_overdue();
    }

    pub fn size(&self) -> usize {
        self.table.lock().seats.len()
    }

    pub fn has_queue(&self) -> bool {
        self.table.lock().queued
    }

    pub async fn emptied(&self) {
        loop {
            let left = self.left.notified();
            if self.table.lock().seats.is_empty() {
                return;
            }
            left.await;
        }
    }
}

impl Seat {
    /// It has lost its place, and must close at once.
    pub async fn ousted(&self) {
        self.ousted.notified().await;
    }

    pub fn keep_for(&self, time: Duration) {
        self.edit(|it| it.safe_until = Instant::now() + time);
    }

    pub fn set_known(&self, known: bool) {
        self.edit(|it| it.known = known);
    }

    fn edit(&self, edit: impl FnOnce(&mut Occupant)) {
        self.crowd.table.lock().seats.get_mut(&self.id).map(edit);
    }

    /// Answers whether it may hold this much in all. It never waits, since those that it would
    /// wait for might be waiting for what it holds.
    pub fn hold(&self, bytes: usize) -> bool {
        let wanted = bytes.saturating_sub(ALLOWANCE);
        let mut table = self.crowd.table.lock();
        let Some(&Occupant { known, bytes: held, .. }) = table.seats.get(&self.id) else {
            return false;
        };
        let may_go = |id, it: &Occupant| {
            id != self.id
                && it.bytes > 0
                && (it.safe_until <= Instant::now() || (known && !it.known))
        };
        while wanted > held && table.bytes > held && table.bytes - held + wanted > MEMORY {
            if !table.oust(may_go) {
                return false;
            }
        }
        table.bytes = table.bytes - held + wanted;
        table.seats.entry(self.id).and_modify(|it| it.bytes = wanted);
        true
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.crowd.table.lock().remove(self.id);
        self.crowd.left.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_goes_to_clients_first_and_small_requests_always_fit() {
        let crowd = Arc::<Crowd>::default();
        let [hog, stranger, client] = [(); 3].map(|()| crowd.try_seat(3).unwrap());
        [&hog, &client].iter().for_each(|seat| seat.keep_for(Duration::from_secs(3600)));
        assert!(hog.hold(2 * MEMORY), "one alone may pass the limit");
        assert!(stranger.hold(ALLOWANCE));
        assert!(!stranger.hold(ALLOWANCE + 1));

        client.set_known(true);
        assert!(client.hold(MEMORY));
        pollster::block_on(hog.ousted());
        assert!(!stranger.hold(MEMORY));

        client.keep_for(Duration::ZERO);
        assert!(stranger.hold(MEMORY), "nobody sits on memory past their time");
        drop((hog, stranger, client));
        assert_eq!(crowd.table.lock().bytes, 0);
    }
}
