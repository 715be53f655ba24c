//! A connection that has become a tap: the node writes lines of [`Tapped`] until either end goes.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::UnixStream;
use tokio::sync::Semaphore;
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{AskError, CLIENT_PATIENCE, Lines, MAX_REPLY, Reply, Request, exchange, write};
use crate::node::Remote;
use crate::node::tap::{Sight, Tap, Wish};

/// Well under the socket's limit on clients, so that other commands still get through.
pub(super) const MAX_TAPS: usize = 16;
/// How often it tells of losses, and looks whether its place is still there.
const NEWS_EVERY: Duration = Duration::from_millis(500);
/// For the last events of a node that ends. The node waits a second for its threads.
const LAST_WORDS: Duration = Duration::from_millis(800);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Tapped {
    Seen(Box<Sight>),
    /// In all.
    Lost(u64),
    /// Why its place is gone, or none if it is back.
    Lack(Option<String>),
    /// The node has ended, and all has been told.
    Ended,
}

/// A tap has a thread of its own, since the node's one also serves its connections.
pub(super) async fn serve(
    mut client: Lines,
    wish: Wish,
    remote: Remote,
    taps: &Semaphore,
) -> io::Result<()> {
    let Ok(_place) = taps.try_acquire() else {
        let why = Reply::Failed(format!("the node already has {MAX_TAPS} taps; end one first"));
        return timeout(CLIENT_PATIENCE, client.write(&why)).await?;
    };
    let stream = client.0.into_inner().into_std()?;
    let ended = CancellationToken::new();
    // A node that ends drops this future, after its pipelines' last events.
    let _serving = ended.clone().drop_guard();
    let work = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime
            .block_on(async { attend(UnixStream::from_std(stream)?, wish, remote, &ended).await })
    };
    spawn_blocking(work).await?
}

async fn attend(
    mut stream: UnixStream,
    wish: Wish,
    remote: Remote,
    ended: &CancellationToken,
) -> io::Result<()> {
    let (mut from_client, to_client) = stream.split();
    let mut out = BufWriter::with_capacity(64 << 10, to_client);
    let talk = async {
        match Tap::open(remote, wish) {
            Ok(tap) => {
                write(&mut out, &Reply::Answer(Value::Null)).await?;
                pour(tap, &mut out, ended).await?;
            }
            Err(error) => write(&mut out, &Reply::Usage(error.to_string())).await?,
        }
        out.flush().await
    };
    tokio::select! {
        told = talk => told,
        // The client says no more, so this is its end.
        _ = from_client.read_u8() => Ok(()),
        () = async { ended.cancelled().await; sleep(LAST_WORDS).await } => Ok(()),
    }
}

/// While the client reads nothing, this waits, and the tap's queue loses what does not fit.
async fn pour(
    mut tap: Tap,
    out: &mut (impl AsyncWrite + Unpin),
    ended: &CancellationToken,
) -> io::Result<()> {
    let (mut lost, mut lack, mut news) = (0, None, Instant::now());
    loop {
        let is_over = ended.is_cancelled();
        let mut event = tap.events.try_recv();
        let is_done = is_over && event.is_none();
        if is_done || news.elapsed() >= NEWS_EVERY {
            news = Instant::now();
            if std::mem::replace(&mut lost, tap.events.lost()) != lost {
                write(out, &Tapped::Lost(lost)).await?;
            }
            if std::mem::replace(&mut lack, tap.lack()) != lack {
                write(out, &Tapped::Lack(lack.clone())).await?;
            }
            // A filter that rules out all of a full queue would never let either end be noticed.
            out.flush().await?;
            yield_now().await;
        }
        if is_done {
            return write(out, &Tapped::Ended).await;
        }
        if event.is_none() {
            out.flush().await?;
            tokio::select! {
                Some(next) = tap.events.recv() => event = Some(next),
                () = ended.cancelled() => {}
                () = sleep(NEWS_EVERY) => {}
            }
        }
        if let Some(sight) = event.and_then(|event| tap.sight(&event)) {
            write(out, &Tapped::Seen(sight.into())).await?;
        }
    }
}

/// The client's end.
pub(crate) struct Tapping(Lines);

impl Tapping {
    /// Once this returns, the node is listening.
    pub async fn open(data: &Path, wish: Wish, patience: Duration) -> Result<Self, AskError> {
        let (_, node) = exchange(data, &Request::Tap(wish.into()), patience).await?;
        Ok(Self(node))
    }

    /// `None` if the node has gone. To cancel this is to lose part of a line.
    pub async fn next(&mut self) -> Result<Option<Tapped>, AskError> {
        match self.0.read(MAX_REPLY).await.map_err(AskError::from) {
            Ok(Some(line)) => Ok(Some(serde_json::from_slice(&line).map_err(io::Error::from)?)),
            Ok(None) | Err(AskError::Gone) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Whether `next` need not wait.
    pub fn has_more(&self) -> bool {
        BufReader::buffer(&self.0.0).contains(&b'\n')
    }
}
