//! An HTTP client that sends the bytes that it is given, when it is told to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::Value;

use super::{Authority, PATIENCE, Project, json_lines};

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// One connection.
pub struct Sender(BufReader<Box<dyn Stream>>);

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    /// In lower case.
    pub head: String,
    pub body: String,
}

/// Where a running node listens.
#[track_caller]
pub fn address(project: &Project) -> SocketAddr {
    project.status()["http"]["address"].as_str().unwrap().parse().unwrap()
}

/// The start of a `POST` whose body has `length` bytes. Each of `headers` is `name: value`.
pub fn head(path: &str, headers: &[&str], length: usize) -> String {
    format!("{}content-length: {length}\r\n\r\n", opening("POST", path, headers))
}

fn opening(method: &str, path: &str, headers: &[&str]) -> String {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    format!("{method} {path} HTTP/1.1\r\nhost: node\r\n{headers}")
}

/// On a connection of its own.
#[track_caller]
pub fn get(to: SocketAddr, path: &str, headers: &[&str]) -> Answer {
    let mut sender = Sender::connect(to);
    sender.send(opening("GET", path, headers) + "\r\n");
    sender.answer().expect("an answer")
}

/// On a connection of its own.
#[track_caller]
pub fn post(to: SocketAddr, path: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Answer {
    Sender::connect(to).post(path, headers, body).expect("an answer")
}

fn connect(to: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(to).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

impl Sender {
    pub fn connect(to: SocketAddr) -> Self {
        Self(BufReader::new(Box::new(connect(to))))
    }

    /// With TLS, and a certificate from `own` if there is one.
    pub fn secure(to: SocketAddr, trusted: &Authority, own: Option<&Authority>) -> Self {
        let certificate = |pem: String| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate(trusted.pem())).unwrap();
        #[allow(deprecated, reason = "the tests have only one provider")]
        let config = ClientConfig::builder().with_root_certificates(roots);
        let config = match own.map(|authority| authority.issue("sender")) {
            Some((cert, key)) => {
                let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
                config.with_client_auth_cert(vec![certificate(cert)], key).unwrap()
            }
            None => config.with_no_client_auth(),
        };
        let tls = ClientConnection::new(Arc::new(config), to.ip().into()).unwrap();
        Self(BufReader::new(Box::new(StreamOwned::new(tls, connect(to)))))
    }

    /// Answers whether the other end still listens.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.get_mut().write_all(bytes.as_ref()).is_ok()
    }

    /// Like many clients, it reads no answer until it has sent all.
    pub fn post(&mut self, path: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Option<Answer> {
        let body = body.as_ref();
        self.send([head(path, headers, body.len()).as_bytes(), body].concat()).then_some(())?;
        self.answer()
    }

    /// Sends headers, and waits until the server asks for the body.
    #[track_caller]
    pub fn begin(mut self, path: &str, headers: &[&str], length: usize) -> Self {
        self.send(head(path, &[headers, &["expect: 100-continue"]].concat(), length));
        assert_eq!(self.answer().unwrap().status, 100);
        self
    }

    /// `None` if the connection closes first.
    pub fn answer(&mut self) -> Option<Answer> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            match self.0.read_line(&mut head) {
                Ok(1..) => {}
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
                    panic!("no answer, and still open")
                }
                _ => return None,
            }
        }
        let head = head.to_lowercase();
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut body).ok()?;
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        Some(Answer { status, head, body: String::from_utf8(body).unwrap() })
    }
}

impl Answer {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    /// The status and reason in each line of the body, as in `429 rate_limited`.
    pub fn verdicts(&self) -> Vec<String> {
        let verdict = |line: &Value| {
            format!("{} {}", line["status"], line["reason"].as_str().unwrap_or("continue"))
        };
        json_lines(&self.body).iter().map(verdict).collect()
    }

    /// For one message, whose status is also that of the response.
    #[track_caller]
    pub fn verdict(&self) -> String {
        assert_eq!(self.json()["status"], self.status);
        self.verdicts().remove(0)
    }
}
