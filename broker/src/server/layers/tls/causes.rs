//! Why a handshake has failed, in words that say what to do about it.

use std::io;

use rustls::{AlertDescription, CertificateError, Error};

const EXTENSIONS: &str = r#"-extfile <(echo "subjectAltName=DNS:HOST")"#;

fn of_certificate(error: &CertificateError) -> String {
    use CertificateError::*;
    match error {
        Other(other) => of_webpki(other.0.downcast_ref()),
        UnknownIssuer | BadSignature => {
            "is signed by no authority that is trusted here; name its authority with `ca=FILE`, \
            and put any intermediate certificates into the other side's `cert` file"
                .into()
        }
        NotValidForName | NotValidForNameContext { .. } => format!(
            "does not have this host among its subjectAltNames, and its common name does not count ({error}); sign it \
             again with `openssl x509 -req … {EXTENSIONS}`, or with `IP:ADDRESS` in place of `DNS:HOST`"
        ),
        Expired | ExpiredContext { .. } => "has expired; renew it, or set this machine's clock".into(),
        NotValidYet | NotValidYetContext { .. } => "is not valid yet; set this machine's clock".into(),
        Revoked => "has been revoked".into(),
        UnknownRevocationStatus => {
            "is from an authority that has no list in `crl`; add one that `openssl ca -gencrl` has made".into()
        }
        InvalidPurpose | InvalidPurposeContext { .. } => "is not for this purpose; sign it again with \
            `extendedKeyUsage=serverAuth,clientAuth` in the file of `openssl x509 -req … -extfile`"
            .into(),
        UnsupportedSignatureAlgorithmContext { .. } | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "is signed in a way that is too old or unknown; sign it again with `-sha256`".into()
        }
        _ => format!("cannot be used: {error}"),
    }
}

fn of_webpki(error: Option<&webpki::Error>) -> String {
    match error {
        Some(webpki::Error::UnsupportedCertVersion) => {
            format!("is of version 1, which has no extensions; sign it again with `openssl x509 -req … {EXTENSIONS}`")
        }
        Some(webpki::Error::CaUsedAsEndEntity) => {
            "is self-signed and marked as an authority; make it again with `openssl \
            req -x509 … -addext basicConstraints=critical,CA:FALSE -addext subjectAltName=DNS:HOST`"
                .into()
        }
        Some(webpki::Error::EndEntityUsedAsCa) => {
            "is signed by a certificate that is no authority; sign that one again \
            with `basicConstraints=critical,CA:TRUE` in the file of `openssl x509 -req … -extfile`"
                .into()
        }
        Some(other) => format!("cannot be used ({other}); look at it with `openssl x509 -noout -text`"),
        None => "cannot be used; look at it with `openssl x509 -noout -text`".into(),
    }
}

/// Leaves an error as it is unless it comes from TLS.
pub(super) fn explain(error: io::Error) -> io::Error {
    use AlertDescription::*;
    let cause = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(error)) => format!("the other side's certificate {}", of_certificate(error)),
        Some(Error::InvalidCertRevocationList(_)) => {
            "a list in `crl` is not signed by its authority; make it again with `openssl ca -gencrl`".into()
        }
        Some(Error::NoCertificatesPresented) => {
            "the client has shown no certificate, and `verify=true` needs one".into()
        }
        Some(Error::AlertReceived(CertificateRequired)) => {
            "the server needs a client certificate; give one with `cert` and `key`".into()
        }
        Some(Error::AlertReceived(
            alert @ (BadCertificate
            | CertificateUnknown
            | CertificateExpired
            | CertificateRevoked
            | UnknownCA
            | UnsupportedCertificate),
        )) => format!("the other side has refused our certificate ({alert:?}); its log says why"),
        Some(Error::InvalidMessage(_)) => "the other side does not speak TLS; check the URL's scheme and port".into(),
        _ => return error,
    };
    io::Error::new(error.kind(), cause)
}
