//! An HTTP server on loopback, which behaves as each request's path asks.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

pub struct Web {
    pub origin: String,
    pub seen: Arc<Seen>,
}

#[derive(Default)]
pub struct Seen {
    pub opened: AtomicUsize,
    pub closed: AtomicUsize,
    /// `/held` is not answered while this is locked for writing.
    pub hold: RwLock<()>,
    requests: Mutex<Vec<Request>>,
    script: RwLock<Option<Script>>,
}

type Script = Arc<dyn Fn(&Request) -> String + Send + Sync>;

#[derive(Clone, Debug)]
pub struct Request {
    head: String,
    pub body: Vec<u8>,
    pub at: Instant,
}

impl Request {
    /// The path and query.
    pub fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }
}

/// A response. Headers may follow the `status`.
pub fn whole(status: &str, body: &str) -> String {
    format!("HTTP/1.1 {status}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

impl Web {
    pub fn start() -> Self {
        Self::listen(None)
    }

    /// With HTTPS, and the PEM of its self-signed certificate.
    pub fn secure() -> (Self, String) {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        #[allow(deprecated, reason = "there is only one provider to choose from")]
        let config = ServerConfig::builder().with_no_client_auth();
        let config = config.with_single_cert(vec![made.cert.der().clone()], key.into()).unwrap();
        (Self::listen(Some(config.into())), made.cert.pem())
    }

    fn listen(tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let origin = format!("{scheme}://{}", listener.local_addr().unwrap());
        let web = Self { origin, seen: Arc::default() };
        let seen = web.seen.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (seen, tls) = (seen.clone(), tls.clone());
                seen.opened.fetch_add(1, SeqCst);
                thread::spawn(move || {
                    let _ = match tls.map(|tls| ServerConnection::new(tls).unwrap()) {
                        Some(tls) => serve(StreamOwned::new(tls, socket), &seen),
                        None => serve(socket, &seen),
                    };
                    seen.closed.fetch_add(1, SeqCst);
                });
            }
        });
        web
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.origin)
    }

    /// The first line and headers of each request so far.
    pub fn requests(&self) -> Vec<String> {
        self.received().into_iter().map(|request| request.head).collect()
    }

    pub fn received(&self) -> Vec<Request> {
        self.seen.requests.lock().clone()
    }

    /// From now on `script` gives each response, whatever the path.
    pub fn answer(&self, script: impl Fn(&Request) -> String + Send + Sync + 'static) {
        *self.seen.script.write() = Some(Arc::new(script));
    }
}

fn serve(stream: impl Read + Write, seen: &Seen) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut head)? == 0 {
                return Ok(());
            }
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let length = length.map_or(0, |length| length.parse().unwrap());
        let mut body = Vec::new();
        let got = stream.by_ref().take(length).read_to_end(&mut body)?;
        let request = Request { head, body, at: Instant::now() };
        let script = seen.script.read().clone();
        seen.requests.lock().push(request.clone());
        if let Some(script) = script {
            stream.get_mut().write_all(script(&request).as_bytes())?;
            continue;
        }
        let target = request.target();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let answer = match path {
            "/bytes" => whole("200 OK", &"x".repeat(query.parse().unwrap())),
            "/redirect" => whole(&format!("302 Found\r\nlocation: {query}"), "moved"),
            "/long-head" => whole(&format!("200 OK\r\na: {}", "x".repeat(1 << 20)), ""),
            "/silent" => String::new(),
            "/half" | "/cut" => whole("200 OK", "ab").replace("ab", "a"),
            "/garbage" => "220 ready\r\n\r\n".into(),
            "/held" => {
                drop(seen.hold.read());
                whole("200 OK", "free")
            }
            _ => whole("200 OK", &format!("got {got}")),
        };
        stream.get_mut().write_all(answer.as_bytes())?;
        if path == "/cut" {
            return Ok(());
        }
    }
}
