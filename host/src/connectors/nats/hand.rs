//! The messages that an input has in hand, and what it tells the server of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Client, Subject};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Link;
use crate::pipeline::{Acknowledge, Outcome, Ticket};

const ACK: Bytes = Bytes::from_static(b"+ACK");
const NAK: Bytes = Bytes::from_static(b"-NAK");
const IN_PROGRESS: Bytes = Bytes::from_static(b"+WPI");
/// Acknowledgements that are not confirmed in this time are sent again.
const CONFIRM_TIME: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// A message's sequence and time. The time tells apart two streams that have had one name.
pub(super) type Place = (u64, u64);

/// A message is in hand until the server has confirmed its acknowledgement, so one that is lost
/// with a server does not come back as a repeat.
#[derive(Default)]
pub(super) struct Hand {
    cards: Mutex<Cards>,
    owing: Notify,
    freed: Notify,
}

#[derive(Default)]
struct Cards {
    held: BTreeMap<Place, Held>,
    issued: u64,
    /// When the pipeline last did not take one.
    turned_away: Option<Instant>,
    /// The consumer did not answer when it was last told something.
    is_unheard: bool,
}

struct Held {
    tag: u64,
    reply: Subject,
    /// Whether the pipeline took it, once that is known.
    taken: Option<bool>,
}

/// One to a ticket, so that a ticket that is dropped gives its message back.
struct Receipt {
    hand: Arc<Hand>,
    place: Place,
    tag: u64,
}

impl Receipt {
    fn settle(&self, taken: bool) {
        let cards = &mut *self.hand.cards.lock();
        let open = |held: &&mut Held| held.tag == self.tag && held.taken.is_none();
        if let Some(held) = cards.held.get_mut(&self.place).filter(open) {
            held.taken = Some(taken);
            if !taken {
                cards.turned_away = Some(Instant::now());
            }
            self.hand.owing.notify_one();
        }
    }
}

impl Acknowledge for Receipt {
    fn settled(&self, _: u64, _: &Outcome, taken: bool) {
        self.settle(taken);
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.settle(false);
    }
}

impl Hand {
    /// `None` if it is in hand already: a server that has restarted may deliver it again.
    pub fn take(self: &Arc<Self>, place: Place, reply: Subject) -> Option<Ticket> {
        let mut cards = self.cards.lock();
        if let Some(held) = cards.held.get_mut(&place).filter(|it| it.taken != Some(false)) {
            held.reply = reply;
            return None;
        }
        cards.issued += 1;
        let tag = cards.issued;
        cards.held.insert(place, Held { tag, reply, taken: None });
        let receipt = Receipt { hand: self.clone(), place, tag };
        Some(Ticket { ack: Some(Arc::new(receipt)), tag, ..Ticket::default() })
    }

    pub fn count(&self) -> usize {
        self.cards.lock().held.len()
    }

    pub fn turned_away(&self) -> Option<Instant> {
        self.cards.lock().turned_away
    }

    pub async fn freed(&self) {
        self.freed.notified().await;
    }

    pub fn is_unheard(&self) -> bool {
        self.cards.lock().is_unheard
    }

    /// For when the consumer is gone, and nobody waits to hear of them.
    pub fn forget(&self) {
        let mut cards = self.cards.lock();
        cards.held.clear();
        cards.is_unheard = false;
    }

    /// Answers for each message as it is settled, and keeps the others alive. It never ends.
    pub async fn keep(&self, link: &Link, ack_wait: Duration) {
        let beat = ack_wait / 4;
        let mut due = Instant::now() + beat;
        loop {
            let _ = timeout_at(due, self.owing.notified()).await;
            let is_due = due <= Instant::now();
            if !self.tell(link, is_due).await {
                sleep(RETRY_PAUSE).await;
                self.owing.notify_one();
            } else if is_due {
                due = Instant::now() + beat;
            }
        }
    }

    /// Sends the last acknowledgements, and gives back all else.
    pub async fn empty(&self, link: &Link) {
        for held in self.cards.lock().held.values_mut() {
            held.taken.get_or_insert(false);
        }
        while self.count() > 0 && !self.tell(link, false).await {
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Answers whether all has arrived that had to.
    async fn tell(&self, link: &Link, of_progress: bool) -> bool {
        let Ok(jetstream) = link.reach().await else { return false };
        let (mut words, mut settled) = (Vec::new(), Vec::new());
        for (&place, held) in &self.cards.lock().held {
            match held.taken {
                None if of_progress => words.push((held.reply.clone(), IN_PROGRESS)),
                None => {}
                Some(taken) => {
                    words.push((held.reply.clone(), if taken { ACK } else { NAK }));
                    settled.push((place, held.tag, taken));
                }
            }
        }
        let arrived = timeout(CONFIRM_TIME, send(jetstream.client(), words)).await == Ok(true);
        let mut cards = self.cards.lock();
        cards.is_unheard = !arrived && !cards.held.is_empty();
        // A second nak could take the message from the node that has it by then.
        for (place, tag, _) in settled.into_iter().filter(|(.., taken)| arrived || !taken) {
            if cards.held.get(&place).is_some_and(|held| held.tag == tag) {
                cards.held.remove(&place);
            }
        }
        self.freed.notify_one();
        arrived
    }
}

/// The consumer takes them in order, so its answer to the last stands for all.
async fn send(client: Client, mut words: Vec<(Subject, Bytes)>) -> bool {
    let Some((last, last_word)) = words.pop() else { return true };
    for (reply, word) in words {
        if client.publish(reply, word).await.is_err() {
            return false;
        }
    }
    client.request(last, last_word).await.is_ok()
}
