//! Goes back to the version before, when a new one fails messages which that one passes.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::Order;
use super::history::{Facts, History, Refusal, Release};
use super::shadow::Metered;
use crate::config::Location;
use crate::ledger::Ledger;
use crate::message::{Message, format_timestamp};
use crate::node::programs::Programs;
use crate::pipeline::{Context, Failure, OnError, Seat, Stage, Storage, Verdict, clip};
use crate::settings::Sha256Hex;
use crate::stages::Rollback;
use crate::wasm::{Limits, Program, StageFile, WasmStage};

/// The failed messages that are held in memory, to go on after a rollback.
const MAX_HELD: usize = 64 << 20;
const MAX_ERROR: usize = 256;

/// Where one entry of one plan stands.
pub(super) struct Standing {
    place: String,
    facts: Facts,
    /// Why the previous version cannot serve.
    obstacle: Option<String>,
    /// The newest version, until its plan is accepted.
    file: Mutex<Option<StageFile>>,
    history: Arc<History>,
    ledger: Weak<Ledger>,
}

pub(super) struct Guarded {
    stage: WasmStage,
    /// Gone once it has taken over.
    fallback: Option<Fallback>,
    rule: Rollback,
    keeps_failures: bool,
    standing: Arc<Standing>,
}

/// The previous version, compiled.
struct Fallback {
    program: Program,
    config: String,
    limits: Limits,
    tick: Option<Duration>,
    trial_seat: Seat,
    /// It never serves, as its memory may hold what trials did.
    on_trial: Option<WasmStage>,
}

/// The newest version's recent failures, oldest first.
pub(super) type Suspects = VecDeque<Suspect>;

pub(super) struct Suspect {
    at: Instant,
    /// Let go after its trial, if there is no room for it.
    message: Option<Message>,
    /// The previous version has passed it.
    proven: bool,
    /// It is to be retried, or it went back to its caller, who may send it again.
    refused: bool,
}

/// Starts the version that is to serve. The error reads on from the name of the file.
pub(super) fn start(
    history: &Arc<History>,
    rule: Rollback,
    programs: &mut Programs,
    order: &Order<'_>,
    at: &Location,
) -> Result<(Guarded, Arc<Standing>), String> {
    let Order { settings, env, seat, ledger, .. } = order;
    let (file, place) = (programs.file(at)?, order.place());
    let newest = Release { sha256: file.sha256, config: settings.config_json() };
    let facts = || Ok::<_, String>(Facts::after(history.facts(ledger, &place)?, newest.clone()));
    // A file that breaks its pin is an error, refused or not.
    let refused =
        facts()?.refusal().is_some() && settings.sha256.is_none_or(|pin| pin == file.sha256);
    let stage = (!refused).then(|| order.start(programs, at)).transpose()?;
    // Asked again, since the running version may have been rolled back during the compile.
    let facts = facts()?;
    let mut load = |Release { sha256, config }| {
        Ok::<_, String>(Fallback {
            program: programs.load_bytes(&history.file(sha256)?)?,
            config,
            limits: settings.limits.clone(),
            tick: settings.tick,
            trial_seat: order.seat_of("trial"),
            on_trial: None,
        })
    };
    let (stage, fallback) = match stage {
        Some(stage) => (stage, facts.previous.clone().map(load)),
        None => {
            let stage = load(facts.serving()).and_then(|previous| {
                let started = env.aside(seat, Some(ledger.reader()), |cx| previous.start(cx));
                started.map_err(|failure| failure.to_string())
            });
            let advice = "replace this file, or remove `rollback` to run it";
            let stuck = |why| {
                format!(
                    "it was rolled back, and the version before will not load ({why}); {advice}"
                )
            };
            (stage.map_err(stuck)?, None)
        }
    };
    let standing = Arc::new(Standing {
        place,
        facts,
        obstacle: fallback.as_ref().and_then(|loaded| loaded.as_ref().err().cloned()),
        file: Mutex::new((!refused).then_some(file)),
        history: history.clone(),
        ledger: Arc::downgrade(ledger),
    });
    let guarded = Guarded {
        stage,
        fallback: fallback.and_then(Result::ok),
        rule,
        keeps_failures: order.policy.last_resort() == OnError::DeadLetter,
        standing: standing.clone(),
    };
    Ok((guarded, standing))
}

impl Stage for Guarded {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        if let Err(failure) = self.heed_refusal(cx) {
            return failure.into();
        }
        let verdict = self.stage.process(cx);
        match cx.decide(verdict) {
            Verdict::Fail(failure) if self.roll_back(&failure, cx) => self.stage.process(cx),
            verdict => verdict,
        }
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        self.heed_refusal(cx)?;
        self.stage.tick(cx, closing)
    }

    fn interval(&self) -> Option<Duration> {
        self.stage.interval()
    }
}

impl Metered for Guarded {
    fn take_fuel(&mut self) -> u64 {
        self.stage.take_fuel()
    }
}

impl Guarded {
    /// The plan before this one may have rolled back while this one was being built.
    fn heed_refusal(&mut self, cx: &mut Context<'_>) -> Result<(), Failure> {
        if self.standing.facts.refusal().is_some() { self.take_over(cx) } else { Ok(()) }
    }

    fn take_over(&mut self, cx: &mut Context<'_>) -> Result<(), Failure> {
        if let Some(fallback) = &self.fallback {
            self.stage = fallback.start(cx)?;
            self.fallback = None;
        }
        Ok(())
    }

    /// Weighs the failure of the message in hand. True if the previous version has taken over.
    #[cold]
    fn roll_back(&mut self, failure: &Failure, cx: &mut Context<'_>) -> bool {
        let Some(fallback) = self.fallback.as_mut().filter(|_| !cx.is_cut_short()) else {
            return false;
        };
        cx.undo();
        let (standing, enough) = (self.standing.clone(), self.rule.failures.0 as usize);
        let mut suspects = standing.facts.record.suspects.lock();
        suspects.retain(|suspect| suspect.at.elapsed() < self.rule.within.0);
        let mut in_hand = Suspect {
            at: Instant::now(),
            message: Some(Message::clone(cx)),
            proven: false,
            refused: (cx.is_refusable() && !self.keeps_failures) || cx.would_be_retried(failure),
        };
        let has_room = held(&suspects) + cx.weight() <= MAX_HELD;
        if suspects.len() + 1 >= enough || !has_room {
            cx.before_waiting();
            // What both versions fail is no evidence.
            if !fallback.passes(&mut in_hand, cx) {
                return false;
            }
            suspects.retain_mut(|suspect| fallback.passes(suspect, cx));
        }
        if suspects.len() + 1 < enough {
            in_hand.message.take_if(|_| !has_room);
            suspects.push_back(in_hand);
            return false;
        }
        if self.take_over(cx).is_err() {
            suspects.clear();
            return false;
        }
        standing.refuse(suspects.len() + 1, failure, cx);
        let earlier = suspects.drain(..).filter(|suspect| !suspect.refused);
        earlier.filter_map(|suspect| suspect.message).for_each(|message| cx.revive(message));
        true
    }
}

fn held(suspects: &Suspects) -> usize {
    suspects.iter().flat_map(|suspect| &suspect.message).map(Message::weight).sum()
}

impl Fallback {
    fn start(&self, cx: &mut Context<'_>) -> Result<WasmStage, Failure> {
        self.start_under(self.limits.clone(), cx)
    }

    fn start_under(&self, limits: Limits, cx: &mut Context<'_>) -> Result<WasmStage, Failure> {
        WasmStage::start(&self.program, self.config.clone(), limits, self.tick, cx)
    }

    /// Each message is tried once.
    fn passes(&mut self, suspect: &mut Suspect, cx: &mut Context<'_>) -> bool {
        if let Some(message) = suspect.message.clone().filter(|_| !suspect.proven) {
            let trial = cx.rehearse(&self.trial_seat.clone(), message, |cx| {
                let kept = self.on_trial.take();
                match kept.map_or_else(|| self.start_under(self.limits.rehearsing(), cx), Ok) {
                    Ok(stage) => self.on_trial.insert(stage).process(cx),
                    Err(failure) => failure.into(),
                }
            });
            suspect.proven = trial.verdict.failure().is_none();
        }
        suspect.proven
    }
}

impl Standing {
    pub fn accept(&self) {
        let (Self { place, facts, .. }, Some(ledger)) = (self, self.ledger.upgrade()) else {
            return;
        };
        // The facts come first, or a rollback elsewhere might sweep the new copy away.
        self.history.update(&ledger, |all| drop(all.insert(place.clone(), facts.clone())));
        if let Some(Err(why)) = self.file.lock().take().map(|file| self.history.keep(&file)) {
            tracing::warn!("cannot keep a copy of stage `{place}` to roll back to: {why}");
        }
        if let Some(why) = &self.obstacle {
            tracing::warn!("stage `{place}` cannot be rolled back to the version before: {why}");
        }
    }

    fn refuse(&self, failures: usize, last: &Failure, cx: &Context<'_>) {
        let error = clip(&last.to_string(), MAX_ERROR).to_owned();
        let _ = self.facts.record.refusal.set(Refusal {
            time: format_timestamp(cx.env().clock.now()),
            failures,
            error: error.clone(),
            config: self.facts.newest.config.clone(),
        });
        if let Some(ledger) = self.ledger.upgrade() {
            self.history.update(&ledger, |_| {});
        }
        tracing::error!(
            pipeline = %cx.env().pipeline,
            stage = %cx.stage_name(),
            refused = %self.facts.newest.sha256,
            running = %self.running(),
            error,
            "rolled back: the new version failed {failures} messages that the one before passes, \
             and is not tried again until its file changes"
        );
    }

    pub fn running(&self) -> Sha256Hex {
        self.facts.serving().sha256
    }

    pub fn status(&self) -> Value {
        let Facts { newest, previous, .. } = &self.facts;
        let previous = previous.as_ref().filter(|_| self.obstacle.is_none());
        let previous = previous.map(|previous| previous.sha256.to_string());
        match self.facts.refusal() {
            None => json!({ "rolled_back": false, "previous": previous, "error": self.obstacle }),
            Some(Refusal { time, failures, error, .. }) => json!({
                "rolled_back": true,
                "refused": newest.sha256.to_string(),
                "time": time,
                "failures": failures,
                "error": error,
            }),
        }
    }

    pub fn describe(&self) -> String {
        match (self.facts.refusal(), &self.obstacle, &self.facts.previous) {
            (Some(Refusal { time, failures, error, .. }), ..) => format!(
                "rolled back at {time}: {:.12} failed {failures} messages, the last with {error:?}",
                self.facts.newest.sha256.to_string()
            ),
            (_, Some(why), _) => format!("cannot roll back: {why}"),
            (.., Some(previous)) => format!("can roll back to {:.12}", previous.sha256.to_string()),
            _ => "no earlier version to roll back to".into(),
        }
    }
}
