//! Reading certificates, keys and revocation lists, as PEM or as DER.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use webpki::{BorrowedCertRevocationList, CertRevocationList};

use super::provider;
use crate::url::TlsFiles;
use crate::{der, text};

const MEND_CRL: &str = "make it with a CRL number: set `crlnumber = FILE` in the authority's openssl.cnf, run \
    `echo 01 > FILE`, and then `openssl ca -gencrl` again";

fn read<T: PemObject>(path: &Path, what: &str, from_der: impl FnOnce(Vec<u8>) -> Option<T>) -> Result<Vec<T>> {
    let (bytes, name) = (text::read_bytes(path)?, path.display());
    if der::is_sequence(&bytes) {
        return from_der(bytes).map(|item| vec![item]).with_context(|| {
            format!("{name} is DER, but no {what}; if it is PKCS#12, unpack it with `openssl pkcs12 -nodes -in {name}`")
        });
    }
    let pem = text::decode(&bytes).with_context(|| format!("{name} is neither PEM nor DER"))?;
    let items: Vec<_> = T::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().unwrap_or_default();
    if !items.is_empty() {
        return Ok(items);
    }
    if pem.contains("ENCRYPTED") && what == "key" {
        bail!("the key in {name} has a passphrase; take that off with `openssl pkey -in {name} -out NEW.key`");
    }
    match pem.split_once("-----BEGIN ").and_then(|(_, rest)| rest.split_once('-')) {
        Some((label, _)) => bail!("{name} holds no {what} that can be read; it starts with a PEM block {label}"),
        None => bail!("{name} holds no {what} in PEM or DER form"),
    }
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    read(path, "certificate", |bytes| der::Certificate::parse(&bytes).is_some().then(|| bytes.into()))
}

/// This side's certificates with their key.
pub(super) fn identity(files: &TlsFiles) -> Result<Option<Arc<SingleCertAndKey>>> {
    let Some((cert_path, key_path)) = &files.identity else { return Ok(None) };
    let (cert_name, key_name) = (cert_path.display(), key_path.display());
    let chain = read_certificates(cert_path)?;
    let key = read(key_path, "key", |bytes| PrivateKeyDer::try_from(bytes).ok())?.remove(0);
    let key = provider().key_provider.load_private_key(key).map_err(|_| {
        anyhow!(
            "the key in {key_name} is not RSA of 2048 bits or more, P-256, P-384 or Ed25519, or it has a passphrase; make \
             one with `openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256`"
        )
    })?;

    // rustls would check this too, but only for a certificate of version 3.
    let own =
        der::Certificate::parse(&chain[0]).with_context(|| format!("the certificate in {cert_name} is damaged"))?;
    ensure!(
        key.public_key().is_none_or(|public| *public == *own.public_key),
        "`cert` and `key` cannot be used together: {key_name} is not the key of the first certificate in {cert_name}"
    );
    Ok(Some(Arc::new(CertifiedKey::new(chain, key).into())))
}

/// Whom to believe about certificates.
#[derive(PartialEq)]
pub(super) struct Trust {
    pub(super) authorities: Vec<CertificateDer<'static>>,
    pub(super) revoked: Vec<CertificateRevocationListDer<'static>>,
    /// Whether an authority without a list can be taken to have revoked nothing. A list from nobody
    /// that is known could be the wrong file, and then must not let every certificate in.
    pub(super) allows_missing_lists: bool,
}

fn issuer_of(list: &[u8], path: &Path) -> Result<Vec<u8>> {
    match BorrowedCertRevocationList::from_der(list) {
        Ok(list) => Ok(CertRevocationList::from(list).issuer().into()),
        Err(_) => bail!("the revocation list in {} has no CRL number, or is damaged; {MEND_CRL}", path.display()),
    }
}

impl Trust {
    pub(super) fn read(files: &TlsFiles) -> Result<Self> {
        let authorities = files.ca.as_deref().map(read_certificates).transpose()?.unwrap_or_default();
        let mut trust = Self { authorities, revoked: Vec::new(), allows_missing_lists: true };
        if let Some(path) = &files.ca {
            ensure!(!trust.roots().is_empty(), "no certificate in {} can be used as an authority", path.display());
        }
        let Some(path) = &files.crl else { return Ok(trust) };

        trust.revoked = read(path, "revocation list", |bytes| Some(bytes.into()))?;
        for list in &trust.revoked {
            let issuer = issuer_of(list, path)?;
            let mut known = trust.authorities.iter().filter_map(|authority| der::Certificate::parse(authority));
            trust.allows_missing_lists &= known.any(|authority| authority.subject == issuer);
        }
        Ok(trust)
    }

    pub(super) fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.authorities.iter().cloned());
        Arc::new(roots)
    }
}
