//! Opens and closes a pipeline's inputs.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Error;
use super::destinations::Wiring;
use super::door::largest_input;
use crate::config::{PipelinePlan, Plan};
use crate::connectors::mqtt::{self, BrokerSettings, Filter, Subscription};
use crate::connectors::{Feed, Framing, Messages, Source, read_lines};
use crate::ledger::Ledger;
use crate::pipeline::{Halt, Inbox, Running};

/// A session that brings nothing for this long has no backlog left.
const QUIET: Duration = Duration::from_millis(100);

/// The reader of stdin holds a part of a message, so no other can take over from it.
static STDIN_FRAMING: OnceLock<Framing> = OnceLock::new();

/// Refuses a plan whose input files cannot be read, before any input is touched. Those that
/// the `running` plan has opened may be gone by now.
pub(super) fn check_files(plan: &Plan, running: Option<&Plan>) -> Result<(), Error> {
    let open: Vec<_> =
        running.iter().flat_map(|plan| &plan.pipelines).flat_map(|p| &p.from).collect();
    for pipeline in &plan.pipelines {
        for source in pipeline.from.iter().filter(|source| !open.contains(source)) {
            if matches!(source, Source::Stdin(new) if STDIN_FRAMING.get().is_some_and(|it| it != new))
            {
                return Err(Error::Failed("a new `format` for stdin needs a restart".into()));
            }
            let Source::File(path, _) = source else { continue };
            let path = plan.folder.join(path);
            let readable = path.metadata().and_then(|found| match found.is_dir() {
                true => Err(io::ErrorKind::IsADirectory.into()),
                false if found.is_file() => File::open(&path).map(drop),
                false => Ok(()),
            });
            readable.map_err(|error| {
                Error::Failed(format!(
                    "pipeline `{}` cannot read {}: {error}",
                    pipeline.name,
                    path.display()
                ))
            })?;
        }
    }
    Ok(())
}

/// A pipeline's subscriptions, by broker.
pub(super) fn subscriptions(pipeline: &PipelinePlan) -> BTreeMap<&str, Vec<Subscription>> {
    let mut by_broker = BTreeMap::<_, Vec<_>>::new();
    for source in &pipeline.from {
        if let Source::Mqtt { broker: Some(broker), subscription } = source {
            by_broker.entry(broker.as_str()).or_default().push(subscription.clone());
        }
    }
    by_broker
}

impl Wiring<'_> {
    /// The largest input that the pipeline takes.
    fn limit(&self) -> usize {
        largest_input(self.pipeline.base, self.plan.node.max_message.bytes())
    }
}

/// A file, an interval or stdin, read on a thread of its own.
#[derive(Clone)]
pub(super) struct Reader {
    pub source: Source,
    pub feed: Arc<Feed>,
    /// Its bytes, if it is a plain file.
    pub size: Option<u64>,
    ended: Arc<AtomicBool>,
}

impl Reader {
    /// It reads once its feed is aimed, and calls `on_end` after its last line.
    pub fn start(
        wiring: &Wiring<'_>,
        source: &Source,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Self, Error> {
        let (path, framing): (Option<PathBuf>, _) = match source {
            Source::File(path, framing) => (Some(wiring.plan.folder.join(path)), *framing),
            Source::Stdin(framing) => (None, *STDIN_FRAMING.get_or_init(|| *framing)),
            _ => (None, Framing::default()),
        };
        let written: &Path = if let Source::File(path, _) = source { path } else { "-".as_ref() };
        let for_json = format!(r#"`from = {{ file = {written:?}, format = "json" }}`"#);
        let pipeline = &wiring.pipeline.name;
        if matches!(source, Source::Stdin(_)) && io::stdin().is_terminal() {
            tracing::info!(%pipeline, "type a message on each line; Ctrl-D ends the input");
        }
        let file = path.as_deref().unwrap_or("/dev/stdin".as_ref()).metadata().ok();
        let size = file
            .filter(|file| file.is_file() && !matches!(source, Source::Interval(_)))
            .map(|file| file.len());
        let reader =
            Self { source: source.clone(), feed: Arc::default(), size, ended: Arc::default() };
        let (Self { source, feed, ended, .. }, control, limit) =
            (reader.clone(), wiring.kit.control.clone(), wiring.limit());
        let thread =
            std::thread::Builder::new().name(format!("read {pipeline}")).spawn(move || {
                let pump = |input: Box<dyn Read>| {
                    read_lines(Messages::new(input, framing, limit, for_json), &feed, &control)
                };
                // Opened here, because opening a named pipe waits for its writer.
                let read = match (&source, &path) {
                    (Source::Interval(interval), _) => {
                        interval.run(&feed, &control);
                        Ok(())
                    }
                    (_, Some(path)) => File::open(path).and_then(|file| pump(Box::new(file))),
                    (_, None) => pump(Box::new(io::stdin())),
                };
                if let Err(error) = read {
                    let name = path.map_or("stdin".into(), |path| path.display().to_string());
                    // What stdin has brought so far cannot be read again.
                    control.drain_for(Halt::Fault(format!("cannot read {name}: {error}")));
                }
                ended.store(true, SeqCst);
                on_end();
            });
        thread.map(|_| reader).map_err(Error::failed)
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }
}

/// A pipeline's lasting session on one broker.
pub(super) struct Session {
    pub broker: String,
    pub input: mqtt::Input,
    /// A change to these takes a new connection.
    terms: (BrokerSettings, usize),
    subscriptions: Mutex<Vec<Subscription>>,
    filters: Filters,
    /// It has been granted its subscriptions at least once.
    open: AtomicBool,
}

impl Session {
    pub fn open(
        wiring: &Wiring<'_>,
        broker: &str,
        wanted: Vec<Subscription>,
        inbox: Arc<Inbox>,
    ) -> Result<Self, Error> {
        let note = format!("mqtt-filters/{}/{broker}", wiring.pipeline.name);
        let filters = Filters { ledger: wiring.kit.ledger.clone(), note };
        let stale = filters.widen(&texts(&wanted))?;
        let link = wiring.link(broker);
        let terms = (link.settings.clone(), wiring.limit());
        let input = mqtt::Input::open(link, wanted.clone(), stale, inbox, wiring.limit());
        Ok(Self {
            broker: broker.into(),
            input,
            terms,
            subscriptions: wanted.into(),
            filters,
            open: false.into(),
        })
    }

    /// Whether its connection can serve the new plan.
    pub fn suits(&self, wiring: &Wiring<'_>) -> bool {
        wiring.plan.mqtt.get(&self.broker) == Some(&self.terms.0) && wiring.limit() == self.terms.1
    }

    /// Answers whether they differ from those that it had.
    pub fn subscribe(&self, wanted: Vec<Subscription>) -> Result<bool, Error> {
        let differ = *self.subscriptions.lock() != wanted;
        if differ {
            self.filters.widen(&texts(&wanted))?;
            self.input.resubscribe(wanted.clone());
            *self.subscriptions.lock() = wanted;
        }
        Ok(differ)
    }

    /// The node has been told to stop.
    pub fn stop(&self) {
        if self.terms.0.leave_on_stop { self.input.leave() } else { self.input.pause() }
    }

    pub fn is_open(&self) -> bool {
        self.open.load(SeqCst)
    }

    pub async fn ready(&self) -> Result<(), String> {
        let wanted = self.subscriptions.lock().clone();
        self.input.ready().await?;
        self.open.store(true, SeqCst);
        if *self.subscriptions.lock() == wanted {
            // If this fails, the next start only unsubscribes again.
            let _ = self.filters.save(&texts(&wanted));
        }
        Ok(())
    }

    /// Unsubscribes, so that the broker queues no more for it, and takes what is queued.
    pub async fn wind_down(&self, pipeline: &Running, within: Duration) {
        self.input.take_nothing_back();
        let is_there = self.input.state() == mqtt::State::Connected || self.input.awaits_returns();
        if !is_there || self.subscribe(Vec::new()).is_err() {
            return;
        }
        let emptied = async {
            let (_, mut seen) = (self.ready().await, None);
            while seen.replace(pipeline.inbox.pushed()) != Some(pipeline.inbox.pushed())
                || self.input.awaits_returns()
            {
                pipeline.sync().await;
                sleep(QUIET).await;
            }
        };
        let _ = timeout(within, emptied).await;
    }
}

fn texts(subscriptions: &[Subscription]) -> Vec<String> {
    subscriptions.iter().map(|subscription| subscription.filter.to_string()).collect()
}

/// The filters that a session may hold. A broker keeps one until it is told otherwise, so
/// they are noted in the ledger, to be dropped when the config no longer has them.
struct Filters {
    ledger: Arc<Ledger>,
    note: String,
}

impl Filters {
    /// Notes the wanted ones, and gives those of earlier runs that are no longer wanted.
    fn widen(&self, wanted: &[String]) -> Result<Vec<Filter>, Error> {
        let mut stale = self.saved()?;
        stale.retain(|filter| !wanted.contains(filter));
        self.save(&[wanted, &stale].concat())?;
        Ok(stale.into_iter().filter_map(|filter| filter.try_into().ok()).collect())
    }

    fn saved(&self) -> Result<Vec<String>, Error> {
        let note = self.ledger.note(&self.note).map_err(Error::failed)?;
        Ok(note.and_then(|note| serde_json::from_str(&note).ok()).unwrap_or_default())
    }

    fn save(&self, filters: &[String]) -> Result<(), Error> {
        if self.saved()? == filters {
            return Ok(());
        }
        let note = serde_json::Value::from(filters).to_string();
        self.ledger.set_note(&self.note, Some(&note)).map_err(Error::failed)
    }
}
