//! A `POST` whose answer is its results as they appear, and then its outcome.

use std::sync::Arc;

use http::header::ACCEPT;
use http::{StatusCode, Version};
use tokio::io::{AsyncWrite, AsyncWriteExt, copy, sink, split};
use tokio::time::{MissedTickBehavior, interval};

use super::events::Event;
use super::messages::essence;
use super::reply::Answer;
use super::request::listed;
use super::session::Events;
use super::talk::{BURST, Entrance, Talk};
use super::wire::{Io, Meter, Wire, part};
use super::{Posted, Reply, Request, Response, oversize};
use crate::pipeline::{Failure, Item};

/// A comment goes out after this many beats, so that a proxy sees a quiet stream as alive.
const BEATS_TO_COMMENT: u32 = 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Framing {
    ServerSent,
    Lines,
}

impl Framing {
    fn content_type(self) -> &'static str {
        match self {
            Self::ServerSent => "text/event-stream",
            Self::Lines => "application/x-ndjson",
        }
    }

    fn write(self, event: &Event) -> String {
        match self {
            Self::ServerSent => format!("event: {}\ndata: {}\n\n", event.name(), event.json()),
            Self::Lines => event.json() + "\n",
        }
    }
}

impl Request {
    pub fn wants_stream(&self) -> Option<Framing> {
        let refused = |item: &str| {
            let weight = item.split(';').find_map(|it| it.trim().strip_prefix("q="));
            weight.is_some_and(|weight| weight.parse() == Ok(0.0))
        };
        listed(&self.head.headers, ACCEPT).filter(|item| !refused(item)).find_map(|item| {
            let named = |framing: &Framing| framing.content_type() == essence(item);
            [Framing::ServerSent, Framing::Lines].into_iter().find(named)
        })
    }

    pub async fn stream(
        &mut self,
        entrance: impl Entrance,
        largest: usize,
        framing: Framing,
    ) -> Result<Response, Reply> {
        let messages = match self.messages(largest).await? {
            Posted::One(message) => vec![message],
            Posted::Lines(messages) => messages,
            Posted::Oversize(message, limit) => {
                let outcome = entrance.turn_away(message, oversize("body", limit));
                return Err(outcome.as_ref().map_or_else(Reply::stopping, self.teller()));
            }
        };
        let (talk, events) = Talk::open(self, entrance)?;
        let items = (1..).zip(messages).map(|(number, it)| talk.session.item(number, it, None));
        let (items, chunked) = (items.collect(), self.head.version > Version::HTTP_10);
        let stream = Stream { talk, framing, chunked };
        let run = move |io, _| Box::pin(stream.run(io, items, events)) as _;
        Ok(Response(Answer::Takeover(Box::new(run))))
    }
}

struct Stream {
    talk: Talk,
    framing: Framing,
    chunked: bool,
}

impl Stream {
    async fn run(self, io: Box<dyn Io>, items: Vec<Item>, events: Events) {
        let (mut input, output) = split(io);
        // What follows the request is thrown away, so only the writes are metered.
        let meter: Arc<dyn Meter> = self.talk.traffic.clone();
        let mut output = Wire { io: Box::new(tokio::io::join(tokio::io::empty(), output)), meter };
        let (open, mut nowhere) = (items.len(), sink());
        let enter = async {
            self.talk.entrance.room().await;
            self.talk.entrance.push(items);
            copy(&mut input, &mut nowhere).await
        };
        let told = tokio::select! {
            _ = enter => None,
            told = self.tell(&mut output, events, open) => told,
        };
        let (patience, last_words) =
            (self.talk.patience, if self.chunked { "0\r\n\r\n" } else { "" });
        drop(self);
        if told.is_some() {
            part(&mut tokio::io::join(input, output), last_words.as_bytes(), patience).await;
        }
    }

    /// `None` if the caller has gone, or is cut off.
    async fn tell(&self, output: &mut Wire, mut events: Events, mut open: usize) -> Option<()> {
        let coding = if self.chunked { "transfer-encoding: chunked\r\n" } else { "" };
        let head = format!(
            "HTTP/1.1 200 OK\r\ncontent-type: {}\r\ncache-control: no-store\r\n\
            x-accel-buffering: no\r\nconnection: close\r\n{coding}\r\n",
            self.framing.content_type()
        );
        self.write(output, &head).await?;
        let (mut beat, mut beats) = (interval(self.talk.beat()), 0_u32);
        beat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut burst = Vec::new();
        while open > 0 {
            let mut text = String::new();
            tokio::select! {
                biased;
                () = self.talk.session.line.cancel.cancelled() => return None,
                _ = events.recv_many(&mut burst, BURST) => {}
                () = self.talk.traffic.visit.house.control.halted() => {
                    burst.push((Event::Error(Reply::stopping()), None));
                }
                _ = beat.tick() => {
                    burst.extend(self.talk.paused().map(|why| (Event::Error(paused(&why)), None)));
                    beats = (beats + 1) % BEATS_TO_COMMENT;
                    if beats == 0 && self.framing == Framing::ServerSent {
                        text += ":\n\n";
                    }
                }
            }
            self.talk.keep_seat();
            for (event, _) in &burst {
                if open > 0 {
                    text += &self.framing.write(event);
                }
                match event {
                    Event::Outcome(..) => open = open.saturating_sub(1),
                    Event::Error(_) => open = 0,
                    Event::Result(..) | Event::Failure(_) => {}
                }
            }
            if self.chunked && !text.is_empty() {
                text = format!("{:x}\r\n{text}\r\n", text.len());
            }
            self.write(output, &text).await?;
            burst.clear();
        }
        Some(())
    }

    async fn write(&self, output: &mut (impl AsyncWrite + Unpin), text: &str) -> Option<()> {
        let written = async {
            output.write_all(text.as_bytes()).await?;
            output.flush().await
        };
        self.talk.write(written).await?.ok()
    }
}

fn paused(failure: &Failure) -> Reply {
    Reply::refusal(StatusCode::SERVICE_UNAVAILABLE, failure.reason().as_str(), failure.detail())
}
