//! The socket through which commands talk to a running node.
//!
//! A client writes a [`Request`] as a line of JSON, and gets lines of [`Reply`] back. Only the
//! commands speak this, so it is no public interface.

mod invoke;
mod tap;

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{self, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use super::tap::Wish;
use super::{Error, Remote};
use crate::config::{ConfigError, NodeSettings};
pub(crate) use invoke::{Order, Told};
pub(crate) use tap::{Tapped, Tapping};

const NAME: &str = "socket";
/// Further clients wait for their turn.
const MAX_CLIENTS: usize = 64;
const MAX_REQUEST: u64 = 64 << 10;
/// The answer to an action holds its result and all its events.
const MAX_REPLY: u64 = 1 << 30;
/// How long a client may take to send a line, or to take one.
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub(crate) enum Request {
    Status,
    Reload,
    Replay {
        numbers: Vec<i64>,
        at: Option<String>,
    },
    Delete {
        numbers: Vec<i64>,
    },
    Invoke(Order),
    /// It takes over its connection.
    Tap(Box<Wish>),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Reply {
    Answer(Value),
    Refused(Refusal),
    Usage(String),
    Failed(String),
}

/// The problems of a config that the node would not take, in both forms that commands print.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{}", texts.join("\n"))]
pub(crate) struct Refusal {
    pub texts: Vec<String>,
    pub problems: Value,
}

impl From<&ConfigError> for Refusal {
    fn from(error: &ConfigError) -> Self {
        let texts = error.problems().iter().map(ToString::to_string).collect();
        Self { texts, problems: json!(error.problems()) }
    }
}

/// Listens in the data folder until the future is dropped. The caller must hold the folder's
/// lock all that time: only so is a socket that is already there known to be stale.
pub(super) fn serve(
    data: &Path,
    remote: Remote,
) -> io::Result<impl Future<Output = ()> + Send + use<>> {
    let (listener, file) = bind(data)?;
    Ok(async move {
        let _file = file;
        match UnixListener::from_std(listener) {
            Ok(listener) => accept(listener, remote).await,
            Err(error) => tracing::warn!("commands cannot reach this node: {error}"),
        }
    })
}

fn bind(data: &Path) -> io::Result<(net::UnixListener, SocketFile)> {
    let path = std::path::absolute(data.join(NAME))?;
    match path.symlink_metadata() {
        Ok(stale) if stale.file_type().is_socket() => fs::remove_file(&path)?,
        Ok(_) => {
            let why = format!("{} is not a socket; move it away", path.display());
            return Err(io::Error::new(ErrorKind::AlreadyExists, why));
        }
        Err(_) => {}
    }
    let address = Address::of(data)?;
    let (listener, file) = (net::UnixListener::bind(&address.path)?, SocketFile(path));
    fs::set_permissions(&file.0, Permissions::from_mode(0o600))?;
    listener.set_nonblocking(true)?;
    Ok((listener, file))
}

struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// A path to the socket that fits in the hundred or so bytes of a socket's address.
struct Address {
    path: PathBuf,
    /// The open folder that a shortened path goes through.
    _folder: Option<File>,
}

impl Address {
    fn of(data: &Path) -> io::Result<Self> {
        let path = data.join(NAME);
        if SocketAddr::from_pathname(&path).is_ok() {
            return Ok(Self { path, _folder: None });
        }
        let folder = File::open(data)?;
        let short = PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd()));
        if !short.is_dir() {
            return Err(io::Error::other("the data folder's path is too long for a socket"));
        }
        Ok(Self { path: short.join(NAME), _folder: Some(folder) })
    }
}

async fn accept(listener: UnixListener, remote: Remote) {
    let (mut clients, taps) = (JoinSet::new(), Arc::new(Semaphore::new(tap::MAX_TAPS)));
    loop {
        tokio::select! {
            Some(_) = clients.join_next() => {}
            client = listener.accept(), if clients.len() < MAX_CLIENTS => match client {
                Ok((stream, _)) => {
                    clients.spawn(converse(stream, remote.clone(), taps.clone()));
                }
                // Out of descriptors, most likely, which trying again at once will not mend.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

async fn converse(stream: UnixStream, remote: Remote, taps: Arc<Semaphore>) -> io::Result<()> {
    // The file's mode is not enough: it is set a moment after the socket is made.
    let user = stream.peer_cred()?.uid();
    if user != 0 && user != rustix::process::geteuid().as_raw() {
        return Ok(());
    }
    let mut client = Lines(BufReader::new(stream));
    while let Some(line) = timeout(CLIENT_PATIENCE, client.read(MAX_REQUEST)).await?? {
        let reply = match serde_json::from_slice(&line) {
            Ok(Request::Tap(wish)) => return tap::serve(client, *wish, remote, &taps).await,
            Ok(mut request) => {
                if let Request::Invoke(order) = &mut request {
                    order.parameters =
                        timeout(CLIENT_PATIENCE, client.bytes(order.length)).await??.into();
                }
                reply_to(request, &remote).await
            }
            Err(error) => Reply::Failed(format!(
                "the node, which is stagehost {}, does not know this request: {error}",
                env!("CARGO_PKG_VERSION")
            )),
        };
        timeout(CLIENT_PATIENCE, client.write(&reply)).await??;
    }
    Ok(())
}

async fn reply_to(request: Request, remote: &Remote) -> Reply {
    let answer = match request {
        Request::Status => {
            let remote = remote.clone();
            spawn_blocking(move || json!(remote.status())).await.map_err(Error::failed)
        }
        Request::Reload => remote.reload().await.map(|reloaded| json!(reloaded)),
        Request::Replay { numbers, at } => remote.replay(numbers, at).await.map(|it| json!(it)),
        Request::Delete { numbers } => remote.delete(numbers).await.map(|it| json!(it)),
        Request::Invoke(order) => remote.invoke(order).await.map(|it| json!(it)),
        Request::Tap(_) => Err(Error::failed("a tap has no single answer")),
    };
    match answer {
        Ok(answer) => Reply::Answer(answer),
        Err(Error::Config(error)) => Reply::Refused((&error).into()),
        Err(Error::Usage(why)) => Reply::Usage(why),
        Err(error) => Reply::Failed(error.to_string()),
    }
}

/// Either end of a connection.
struct Lines(BufReader<UnixStream>);

impl Lines {
    /// `None` if the other end has closed.
    async fn read(&mut self, max: u64) -> io::Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        let length = (&mut self.0).take(max).read_until(b'\n', &mut line).await?;
        match line.last() {
            Some(b'\n') => Ok(Some(line)),
            _ if length as u64 == max => Err(io::Error::other("a line is too long")),
            _ => Ok(None),
        }
    }

    /// Memory is taken as they come.
    async fn bytes(&mut self, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let most = length.min(NodeSettings::LARGEST_MESSAGE.0);
        match (&mut self.0).take(most).read_to_end(&mut bytes).await? as u64 == length {
            true => Ok(bytes),
            false => Err(ErrorKind::UnexpectedEof.into()),
        }
    }

    async fn write(&mut self, value: &impl Serialize) -> io::Result<()> {
        write(&mut self.0, value).await
    }
}

async fn write(out: &mut (impl AsyncWrite + Unpin), value: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    out.write_all(&line).await
}

/// Why a request has no answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AskError {
    #[error("no node is running")]
    NoNode,
    #[error("the node gave no answer within {}", humantime::format_duration(*.0))]
    Silent(Duration),
    #[error("the node stopped before it answered")]
    Gone,
    #[error(transparent)]
    Refused(Refusal),
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Failed(String),
    #[error("cannot talk to the node: {0}")]
    Io(io::Error),
}

impl From<io::Error> for AskError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => Self::NoNode,
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Self::Gone,
            _ => Self::Io(error),
        }
    }
}

/// Sends a request to the node of a data folder, and blocks until its answer.
pub(crate) fn ask(data: &Path, request: &Request, patience: Duration) -> Result<Value, AskError> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async { Ok(exchange(data, request, patience).await?.0) })
}

/// The answer, and the connection that it came by.
async fn exchange(
    data: &Path,
    request: &Request,
    patience: Duration,
) -> Result<(Value, Lines), AskError> {
    let exchange = async {
        let address = Address::of(data)?;
        let mut node = Lines(BufReader::new(UnixStream::connect(&address.path).await?));
        node.write(request).await?;
        if let Request::Invoke(order) = request {
            node.0.write_all(&order.parameters).await?;
        }
        let line = node.read(MAX_REPLY).await?.ok_or(AskError::Gone)?;
        match serde_json::from_slice(&line).map_err(io::Error::from)? {
            Reply::Answer(answer) => Ok((answer, node)),
            Reply::Refused(refusal) => Err(AskError::Refused(refusal)),
            Reply::Usage(why) => Err(AskError::Usage(why)),
            Reply::Failed(why) => Err(AskError::Failed(why)),
        }
    };
    timeout(patience, exchange).await.or(Err(AskError::Silent(patience)))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_never_answers_is_given_up_on() {
        let data = tempfile::tempdir().unwrap();
        let _listening = bind(data.path()).unwrap();
        let error = ask(data.path(), &Request::Status, Duration::from_millis(1)).unwrap_err();
        assert!(matches!(error, AskError::Silent(_)), "{error}");
    }

    #[test]
    fn a_file_of_the_sockets_name_is_left_alone() {
        let data = tempfile::tempdir().unwrap();
        fs::write(data.path().join(NAME), "mine").unwrap();
        assert!(bind(data.path()).is_err_and(|error| error.to_string().contains("not a socket")));
        assert_eq!(fs::read(data.path().join(NAME)).unwrap(), b"mine");
    }
}
