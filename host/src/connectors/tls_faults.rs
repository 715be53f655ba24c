//! The faults of TLS with a broker, in words that say what to change.

use std::io;

use rustls::{AlertDescription as Alert, CertificateError as Flaw, Error};

use super::state::Fault;

pub(super) const NOT_TLS: &str = "check that this is its port for TLS";

/// `None` if the error is not one of TLS. In TLS 1.3, a broker's verdict on our certificate
/// comes only with the first read.
pub(super) fn fault(error: &io::Error) -> Option<Fault> {
    Some(match error.get_ref()?.downcast_ref()? {
        Error::InvalidCertificate(flaw) => distrust(flaw),
        Error::AlertReceived(alert) => refusal(*alert),
        Error::InvalidMessage(_) => {
            Fault::Unreachable(format!("what it sent is not valid TLS; {NOT_TLS}"))
        }
        other => Fault::Unreachable(format!("TLS failed: {other}")),
    })
}

fn distrust(flaw: &Flaw) -> Fault {
    Fault::Untrusted(match flaw {
        // A device with no battery for its clock starts in the past, and learns the time later.
        Flaw::NotValidYet | Flaw::NotValidYetContext { .. } => {
            let why = "its TLS certificate is not valid yet; check this machine's clock";
            return Fault::Unreachable(why.into());
        }
        Flaw::Expired | Flaw::ExpiredContext { .. } => "its TLS certificate has expired".into(),
        // A bad signature is what another authority of the same name leaves.
        Flaw::UnknownIssuer | Flaw::BadSignature => {
            "its TLS certificate is from an unknown authority; name that authority in `tls.ca`"
                .into()
        }
        Flaw::NotValidForName | Flaw::NotValidForNameContext { .. } => {
            format!("the host in `url` is not a subjectAltName of its TLS certificate: {flaw}")
        }
        _ => format!("its TLS certificate is not valid: {flaw}"),
    })
}

fn refusal(alert: Alert) -> Fault {
    let why = match alert {
        Alert::CertificateRequired => "it wants a client certificate; set `tls.cert` and `tls.key`",
        Alert::UnknownCA => "it does not know the authority that issued `tls.cert`",
        Alert::CertificateExpired => "by its clock, `tls.cert` has expired",
        Alert::CertificateRevoked => "`tls.cert` is revoked",
        Alert::BadCertificate
        | Alert::UnsupportedCertificate
        | Alert::CertificateUnknown
        | Alert::DecryptError
        | Alert::AccessDenied => "it does not accept `tls.cert`",
        Alert::HandshakeFailure => "it wants a client certificate, or other ciphers",
        Alert::ProtocolVersion => "it speaks neither TLS 1.2 nor 1.3",
        _ => return Fault::Unreachable(format!("it ended TLS with the alert {alert:?}")),
    };
    Fault::Refused(format!("the TLS handshake: {why}"))
}
