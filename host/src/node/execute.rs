//! A stream of messages in, and a stream of results out.

mod closing;
mod results;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc::{self, UnboundedReceiver};

pub(super) use results::Executions;
use results::{Open, TAG, Told};

use super::{Error, Node, Pending, Shared};
use crate::message::Message;
use crate::pipeline::{Failure, Form, Item, Outcome, Reason, Ticket, sealed_meta};

/// How many messages are taken from an input that is always ready before others get a turn.
const BURST: u64 = 64;

/// The results of [`Node::execute`]. An error is its last item.
///
/// Dropping it takes no more input. What was taken is still carried to its destinations.
#[must_use = "no input is taken until it is polled or waited for"]
pub struct Execution {
    /// Feeds the pipeline, and ends once every result is in `results`.
    work: Option<Pending<Result<(), Error>>>,
    results: UnboundedReceiver<Told>,
    error: Option<Error>,
}

impl Node {
    /// Sends a stream of messages into a pipeline, and gives the results as they come: each
    /// message that passes a whole pipeline and goes on to no other, and each failure.
    ///
    /// While results are not read, the pipelines wait, and so does `input`. When `input` ends,
    /// the stages that it can reach get a closing tick, and the results end after all that
    /// those let go. The node runs on.
    ///
    /// ```
    /// use futures_util::stream;
    /// use stagehost::{Config, Context, Message, Node, Verdict};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// let config = Config::builder("edge")
    ///     .data(&folder)
    ///     .chain(["lines", "words"])
    ///     .branch("words", ["loud", "plain"])
    ///     .build()?;
    /// let mut builder = Node::builder(config);
    /// builder.pipeline("lines")?.add("split", |cx: &mut Context| {
    ///     let line = cx.payload().to_vec();
    ///     line.split(|&byte| byte == b' ').for_each(|word| cx.emit(word));
    ///     Verdict::drop("split")
    /// })?;
    /// builder.pipeline("loud")?.add("shout", |cx: &mut Context| {
    ///     cx.set_payload(cx.payload().to_ascii_uppercase());
    ///     Verdict::Continue
    /// })?;
    /// let node = builder.start()?;
    ///
    /// let mut words = Vec::new();
    /// for result in node.execute("lines", stream::iter([Message::new("line", "a b")])).wait() {
    ///     words.push(result?.message().payload().to_vec());
    /// }
    /// words.sort();
    /// assert_eq!(words, [b"A", b"B", b"a", b"b"]);
    /// assert!(!node.shutdown(std::time::Duration::from_secs(60)).wait()?.timed_out);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn execute(
        &self,
        pipeline: &str,
        input: impl Stream<Item = Message> + Send + 'static,
    ) -> Execution {
        let (shared, pipeline) = (self.shared.clone(), pipeline.to_owned());
        let (sender, results) = mpsc::unbounded_channel();
        let mut ended = self.ended();
        let work = Pending::new(async move {
            let open = Open::new(&shared, &pipeline, sender)?;
            let whole = tokio::select! {
                biased;
                () = shared.control.draining() => false,
                end = &mut ended => return end.and(Err(Error::Stopped)),
                fed = feed(&shared, &open, &pipeline, input) => fed?,
            };
            if whole && shared.executions.closer.close(&shared, &pipeline).await? {
                return Ok(());
            }
            // The node is ending, and gives the closing ticks itself.
            let in_time = !ended.await?.timed_out;
            if whole && in_time { Ok(()) } else { Err(Error::Stopped) }
        });
        Execution { work: Some(work), results, error: None }
    }

    /// As [`execute`](Self::execute), and collects the results.
    pub fn execute_all(
        &self,
        pipeline: &str,
        input: impl IntoIterator<Item = Message>,
    ) -> Pending<Result<Vec<Outcome>, Error>> {
        let input: Vec<_> = input.into_iter().collect();
        Pending::new(self.execute(pipeline, stream::iter(input)).try_collect())
    }
}

/// Answers whether all of `input` was taken.
async fn feed(
    shared: &Arc<Shared>,
    open: &Open,
    pipeline: &str,
    input: impl Stream<Item = Message>,
) -> Result<bool, Error> {
    let (mut input, mut taken) = (pin!(input), 0);
    while let Some(mut message) = input.next().await {
        let door = shared.doors.find(pipeline, &Form::Made)?;
        message.set_meta(TAG, None);
        if let Some(why) =
            sealed_meta(&message).map(|name| format!("only the host writes the metadata `{name}`"))
        {
            open.listener.tell(door.turn_away(message, Failure::new(Reason::Sealed, why))).await;
            continue;
        }
        door.running.inbox.room_at(message.priority()).await;
        message.arrive(&door.env.node, door.env.clock.stamp());
        message.set_meta(TAG, Some(&open.listener.tag));
        let item = Item { message, form: Form::Copy, ticket: Ticket::default() };
        match shared.executions.closer.unless_ending(|| door.running.inbox.push([item])) {
            Some(Ok(())) => taken += 1,
            Some(Err(_)) if !shared.control.is_draining() => return Err(Error::Stopped),
            _ => return Ok(false),
        }
        if taken % BURST == 0 {
            give_way().await;
        }
    }
    Ok(true)
}

/// Tokio's own would leave the waking to a runtime that [`Execution::wait`] may be blocking.
async fn give_way() {
    let mut given = false;
    poll_fn(|cx| match std::mem::replace(&mut given, true) {
        true => Poll::Ready(()),
        false => {
            cx.waker().wake_by_ref();
            Poll::Pending
        }
    })
    .await;
}

impl Execution {
    /// The results, as an iterator that blocks this thread for each.
    pub fn wait(mut self) -> impl Iterator<Item = Result<Outcome, Error>> + Send {
        std::iter::from_fn(move || pollster::block_on(self.next()))
    }
}

impl Stream for Execution {
    type Item = Result<Outcome, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some(Poll::Ready(end)) = self.work.as_mut().map(|work| Pin::new(work).poll(cx)) {
            (self.work, self.error) = (None, end.err());
            self.results.close();
        }
        Poll::Ready(match ready!(self.results.poll_recv(cx)) {
            Some((outcome, _room)) => Some(Ok(outcome)),
            None => self.error.take().map(Err),
        })
    }
}
