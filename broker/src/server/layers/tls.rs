//! TLS, through rustls.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::server::stream::{Stream, delegate_io};
use crate::text;
use crate::url::TlsFiles;

#[allow(
    deprecated,
    reason = "it lacks post-quantum key exchange, but the alternative is far larger and harder to cross-build"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>> {
    let items: Result<Vec<_>, _> = T::pem_slice_iter(text::read_file(path)?.as_bytes()).collect();
    items
        .ok()
        .filter(|items| !items.is_empty())
        .with_context(|| format!("{} holds no {what} in PEM form", path.display()))
}

fn identity(files: &TlsFiles) -> Result<Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>> {
    let read = |(cert, key): &(_, _)| {
        Ok((read_pem(Path::new(cert), "certificate")?, read_pem(Path::new(key), "unencrypted key")?.remove(0)))
    };
    files.identity.as_ref().map(read).transpose()
}

/// Whom to believe about certificates.
#[derive(PartialEq)]
struct Trust {
    authorities: Vec<CertificateDer<'static>>,
    revoked: Vec<CertificateRevocationListDer<'static>>,
}

impl Trust {
    fn read(files: &TlsFiles) -> Result<Self> {
        Ok(Self {
            authorities: files.ca.as_deref().map(|path| read_pem(path, "certificate")).transpose()?.unwrap_or_default(),
            revoked: files
                .crl
                .as_deref()
                .map(|path| read_pem(path, "revocation list"))
                .transpose()?
                .unwrap_or_default(),
        })
    }

    fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.authorities.iter().cloned());
        Arc::new(roots)
    }
}

/// What a reload replaces, under the connections that use it.
pub(super) struct Renewable<T>(Arc<Mutex<Arc<T>>>);

impl<T> Clone for Renewable<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Renewable<T> {
    fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(Arc::new(value))))
    }

    fn get(&self) -> Arc<T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn replace_with(&self, newer: &Self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = newer.get();
    }
}

pub(super) struct Loaded {
    acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
    trust: Arc<Trust>,
}

/// A listener's keys and certificates.
#[derive(Clone)]
pub(crate) struct Server(pub(super) Renewable<Loaded>);

impl Server {
    pub(crate) fn load(files: &TlsFiles) -> Result<Self> {
        let (trust, (chain, key)) = (Trust::read(files)?, identity(files)?.context("`cert` and `key` are required")?);
        let verifier = WebPkiClientVerifier::builder_with_provider(trust.roots(), provider())
            .with_crls(trust.revoked.clone())
            .only_check_end_entity_revocation();
        let verifier = match files.verify {
            Some(true) => verifier.build()?,
            None if files.ca.is_some() => verifier.allow_unauthenticated().build()?,
            _ => WebPkiClientVerifier::no_client_auth(),
        };
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain, key);
        let acceptor = Arc::new(config.context("`cert` and `key` cannot be used together")?).into();
        Ok(Self(Renewable::new(Loaded { acceptor, verifier, trust: Arc::new(trust) })))
    }

    /// Also returns the common name in the client's certificate.
    pub(crate) async fn accept(&self, stream: Box<dyn Stream>) -> io::Result<(Box<dyn Stream>, Option<Arc<str>>)> {
        let loaded = self.0.get();
        let stream = loaded.acceptor.accept(stream).await?;
        let name = stream.get_ref().1.peer_certificates().and_then(|chain| common_name(chain.first()?));
        Ok((Box::new(Accepted { stream, server: self.clone(), checked_with: loaded.trust.clone() }), name))
    }
}

/// Takes one DER element off the front, and returns its content.
fn der_element<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (&[_, first], mut rest) = input.split_first_chunk()?;
    let length = match first.checked_sub(0x80) {
        Some(digits) => {
            rest.split_off(..digits.into())?.iter().fold(0, |length, &digit| length << 8 | usize::from(digit))
        }
        None => first.into(),
    };
    *input = rest;
    input.split_off(..length)
}

/// `None` unless there is exactly one.
fn common_name(certificate: &CertificateDer<'_>) -> Option<Arc<str>> {
    const COMMON_NAME: &[u8] = &[0x55, 4, 3];
    let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
    let (mut subject, mut names) = (certificate.subject(), Vec::new());
    while let Some(mut set) = der_element(&mut subject) {
        while let Some(mut attribute) = der_element(&mut set) {
            if der_element(&mut attribute)? == COMMON_NAME {
                names.push(der_element(&mut attribute)?);
            }
        }
    }
    let [name] = names[..] else { return None };
    str::from_utf8(name).ok().map(Into::into)
}

struct Accepted {
    stream: server::TlsStream<Box<dyn Stream>>,
    server: Server,
    checked_with: Arc<Trust>,
}

impl Stream for Accepted {
    fn is_still_trusted(&mut self) -> bool {
        let (loaded, chain) = (self.server.0.get(), self.stream.get_ref().1.peer_certificates());
        let is_unchanged = std::mem::replace(&mut self.checked_with, loaded.trust.clone()) == loaded.trust;
        match chain.and_then(<[_]>::split_first) {
            Some((own, rest)) => is_unchanged || loaded.verifier.verify_client_cert(own, rest, UnixTime::now()).is_ok(),
            None => !loaded.verifier.client_auth_mandatory(),
        }
    }
}

delegate_io!(Accepted);

struct Connected {
    stream: client::TlsStream<Box<dyn Stream>>,
    client: Client,
    name: ServerName<'static>,
}

impl Stream for Connected {
    fn is_still_trusted(&mut self) -> bool {
        let (verifier, chain) = (self.client.0.get().1.clone(), self.stream.get_ref().1.peer_certificates());
        let holds = |(own, rest)| verifier.verify_server_cert(own, rest, &self.name, &[], UnixTime::now()).is_ok();
        chain.and_then(<[_]>::split_first).is_some_and(holds)
    }
}

delegate_io!(Connected);

/// `verify=false`: any certificate will do, though the server still has to hold its key.
#[derive(Debug)]
struct AnyServer(WebPkiSupportedAlgorithms);

type Verdict<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for AnyServer {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        verify_tls12_signature(message, cert, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        verify_tls13_signature(message, cert, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}

#[derive(Clone)]
pub(crate) struct Client(pub(super) Renewable<(TlsConnector, Arc<dyn ServerCertVerifier>)>);

impl Client {
    /// Without `ca`, the system's authorities count.
    pub(crate) fn load(files: &TlsFiles) -> Result<Self> {
        let verifier: Arc<dyn ServerCertVerifier> = if files.verify == Some(false) {
            Arc::new(AnyServer(provider().signature_verification_algorithms))
        } else {
            let mut trust = Trust::read(files)?;
            if files.ca.is_none() {
                trust.authorities = rustls_native_certs::load_native_certs().certs;
            }
            ensure!(!trust.authorities.is_empty(), "this system has no certificate authorities; name one with `ca`");
            WebPkiServerVerifier::builder_with_provider(trust.roots(), provider())
                .with_crls(trust.revoked)
                .only_check_end_entity_revocation()
                .build()?
        };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone());
        let config = match identity(files)? {
            Some((chain, key)) => {
                builder.with_client_auth_cert(chain, key).context("`cert` and `key` cannot be used together")?
            }
            None => builder.with_no_client_auth(),
        };
        Ok(Self(Renewable::new((Arc::new(config).into(), verifier))))
    }

    pub(crate) async fn connect(&self, host: &str, stream: Box<dyn Stream>) -> Result<Box<dyn Stream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(|_| anyhow!("no certificate can name that host"))?;
        let stream = self.0.get().0.connect(name.clone(), stream).await?;
        Ok(Box::new(Connected { stream, client: self.clone(), name }))
    }
}
