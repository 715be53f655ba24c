//! A destination: publishes on a connection of their own, which keeps no session.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::sleep_until;

use super::decode::{Packet, not_mqtt};
use super::encode::WINDOW;
use super::filter::check_depth;
use super::flight::Flight;
use super::link::Role;
use super::reason::Code;
use super::state::{Backoff, Fault, Reporter};
use super::wire::{Event, Terms, Wire};
use super::{Filter, Link, State, StateHandle, vigil};
use crate::message::{Message, Place, Template};
use crate::pipeline::{Delivery, Failure, Probe, Reason, Reply, Sent, Sink, TraceParent};

const PATIENCE: Duration = Duration::from_secs(1);
/// For a broker that names no limit. Mosquitto's default is this many, and in 3.1.1 it has no
/// way to say so, or to refuse one more.
const QOS_2_WINDOW: u16 = 20;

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
        manner: Manner,
        encode: fn(&Message) -> Bytes,
        own_filters: Vec<Filter>,
    ) -> Self {
        let (batches, queue) = mpsc::unbounded_channel();
        let role = Role::Output(destination_name.into());
        let reporter = Reporter::new(&link, &role);
        let (state, runtime) = (reporter.handle(), link.runtime.clone());
        let producer = Producer { link, role, reporter, topic, manner, encode, own_filters };
        runtime.spawn(producer.run(queue));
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
    /// One for each message that has left `unsent`; none until it is confirmed.
    answers: Vec<Option<Sent>>,
    reply: Reply,
}

impl Batch {
    fn confirm_the_rest(self) {
        let answers = self.answers.into_iter().map(|answer| answer.unwrap_or(Sent::Confirmed));
        self.reply.send(answers.collect());
    }

    /// Fails the first message that has no answer, and all behind it.
    fn fail_the_rest(self, failure: Failure) {
        let count = self.answers.len() + self.unsent.len();
        let mut answers: Vec<_> = self.answers.into_iter().map_while(|answer| answer).collect();
        answers.resize(count, Sent::Failed(failure));
        self.reply.send(answers);
    }
}

type Queue = mpsc::UnboundedReceiver<Batch>;

struct Producer {
    link: Link,
    role: Role,
    reporter: Reporter,
    topic: Template,
    manner: Manner,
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
                batch.fail_the_rest(Failure::new(Reason::Unreachable, detail));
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
        // To send with less than was asked for would break a promise without a word.
        let (qos, most) = (self.manner.qos, terms.max_qos);
        if qos > most {
            return Err(Fault::Refused(format!("QoS {qos}: its maximum is `qos = {most}`")));
        }
        if self.manner.retain && !terms.takes_retained {
            return Err(Fault::Refused("`retain`: retain not supported".into()));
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
        let qos = self.manner.qos;
        let window = terms.window.unwrap_or(if qos == 2 { QOS_2_WINDOW } else { WINDOW });
        loop {
            while let Some(packet) = wire.incoming.next()? {
                match (qos, packet) {
                    (2, Packet::PubRec(pkid, code)) if !code.is_refusal() => {
                        if flight.release(pkid) {
                            wire.outgoing.release(pkid)?;
                        }
                    }
                    (1, Packet::PubAck(pkid, code))
                    | (2, Packet::PubRec(pkid, code) | Packet::PubComp(pkid, code)) => {
                        if let (Some(at), Some(batch)) = (flight.land(pkid), &mut *batch) {
                            batch.answers[at] = Some(self.answer(code)?);
                        }
                    }
                    (_, Packet::PingResp) => {}
                    _ => return Err(not_mqtt()),
                }
            }
            // To fill each place as it frees would make a write of every message.
            let refill = flight.len() <= usize::from(window / 2);
            while let Some(Batch { unsent, answers, .. }) = batch
                && refill
                && flight.len() < window.into()
                && wire.has_room()
                && let Some(Delivery { message, .. }) = unsent.next()
            {
                let failure = self.publish(&message, flight.next_pkid(), wire, terms).err();
                if failure.is_none() && qos > 0 {
                    flight.launch(answers.len());
                }
                answers.push(failure.map(Sent::Failed));
                vigil::note_publish();
            }
            // No answer comes at QoS 0, so to have left is all that can be known of a message.
            let landed = if qos == 0 { wire.is_flushed() } else { flight.is_empty() };
            if let Some(done) = batch.take_if(|batch| landed && batch.unsent.len() == 0) {
                done.confirm_the_rest();
            }
            if qos == 1 {
                let refills = batch.as_ref().is_some_and(|batch| batch.unsent.len() > 0);
                wire.wake_for(flight.bytes_to_answer(if refills {
                    usize::from(window / 2)
                } else {
                    0
                }));
            }
            let wake = match qos == 0 && batch.is_some() {
                true => unless_dropped_or_fed(queue, batch, wire.flush()).await,
                false => unless_dropped_or_fed(queue, batch, wire.exchange(true)).await,
            };
            match wake {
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
        let (payload, trace) = ((self.encode)(message), TraceParent::headers(message));
        wire.outgoing.publish(pkid, self.manner, topic, payload, trace, terms.max_packet).map_err(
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
