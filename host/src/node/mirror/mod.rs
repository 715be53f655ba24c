//! Stands between the object stores and the loading of stages. For each stored stage it offers
//! the published version, and the last one that the node accepted if that is refused or away.

mod copies;
mod follower;
mod standing;

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use crate::config::{Plan, Stored};
use crate::connectors::nats::{Link, Store};
use crate::pipeline::Control;
use crate::settings::Sha256Hex;
use crate::wasm::StageFile;
use copies::Copies;
use follower::{Follower, Need};
pub(super) use standing::Standing;

pub(super) struct Mirror {
    control: Arc<Control>,
    /// Only a node has its own. Other commands read those of the plan's node.
    copies: Option<Copies>,
    /// Those of the running plan, and those that a refused one waits for.
    followed: Vec<Followed>,
    started: bool,
}

struct Followed {
    stored: Stored,
    follower: Follower,
    /// The running plan has it.
    running: bool,
    accepted: Option<StageFile>,
    /// Which version is in the data folder.
    saved: Option<Sha256Hex>,
    /// The published version that the running plan was last tried with.
    judged: Option<Sha256Hex>,
    /// Why that one does not run.
    refusal: Option<String>,
    /// The published version that `take_news` last saw.
    noticed: Option<Sha256Hex>,
    offer: Option<Offer>,
    told: Option<Standing>,
}

/// What one attempt at a plan gets. It stands still while the store moves on.
struct Offer {
    published: Result<StageFile, String>,
    /// Why a stage would not load from it.
    fault: Option<String>,
    /// The accepted version is offered in its place.
    withdrawn: bool,
}

impl Mirror {
    pub fn new(control: Arc<Control>) -> Self {
        Self { control, copies: None, followed: Vec::new(), started: false }
    }

    /// Makes it that of a node.
    pub fn keep_in(&mut self, data: &Path) {
        self.copies = Some(Copies::of(data));
    }

    pub fn is_idle(&self) -> bool {
        self.followed.is_empty()
    }

    /// The next attempt will wait for what the stores have now.
    pub fn ask_again(&mut self) {
        self.followed.iter_mut().for_each(|it| it.follower.ask());
    }

    /// Stops following what only an earlier, refused plan has named.
    pub fn narrow_to(&mut self, plan: &Plan) {
        let wanted = stores(plan);
        self.followed.retain(|it| it.running || wanted.iter().any(|(_, store)| it.is(store)));
    }

    /// Forgets the offers, so that a version that was refused is tried again.
    pub fn begin_attempt(&mut self) {
        self.followed.iter_mut().for_each(|it| it.offer = None);
    }

    /// Makes an offer for each stored stage of `plan` that has none. It may wait for a store.
    pub fn cover(&mut self, plan: &Plan) {
        let (wanted, start, copies) = (stores(plan), Instant::now(), Copies::of(&plan.data()));
        for (stored, store) in &wanted {
            match self.followed.iter_mut().find(|it| it.is(store)) {
                None => self.followed.push(Followed::new(stored, store, copies.read(stored))),
                // The same object may have run meanwhile, under its broker's old settings.
                Some(waiting) if !waiting.running && waiting.offer.is_none() => {
                    waiting.accepted = copies.read(stored);
                    waiting.saved = waiting.accepted_hash();
                }
                Some(_) => {}
            }
        }
        let is_node = self.copies.is_some();
        for it in &mut self.followed {
            if !wanted.iter().any(|(_, store)| it.is(store)) {
                it.offer = None;
            } else if it.offer.is_none() {
                let need = match &it.accepted {
                    Some(_) if is_node => Need::Nothing,
                    None if is_node && !self.started => Need::File,
                    _ => Need::Answer,
                };
                it.follower.wait(need, start, &self.control);
                it.make_offer(is_node);
            }
        }
    }

    /// The error reads on from the object's name.
    pub fn file(&self, stored: &Stored) -> Result<StageFile, String> {
        let offered = self.followed.iter().filter(|it| it.stored == *stored);
        offered.filter_map(Followed::offered).next().ok_or("it has not been fetched")?
    }

    /// Notes that a stage would not load from what was offered, and gives all there is to say.
    pub fn blame(&mut self, stored: &Stored, why: String) -> String {
        let mut offered = self.followed.iter_mut().filter(|it| it.stored == *stored);
        let Some((offer, has_copy)) =
            offered.find_map(|it| Some((it.offer.as_mut()?, it.accepted.is_some())))
        else {
            return why;
        };
        let copy = "that is the last version that this node had";
        match (&offer.published, &offer.fault) {
            (Ok(_), Some(first)) if offer.withdrawn => {
                format!("{why} ({copy}; the published one will not load either: {first})")
            }
            (Err(absence), _) if has_copy => format!("{why} ({copy}, as {absence})"),
            _ => {
                offer.fault.get_or_insert_with(|| why.clone());
                why
            }
        }
    }

    /// Withdraws each new version that is to blame and has one to stand in for it. If none is,
    /// all are for `otherwise`. Answers whether another attempt would differ.
    pub fn fall_back(&mut self, otherwise: Option<String>) -> bool {
        let mut new: Vec<_> = self.followed.iter_mut().filter_map(Followed::new_offer).collect();
        if new.iter().all(|offer| offer.fault.is_none()) {
            new.iter_mut().for_each(|offer| offer.fault.clone_from(&otherwise));
        }
        new.iter_mut().for_each(|offer| offer.withdrawn = offer.fault.is_some());
        new.iter().any(|offer| offer.withdrawn)
    }

    /// What was offered is about to run.
    pub fn accept(&mut self) {
        let Some(copies) = &self.copies else { return };
        self.followed.retain(|it| it.offer.is_some() || !it.running);
        self.followed.iter_mut().for_each(|it| it.accept(copies));
        // Not on a reload, as a stage that one takes out may be back with the next.
        if !std::mem::replace(&mut self.started, true) {
            copies.keep_only(self.followed.iter().map(|it| &it.stored));
        }
    }

    /// Whether a store has come to hold another version, since this was last asked.
    pub fn take_news(&mut self) -> bool {
        let mut news = false;
        for it in &mut self.followed {
            let published = it.follower.seen().file.map(|file| file.sha256);
            news |=
                std::mem::replace(&mut it.noticed, published) != published && published.is_some();
        }
        news
    }

    /// Also logs what has changed.
    pub fn report(&mut self) -> Vec<Standing> {
        let report = |it: &mut Followed| {
            let standing = Standing::of(it);
            standing.tell(it.told.as_ref());
            it.told.insert(standing).clone()
        };
        self.followed.iter_mut().filter(|it| it.running).map(report).collect()
    }
}

impl Followed {
    fn new(stored: &Stored, store: &Store, copy: Option<StageFile>) -> Self {
        Self {
            stored: stored.clone(),
            follower: Follower::start(store.clone(), copy.clone()),
            running: false,
            saved: copy.as_ref().map(|file| file.sha256),
            accepted: copy,
            judged: None,
            refusal: None,
            noticed: None,
            offer: None,
            told: None,
        }
    }

    fn is(&self, store: &Store) -> bool {
        self.follower.store == *store
    }

    fn accepted_hash(&self) -> Option<Sha256Hex> {
        self.accepted.as_ref().map(|file| file.sha256)
    }

    /// A node tells of its copy in `report`.
    fn make_offer(&mut self, is_node: bool) {
        let seen = self.follower.seen();
        let silent = || format!("{} has not answered yet", self.follower.store.link);
        let published =
            seen.file.ok_or_else(|| seen.absence.map_or_else(silent, |it| it.to_string()));
        if let (Err(why), Some(copy), false) = (&published, self.accepted_hash(), is_node) {
            let object = &self.stored.object;
            tracing::warn!("{object}: using the last version that the node had, {copy}: {why}");
        }
        self.offer = Some(Offer { published, fault: None, withdrawn: false });
    }

    fn offered(&self) -> Option<Result<StageFile, String>> {
        let offer = self.offer.as_ref()?;
        Some(match (&offer.published, &self.accepted) {
            (Ok(_), Some(copy)) if offer.withdrawn => Ok(copy.clone()),
            (Ok(file), _) | (Err(_), Some(file)) => Ok(file.clone()),
            (Err(why), None) => Err(format!("the node has no copy of it, and {why}")),
        })
    }

    /// The offer, if it is of a version that would replace another.
    fn new_offer(&mut self) -> Option<&mut Offer> {
        let accepted = self.accepted_hash()?;
        let is_new = |file: &StageFile| file.sha256 != accepted;
        self.offer.as_mut().filter(|it| !it.withdrawn && it.published.as_ref().is_ok_and(is_new))
    }

    fn accept(&mut self, copies: &Copies) {
        let (Some(Ok(file)), Some(offer)) = (self.offered(), self.offer.take()) else { return };
        if self.saved != Some(file.sha256) {
            match copies.write(&self.stored, &file) {
                Ok(()) => self.saved = Some(file.sha256),
                Err(why) => tracing::warn!(
                    "cannot keep a copy of {}, so a restart will need its store: {why}",
                    self.stored.object
                ),
            }
        }
        self.judged = offer.published.ok().map(|file| file.sha256);
        self.noticed = self.judged;
        self.refusal = offer.fault.filter(|_| offer.withdrawn);
        (self.running, self.accepted) = (true, Some(file));
    }
}

fn stores(plan: &Plan) -> Vec<(Stored, Store)> {
    let with_store = |stored: Stored| {
        let link = Link::of(&stored.broker, plan.nats.get(&stored.broker)?);
        let store = Store { link, object: stored.object.clone() };
        Some((stored, store))
    };
    plan.stored().into_iter().filter_map(with_store).collect()
}
