//! A pipeline's subscriptions at one broker, on one connection with a lasting session.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use smol_str::format_smolstr;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout};

use super::acks::{Acks, Returns};
use super::copies::Copies;
use super::decode::{Packet, Property, Publish, not_mqtt};
use super::link::Role;
use super::settings::Version;
use super::state::{Backoff, Fault, Reporter};
use super::subscriptions::{Session, needed, skips_retained};
use super::vigil::Vigil;
use super::wire::{CLOSE_TIME, Terms, Wire};
use super::{Filter, Link, State, StateHandle, Subscription};
use crate::pipeline::{Form, Inbox, Item, Ticket};

const MAX_USER_PROPERTIES: usize = 256;
/// While the pipeline is at work on several messages, further ones gather in the socket up to
/// this size and time. They would wait for it anyway.
const GATHER_BYTES: usize = 32 << 10;
const GATHER_TIME: Duration = Duration::from_millis(2);

/// Dropping it closes it in the background.
pub(crate) struct Input {
    orders: watch::Sender<Orders>,
    state: StateHandle,
    broker: String,
    returns: Arc<Returns>,
    task: JoinHandle<()>,
}

#[derive(Clone, Default)]
struct Orders {
    wanted: Arc<[Subscription]>,
    /// Counts the changes to `wanted`.
    edition: u64,
    paused: bool,
    /// It is to unsubscribe from its shared filters.
    leaving: bool,
}

impl Input {
    /// Connects in the background. `stale` are the filters of an earlier run, which the session
    /// may still hold.
    pub fn open(
        link: Link,
        subscriptions: Vec<Subscription>,
        stale: Vec<Filter>,
        inbox: Arc<Inbox>,
        max_bytes: usize,
    ) -> Self {
        let first = Orders { wanted: subscriptions.into(), ..Orders::default() };
        let (orders, heeded) = watch::channel(first);
        let reporter = Reporter::new(&link, &Role::Input);
        let (state, broker, runtime) =
            (reporter.handle(), reporter.broker.clone(), link.runtime.clone());
        let session = Session::new(stale);
        let returns = Arc::<Returns>::default();
        let consumer = Consumer {
            link,
            orders: heeded,
            reporter,
            session,
            inbox,
            max_bytes,
            returns: returns.clone(),
        };
        Self { orders, state, broker, returns, task: runtime.spawn(consumer.run()) }
    }

    /// Waits until the latest subscriptions are granted and the stale ones are gone, for as long
    /// as the broker is unreachable. The answers may be behind a backlog of messages, so the
    /// inbox must be emptied meanwhile.
    pub async fn ready(&self) -> Result<(), String> {
        let edition = self.orders.borrow().edition;
        let mut reports = self.state.0.clone();
        let report = reports.wait_for(|report| {
            report.edition >= edition
                && matches!(
                    report.state,
                    State::Connected | State::Refused(_) | State::Untrusted(_)
                )
        });
        match report.await.map(|report| report.state.clone()) {
            Ok(State::Refused(why)) => Err(format!("{} refused {why}", self.broker)),
            Ok(State::Untrusted(why)) => Err(format!("{} is not trusted: {why}", self.broker)),
            Ok(_) => Ok(()),
            Err(_) => Err(format!("the input from {} stopped before it was open", self.broker)),
        }
    }

    /// Changes the filters on the live connection. `ready` then tells how that went.
    pub fn resubscribe(&self, subscriptions: Vec<Subscription>) {
        self.orders.send_modify(|orders| {
            orders.wanted = subscriptions.into();
            orders.edition += 1;
        });
    }

    /// Nobody will open this session again, so the pipeline may give nothing more back to it.
    pub fn take_nothing_back(&self) {
        self.returns.are_closed.store(true, SeqCst);
    }

    /// Whether it is connecting again, for messages that were given back.
    pub fn awaits_returns(&self) -> bool {
        self.returns.are_due.load(SeqCst)
    }

    pub fn state(&self) -> State {
        self.state.get()
    }

    pub fn state_handle(&self) -> StateHandle {
        self.state.clone()
    }

    /// Pushes no more messages, for good. Those already pushed are still acknowledged.
    pub fn pause(&self) {
        self.orders.send_modify(|orders| orders.paused = true);
    }

    /// The same, and has the broker deal no more of its shared messages to this session.
    pub fn leave(&self) {
        self.orders.send_modify(|orders| (orders.paused, orders.leaving) = (true, true));
    }

    /// Sends the acknowledgements that are due and disconnects, in bounded time.
    pub async fn close(self) {
        drop(self.orders);
        // The task keeps to `CLOSE_TIME` itself, unless its runtime no longer runs.
        let _ = timeout(CLOSE_TIME * 2, self.task).await;
    }
}

struct Consumer {
    link: Link,
    orders: watch::Receiver<Orders>,
    reporter: Reporter,
    session: Session,
    inbox: Arc<Inbox>,
    max_bytes: usize,
    returns: Arc<Returns>,
}

impl Consumer {
    async fn run(mut self) {
        let mut backoff = Backoff::new();
        let mut orders = self.orders.clone();
        loop {
            let fault = match unless_stopped(&mut orders, self.connect()).await {
                None => return,
                Some(Err(fault)) => fault,
                Some(Ok((mut wire, terms))) => match self.consume(&mut wire, &terms).await {
                    Ok(End::Closed) => return wire.close().await,
                    Ok(End::NotTaken) => {
                        wire.close().await;
                        Fault::Unreachable("reconnecting for a message that was not taken".into())
                    }
                    Err(fault) => fault,
                },
            };
            let edition = self.orders.borrow().edition;
            self.reporter.set(fault.into(), edition);
            if unless_stopped(&mut orders, sleep_until(backoff.next())).await.is_none() {
                return;
            }
        }
    }

    async fn connect(&mut self) -> Result<(Wire, Terms), Fault> {
        let mut wire = Wire::dial(&self.link, self.max_bytes).await?;
        let login = wire.log_in(&self.link, &Role::Input).await;
        // A login whose answer was lost may have begun an empty session, which the next login
        // finds present. In MQTT 5, subscribing again replays nothing, so nothing is trusted.
        let kept = login.as_ref().is_ok_and(|terms| terms.session_present);
        if !kept || self.link.settings.version == Version::V5 {
            self.session.doubt();
        }
        self.session.doubt_groups();
        Ok((wire, login?))
    }

    async fn consume(&mut self, wire: &mut Wire, terms: &Terms) -> Result<End, Fault> {
        let mut orders = self.orders.borrow_and_update().clone();
        let mut copies = self.subscribe(&orders, wire, terms)?;
        let (mut asked, mut reported) = (orders.edition, false);
        let mut acks = Acks::new(self.returns.clone());
        let mut items = Vec::new();
        let mut gathering = None;
        let (mut vigil, mut is_lone) = (Vigil::default(), false);
        loop {
            while !orders.paused
                && let Some(packet) = wire.incoming.next()?
            {
                match packet {
                    Packet::Publish(publish) if copies.is_copy(&publish) => {
                        publish.pkid.into_iter().for_each(|pkid| acks.owe(pkid));
                    }
                    Packet::Publish(publish) => {
                        let ticket = publish.pkid.map(|pkid| acks.ticket(pkid));
                        items.push(item(&publish, ticket.unwrap_or_default(), &orders.wanted));
                    }
                    Packet::Answer(pkid, code) => {
                        self.session.answered(pkid, code, &self.reporter)?
                    }
                    Packet::PingResp => {}
                    _ => return Err(not_mqtt()),
                }
            }
            if !items.is_empty() {
                // Held across the push, so that none follows the return of `pause`.
                let latest = self.orders.borrow();
                orders.paused = latest.paused || self.inbox.push(items.drain(..)).is_err();
                items.clear();
                self.returns.are_due.store(false, SeqCst);
                // The one before it may be published, and only lack its answer.
                is_lone = acks.unsettled() <= 2;
                gathering = (!is_lone).then(|| Instant::now() + GATHER_TIME);
            }
            if std::mem::take(&mut is_lone) {
                vigil.keep(|| acks.unsettled() == 0).await;
            }
            gathering.take_if(|_| acks.unsettled() == 0);
            wire.wake_for(if gathering.is_some() { GATHER_BYTES } else { 1 });
            if (!reported || asked != orders.edition)
                && let Some(verdict) = self.session.verdict()
            {
                self.reporter.set(verdict, asked);
                reported = asked == orders.edition;
                if !reported {
                    copies = self.subscribe(&orders, wire, terms)?;
                    asked = orders.edition;
                    continue;
                }
            }
            // Read first: all that was taken before the one that was not is then written.
            let stuck = acks.is_stuck();
            acks.write_due(&mut wire.outgoing)?;
            if stuck && !orders.paused {
                self.returns.are_due.store(true, SeqCst);
                return Ok(End::NotTaken);
            }
            let full = self.inbox.is_full();
            let listen = !full && !orders.paused && wire.has_room() && acks.has_room();
            tokio::select! {
                biased;
                changed = self.orders.changed() => {
                    if changed.is_err() {
                        return acks.write_due(&mut wire.outgoing).map(|()| End::Closed);
                    }
                    let latest = self.orders.borrow_and_update().clone();
                    if latest.leaving && !orders.leaving {
                        self.session.leave_groups(&mut wire.outgoing)?;
                    }
                    orders = Orders { paused: orders.paused || latest.paused, ..latest };
                }
                event = wire.exchange(listen) => {
                    event?;
                }
                () = acks.moved() => {}
                () = async { sleep_until(gathering.expect("checked")).await }, if gathering.is_some() => gathering = None,
                () = self.inbox.room(), if full => {}
            }
        }
    }

    fn subscribe(
        &mut self,
        orders: &Orders,
        wire: &mut Wire,
        terms: &Terms,
    ) -> Result<Copies, Fault> {
        let needed = needed(&orders.wanted);
        self.session.ask(&needed, terms.takes_labels, &mut wire.outgoing)?;
        Ok(Copies::among(&needed))
    }
}

enum End {
    Closed,
    /// A broker sends a message again only on a new connection.
    NotTaken,
}

/// Gives up the work when the input is paused or closed.
async fn unless_stopped<T>(
    orders: &mut watch::Receiver<Orders>,
    work: impl Future<Output = T>,
) -> Option<T> {
    tokio::select! {
        biased;
        _ = orders.wait_for(|orders| orders.paused) => None,
        done = work => Some(done),
    }
}

fn item(publish: &Publish<'_>, ticket: Ticket, wanted: &[Subscription]) -> Item {
    // A slice of the read buffer would keep all of it alive, unseen by any bound.
    let mut item = Item::raw(Bytes::copy_from_slice(publish.payload), ticket);
    item.message.set_meta("mqtt.retained", Some(if publish.retained { "true" } else { "false" }));
    item.message.set_meta("mqtt.topic", Some(&publish.topic));
    let pairs = publish.properties.filter_map(|property| match property {
        Property::User(name, value) => Some((name, value)),
        _ => None,
    });
    for (name, value) in pairs.take(MAX_USER_PROPERTIES) {
        item.message.set_meta(&format_smolstr!("mqtt.user.{name}"), Some(&value));
    }
    if publish.retained && skips_retained(wanted, &publish.topic) {
        item.form = Form::Skipped("retained");
    } else if let Some(size) = publish.oversize {
        item.form = Form::Oversize(size);
    }
    item
}
