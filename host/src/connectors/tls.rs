//! The `tls` table of a broker, a peer, a URL or the node's own server.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::text::read_keys;

/// Certificates, in PEM files. They are read with the config, so a reload takes up new ones.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tls {
    /// The authorities that the other end's certificate must come from. Without it, a client
    /// trusts the system's, and a server asks for no certificate.
    ca: Option<PathBuf>,
    /// This end's certificate, and then any that it was issued through.
    cert: Option<PathBuf>,
    /// The private key of `cert`.
    key: Option<PathBuf>,
    #[serde(skip)]
    loaded: Loaded,
}

#[derive(Clone, Default)]
struct Loaded {
    roots: Option<Arc<RootCertStore>>,
    identity: Option<Arc<CertifiedKey>>,
}

impl Tls {
    /// Reads the files. Until then it is as good as empty.
    pub fn load(&mut self, folder: &Path) -> Result<(), String> {
        self.loaded.roots = self.ca.as_ref().map(|ca| roots(&folder.join(ca))).transpose()?;
        self.loaded.identity = match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => Some(identity(&folder.join(cert), &folder.join(key))?),
            (None, None) => None,
            _ => return Err("`cert` and `key` go together".into()),
        };
        Ok(())
    }

    pub fn client(&self) -> ClientConfig {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions of TLS")
            .with_root_certificates(self.loaded.roots.clone().unwrap_or_else(system_roots));
        match self.loaded.identity.clone() {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        }
    }

    pub fn server(&self) -> Result<ServerConfig, String> {
        let own = self.loaded.identity.clone().ok_or("a server needs `cert` and `key`")?;
        let clients = match self.loaded.roots.clone() {
            Some(roots) => WebPkiClientVerifier::builder_with_provider(roots, provider())
                .build()
                .map_err(|why| format!("`ca` cannot be used: {why}"))?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        Ok(ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions of TLS")
            .with_client_cert_verifier(clients)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(own))))
    }
}

fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "it is deprecated only for lacking post-quantum key exchange")]
    rustls::crypto::ring::default_provider().into()
}

/// The authorities that the system trusts, or those in `SSL_CERT_FILE` and `SSL_CERT_DIR`.
fn system_roots() -> Arc<RootCertStore> {
    static ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let found = rustls_native_certs::load_native_certs();
        for error in found.errors {
            tracing::warn!("some trusted certificates cannot be read: {error}");
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(found.certs);
        roots.into()
    });
    ROOTS.clone()
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    read_keys(path).map(Vec::from).map_err(|why| format!("cannot read {}: {why}", path.display()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
        format!("{} holds no certificate in PEM form (`BEGIN CERTIFICATE`)", path.display())
    })
}

fn roots(path: &Path) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|why| format!("{}: {why}", path.display()))?;
    }
    Ok(roots.into())
}

fn identity(cert: &Path, key: &Path) -> Result<Arc<CertifiedKey>, String> {
    let chain = certificates(cert)?;
    // The parser's own error may repeat a line of the key.
    let secret = PrivateKeyDer::from_pem_slice(&read(key)?)
        .map_err(|_| format!("{} holds no unencrypted private key in PEM form", key.display()))?;
    CertifiedKey::from_der(chain, secret, &provider()).map(Arc::new).map_err(|why| match why {
        rustls::Error::InconsistentKeys(_) => {
            format!("{} is not the key of {}", key.display(), cert.display())
        }
        why => format!("{} and {} cannot be used: {why}", cert.display(), key.display()),
    })
}

impl PartialEq for Loaded {
    fn eq(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|Self { roots, identity }| {
            (roots.as_ref().map(|store| &store.roots), identity.as_ref().map(|own| &own.cert))
        });
        ours == theirs
    }
}

impl fmt::Debug for Loaded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}
