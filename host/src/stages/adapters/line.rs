//! One adapter at work: it makes the attempts of a call, and judges their answers.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Adapter;
use super::breaker::Breaker;
use crate::connectors::http::{Endpoint, Mishap, Miss};
use crate::message::Message;
use crate::pipeline::invocation::{AdapterCall, CallStatus, Invocation, Wait};
use crate::pipeline::{Env, Retry, TraceParent};
use crate::stages::shape::{Done, Scope, as_json, object};

pub(super) struct Line {
    pub adapter: Adapter,
    endpoint: Arc<Endpoint>,
    slots: Arc<Semaphore>,
    breaker: Option<Arc<Breaker>>,
}

/// What a wait gives.
pub(super) enum News {
    Answer(Result<u16, Miss>),
    /// The backoff is over, and this slot is the call's.
    Turn(OwnedSemaphorePermit),
}

/// What the requests of an invocation are made from.
pub(super) struct Matter<'m> {
    pub record: &'m Invocation,
    pub result: &'m [u8],
    pub env: &'m Env,
    /// It is read for its trace alone.
    pub message: &'m Message,
}

impl Line {
    pub fn new(adapter: &Adapter, pipeline: &str) -> Self {
        let label = format!("adapter `{}` of `{pipeline}`", adapter.name);
        // Callers read the details, and have no business with the address.
        let endpoint =
            Endpoint::new(adapter.webhook.clone(), "the server".into(), adapter.concurrency);
        Self {
            endpoint: endpoint.into(),
            slots: Semaphore::new(adapter.concurrency).into(),
            breaker: adapter.breaker.map(|settings| Breaker::new(settings, label)),
            adapter: adapter.clone(),
        }
    }

    /// Ends the call, or gives what it waits for next.
    ///
    /// An attempt is noted only when nothing but the commit of that note stands before it. So a
    /// crash during a backoff, or in the queue for a slot, costs no attempt and leaves no doubt.
    pub fn advance(
        &self,
        call: &mut AdapterCall,
        slot: Option<OwnedSemaphorePermit>,
        matter: &Matter<'_>,
    ) -> Option<Wait> {
        let now = matter.env.clock.now();
        let progress = call.progress?;
        let retry = self.adapter.retry.filter(|_| progress.idempotent);
        if u64::from(call.attempts) >= retry.map_or(1, |retry| retry.attempts.0) {
            call.abandon(CallStatus::Failed);
            return None;
        }
        if let Some(retry) = retry.filter(|_| slot.is_none() && progress.due > now) {
            // The clock may have been set back.
            return Some(
                self.turn(Duration::from_nanos(progress.due - now).min(retry.max_backoff.0)),
            );
        }
        let attempt = self.attempt(call, slot, matter).map_err(|(status, why)| {
            call.abandon(status);
            call.detail = why;
        });
        attempt.ok()
    }

    /// Notes what came of the attempt in flight. There is no answer after a restart.
    pub fn hear(
        call: &mut AdapterCall,
        answer: Option<Result<u16, Miss>>,
        retry: Option<Retry>,
        now: u64,
    ) {
        let Some(progress) = call.progress.as_mut().filter(|it| it.in_flight) else { return };
        let miss = match answer {
            Some(Ok(status)) => {
                call.http_status = Some(status);
                return call.end(CallStatus::Succeeded);
            }
            Some(Err(miss)) => miss,
            None => {
                let detail = "the node stopped before it had noted an answer".into();
                Miss { mishap: Mishap::Unanswered, status: None, detail }
            }
        };
        (call.http_status, call.detail) = (miss.status, Some(miss.detail));
        let rest = match miss.mishap {
            Mishap::Rejected => {
                // A server may well reject the repeat of a request that it has carried out.
                progress.in_flight = false;
                return call.abandon(CallStatus::Failed);
            }
            Mishap::Deferred(rest) => rest,
            Mishap::Unsent | Mishap::Unanswered => Duration::ZERO,
        };
        progress.in_flight = false;
        progress.in_doubt |= miss.mishap == Mishap::Unanswered;
        let wait = retry.map(|retry| retry.wait(call.attempts).max(rest.min(retry.max_backoff.0)));
        progress.due = now.saturating_add(wait.unwrap_or_default().as_nanos() as u64);
    }

    fn attempt(
        &self,
        call: &mut AdapterCall,
        slot: Option<OwnedSemaphorePermit>,
        Matter { record, result, env, message }: &Matter<'_>,
    ) -> Result<Wait, (CallStatus, Option<String>)> {
        let failed = |why: String| (CallStatus::Failed, Some(why));
        let result = as_json(result);
        let scope = Scope::new(record, Done::Result, &result);
        let input = match &self.adapter.input {
            None => {
                Some(object([("parameters", &*as_json(&record.parameters)), ("result", &*result)]))
            }
            Some(shape) if shape.finds_nothing(&scope) => None,
            Some(shape) => shape
                .fill(&scope, env.max_message)
                .map_err(|why| failed(format!("the `input`: {why}")))?,
        };
        let input = input.ok_or_else(|| match call.attempts {
            0 => (CallStatus::Skipped, None),
            _ => failed("the config changed, and it has no input now".into()),
        })?;
        let (mut fields, key) = (Message::new(&record.action, scope.0), call.id.to_string());
        TraceParent::hand_on(message, &mut fields);
        let request = self.adapter.webhook.call(&fields, input, &key, &record.facts.correlation_id);
        let request = request.map_err(failed)?;
        let Some(slot) = slot.or_else(|| self.slots.clone().try_acquire_owned().ok()) else {
            return Ok(self.turn(Duration::ZERO));
        };
        let pass = self.breaker.as_ref().and_then(Breaker::admit);
        if let Some(breaker) = self.breaker.as_ref().filter(|_| pass.is_none()) {
            if breaker.enforces() {
                return Err((CallStatus::CircuitOpen, Some("its breaker is open".into())));
            }
            call.would_refuse = true;
        }
        (call.attempts, call.http_status, call.detail) = (call.attempts + 1, None, None);
        if let Some(progress) = &mut call.progress {
            progress.in_flight = true;
            progress.idempotent &= self.adapter.retry.is_some();
        }
        let endpoint = self.endpoint.clone();
        Ok(wait_for(async move {
            let answer = endpoint.send(request).await;
            // A system that rejects one request is in working order.
            let works = answer.as_ref().err().is_none_or(|miss| miss.mishap == Mishap::Rejected);
            pass.into_iter().for_each(|pass| pass.report(works));
            drop(slot);
            News::Answer(answer)
        }))
    }

    /// Waits this long, and then for a slot.
    fn turn(&self, delay: Duration) -> Wait {
        let slots = self.slots.clone();
        wait_for(async move {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            News::Turn(slots.acquire_owned().await.expect("the slots are never closed"))
        })
    }
}

fn wait_for(news: impl Future<Output = News> + Send + 'static) -> Wait {
    Wait::For(Box::pin(async { Box::new(news.await) as Box<dyn Any + Send> }))
}
