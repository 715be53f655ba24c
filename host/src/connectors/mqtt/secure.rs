//! TLS for `mqtts://`.

use std::sync::Arc;

use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::state::Fault;
use crate::connectors::Tls;
use crate::connectors::tls_faults::{NOT_TLS, fault};

pub(super) async fn open(
    socket: TcpStream,
    name: ServerName<'static>,
    tls: &Tls,
) -> Result<TlsStream<TcpStream>, Fault> {
    let connector = TlsConnector::from(Arc::new(tls.client()));
    connector.connect(name, socket).await.map_err(|error| {
        fault(&error).unwrap_or_else(|| {
            Fault::Unreachable(format!("it hung up in the TLS handshake; {NOT_TLS}"))
        })
    })
}
