//! A destination: QoS 1 publishes on a connection of their own, which keeps no session.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::sleep_until;

use super::decode::{Packet, not_mqtt};
use super::filter::check_depth;
use super::link::Role;
use super::reason::Code;
use super::state::{Backoff, Fault, Reporter};
use super::wire::{BEATS_OF_PATIENCE, Event, Terms, Wire};
use super::{Filter, Link, State, StateHandle};
use crate::message::{Message, Place, Template};
use crate::pipeline::{Delivery, Failure, Probe, Reason, Reply, Sent, Sink};

const PATIENCE: Duration = Duration::from_secs(1);

/// How a destination publishes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Manner {
    pub qos: u8,
    pub retain: bool,
}

/// Dropping it disconnects.
pub(crate) struct Publisher {
    /// Never holds more than one: a sink gets no batch until it has answered the last.
    batches: mpsc::UnboundedSender<Batch>,
    state: StateHandle,
}

impl Publisher {
    /// Connects in the background. A topic that matches one of `own_filters` would come back to
    /// the pipeline, and fails its message.
    pub fn new(
        link: Link,
        destination_name: &str,
        topic: Template,
        _manner: Manner,
        encode: fn(&Message) -> Bytes,
        own_filters: Vec<Filter>,
    ) -> Self {
        let (batches, queue) = mpsc::unbounded_channel();
        let role = Role::Output(destination_name.into());
        let reporter = Reporter::new(&link, &role);
        let (state, runtime) = (reporter.handle(), link.runtime.clone());
        runtime.spawn(Producer { link, role, reporter, topic, encode, own_filters }.run(queue));
        Self { batches, state }
    }

    pub fn state(&self) -> StateHandle {
        self.state.clone()
    }
}

impl Sink for Publisher {
    fn probe(&self) -> Option<Probe> {
        let state = self.state();
        Some(Box::new(move || state.get().to_string()))
    }

    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        let answers = Vec::with_capacity(batch.len());
        // If the runtime has gone, so does the reply, and that answers for none.
        let _ = self.batches.send(Batch { unsent: batch.into_iter(), answers, reply });
    }

    fn patience(&self) -> Option<Duration> {
        Some(PATIENCE)
    }
}

struct Batch {
    unsent: std::vec::IntoIter<Delivery>,
    /// One for each message that has left `unsent`; none while its PUBACK is awaited.
    answers: Vec<Option<Sent>>,
    reply: Reply,
}

impl Batch {
    /// Answers up to the first message that has no answer, and `rest` from there on.
    fn finish(self, rest: Option<Failure>) {
        let count = self.answers.len() + self.unsent.len();
        let mut answers: Vec<_> = self.answers.into_iter().map_while(|answer| answer).collect();
        if let Some(failure) = rest {
            answers.resize(count, Sent::Failed(failure));
        }
        self.reply.send(answers);
    }
}

type Queue = mpsc::UnboundedReceiver<Batch>;

struct Producer {
    link: Link,
    role: Role,
    reporter: Reporter,
    topic: Template,
    encode: fn(&Message) -> Bytes,
    own_filters: Vec<Filter>,
}

impl Producer {
    async fn run(self, mut queue: Queue) {
        let mut backoff = Backoff::new();
        let mut batch = None;
        loop {
            let fault = match unless_dropped(&mut queue, &mut batch, self.connect()).await {
                None => return,
                Some(Err(fault)) => fault,
                Some(Ok((mut wire, terms))) => {
                    self.reporter.set(State::Connected, 0);
                    match self.produce(&mut wire, &terms, &mut queue, &mut batch).await {
                        Ok(()) => return wire.close().await,
                        Err(fault) => fault,
                    }
                }
            };
            let state = State::from(fault);
            let detail = format!("{}: {state}", self.reporter.broker);
            self.reporter.set(state, 0);
            if let Some(batch) = batch.take() {
                batch.finish(Some(Failure::new(Reason::Unreachable, detail)));
            }
            // A batch ends the pause, since the runner spaces its own retries.
            tokio::select! {
                () = sleep_until(backoff.next()) => {}
                next = queue.recv() => match next {
                    Some(next) => batch = Some(next),
                    None => return,
                },
            }
        }
    }

    async fn connect(&self) -> Result<(Wire, Terms), Fault> {
        let mut wire = Wire::dial(&self.link, 0).await?;
        let terms = wire.log_in(&self.link, &self.role).await?;
        if !terms.takes_qos_1 {
            return Err(Fault::Refused("QoS 1, without which nothing is confirmed".into()));
        }
        Ok((wire, terms))
    }

    /// Ends well when the publisher is dropped.
    async fn produce(
        &self,
        wire: &mut Wire,
        terms: &Terms,
        queue: &mut Queue,
        batch: &mut Option<Batch>,
    ) -> Result<(), Fault> {
        let mut flight = Flight::default();
        loop {
            while let Some(packet) = wire.incoming.next()? {
                match packet {
                    Packet::PubAck(pkid, code) => {
                        if let (Some(at), Some(batch)) = (flight.land(pkid), &mut *batch) {
                            batch.answers[at] = Some(self.answer(code)?);
                        }
                    }
                    Packet::PingResp => {}
                    _ => return Err(not_mqtt()),
                }
            }
            // To fill each place as it frees would make a write of every message.
            let refill = flight.awaited.len() <= usize::from(terms.window / 2);
            while let Some(Batch { unsent, answers, .. }) = batch
                && refill
                && flight.awaited.len() < terms.window.into()
                && wire.has_room()
                && let Some(Delivery { message, .. }) = unsent.next()
            {
                let failure = self.publish(&message, flight.next_pkid(), wire, terms).err();
                if failure.is_none() {
                    flight.launch(answers.len());
                }
                answers.push(failure.map(Sent::Failed));
            }
            if let Some(done) = batch.take_if(|b| b.unsent.len() == 0 && flight.awaited.is_empty())
            {
                done.finish(None);
            }
            match unless_dropped_or_fed(queue, batch, wire.exchange(true)).await {
                Wake::Dropped => return Ok(()),
                Wake::Fed => {}
                Wake::Done(event) => {
                    if event? == Event::Beat && !wire.is_blocked() {
                        flight.beat()?;
                    }
                }
            }
        }
    }

    fn publish(
        &self,
        message: &Message,
        pkid: u16,
        wire: &mut Wire,
        terms: &Terms,
    ) -> Result<(), Failure> {
        let topic =
            self.topic_for(message).map_err(|why| Failure::new(Reason::BadTemplate, why))?;
        wire.outgoing.publish(pkid, topic, (self.encode)(message), terms.max_packet).map_err(
            |why| {
                let broker = &self.reporter.broker;
                Failure::new(
                    Reason::Rejected,
                    format!("the message is too large for {broker}: {why}"),
                )
            },
        )
    }

    fn topic_for(&self, message: &Message) -> Result<String, String> {
        let topic = self.topic.render(message, Place::Topic)?;
        check_depth(&topic).map_err(|why| format!("template `{}`: {why}", self.topic.source()))?;
        match self.own_filters.iter().find(|filter| filter.matches(&topic)) {
            None => Ok(topic.into_owned()),
            Some(filter) => Err(format!(
                "the topic `{topic}` matches the pipeline's own input `{filter}`, and would loop"
            )),
        }
    }

    /// A refusal that may pass ends the connection, so that nothing more overtakes its message.
    fn answer(&self, code: Code) -> Result<Sent, Fault> {
        if !code.is_refusal() {
            Ok(Sent::Confirmed)
        } else if code.is_transient() {
            Err(Fault::Unreachable(format!("it cannot take a message now: {code}")))
        } else {
            let detail = format!("{} refused the message: {code}", self.reporter.broker);
            Ok(Sent::Failed(Failure::new(Reason::Rejected, detail)))
        }
    }
}

/// The publishes that await their PUBACK.
#[derive(Default)]
struct Flight {
    /// Packet ids in the order sent, each with its place in the batch until it is answered.
    /// Only the front is removed, so the window also keeps an awaited id from being used again.
    awaited: VecDeque<(u16, Option<usize>)>,
    last_pkid: u16,
    /// Since the last PUBACK.
    beats: u8,
}

impl Flight {
    fn next_pkid(&self) -> u16 {
        self.last_pkid % u16::MAX + 1
    }

    fn launch(&mut self, at: usize) {
        self.last_pkid = self.next_pkid();
        self.awaited.push_back((self.last_pkid, Some(at)));
    }

    fn land(&mut self, pkid: u16) -> Option<usize> {
        let at = self.awaited.iter_mut().find(|(awaited, _)| *awaited == pkid)?.1.take()?;
        while self.awaited.pop_front_if(|(_, at)| at.is_none()).is_some() {}
        self.beats = 0;
        Some(at)
    }

    /// Catches a broker that answers pings and not messages.
    fn beat(&mut self) -> Result<(), Fault> {
        self.beats += u8::from(!self.awaited.is_empty());
        if self.beats > BEATS_OF_PATIENCE {
            return Err(Fault::Unreachable("it confirmed no message within `keep-alive`".into()));
        }
        Ok(())
    }
}

enum Wake<T> {
    Done(T),
    /// A batch has arrived.
    Fed,
    Dropped,
}

async fn unless_dropped_or_fed<T>(
    queue: &mut Queue,
    batch: &mut Option<Batch>,
    work: impl Future<Output = T>,
) -> Wake<T> {
    tokio::select! {
        biased;
        next = queue.recv() => match next {
            None => Wake::Dropped,
            Some(next) => {
                // One that comes out of turn is dropped, which answers for none of it.
                batch.get_or_insert(next);
                Wake::Fed
            }
        },
        done = work => Wake::Done(done),
    }
}

async fn unless_dropped<T>(
    queue: &mut Queue,
    batch: &mut Option<Batch>,
    work: impl Future<Output = T>,
) -> Option<T> {
    let mut work = std::pin::pin!(work);
    loop {
        match unless_dropped_or_fed(queue, batch, &mut work).await {
            Wake::Done(done) => return Some(done),
            Wake::Fed => {}
            Wake::Dropped => return None,
        }
    }
}
