//! Devices that have no password: enrolled with a token, approved, or unknown.

use std::sync::Arc;

use rand::RngExt;
use shvhub_protocol::login::{ENROLMENT_ID_LENGTH, ENROLMENT_PROOF_LENGTH, enrolment_proof};
use subtle::ConstantTimeEq;

use super::ledger::Key;
use super::{Authenticator, Basis, Denial, Entrance, Grant, Settlement, sha256};
use crate::config::UnknownDevices;
use crate::store::{Change, DeviceRecord, EnrolmentRecord, Sha256};

/// Starts a device's own credential.
const CREDENTIAL_PREFIX: &str = "dev_";
const ALREADY_ENROLLED: Denial =
    Denial::because("that device ID is enrolled with other credentials; see `shvhub device forget`");

type Identity = Result<(Arc<str>, Basis), Denial>;

/// The two characters that separate the parts of a UserId are kept out.
pub(super) fn user_name(name: &str) -> String {
    name.replace([';', ':'], "_")
}

fn identity(device_id: &str, basis: Basis) -> Identity {
    Ok((format!("device-{}", user_name(device_id)).into(), basis))
}

impl Authenticator {
    /// A login without credentials.
    pub(super) fn identify_without_credentials(&self, device_id: Option<&str>, entrance: Entrance<'_>) -> Identity {
        let enrolment = &self.config.enrolment;
        let id = device_id.filter(|_| enrolment.listeners.include(entrance.label)).ok_or(Denial::NO_CREDENTIALS)?;
        let record = self.ledger.devices.get(id);
        let is_on_its_line =
            record.is_some_and(|record| record.line.is_some() && record.line.as_deref() == entrance.line);
        match enrolment.unknown_devices {
            _ if is_on_its_line => identity(id, Basis::Device { id: id.into(), secret: None }),
            UnknownDevices::Quarantine => identity(id, Basis::Quarantined(None)),
            UnknownDevices::Allow if record.is_none() => identity(id, Basis::Allowed),
            _ => Err(Denial::NO_CREDENTIALS),
        }
    }

    /// `None` if the token is neither a proof nor a credential.
    pub(super) fn identify_device(
        &self,
        token: &str,
        hash: Sha256,
        device_id: Option<&str>,
        entrance: Entrance<'_>,
    ) -> Option<Identity> {
        if let Some(id) = self.ledger.devices_by_secret.get(&hash) {
            return Some(match device_id.is_none_or(|claimed| claimed == id) {
                true => identity(id, Basis::Device { id: id.as_str().into(), secret: Some(hash) }),
                false => Err(Denial::because("the token belongs to another device ID")),
            });
        }
        // A device that was given its credential in quarantine, and has not been approved since, waits again.
        if token.starts_with(CREDENTIAL_PREFIX) && device_id.is_some_and(|id| !self.ledger.devices.contains_key(id)) {
            let waits = |(_, basis): &(_, Basis)| matches!(basis, Basis::Quarantined(_));
            return self.identify_without_credentials(device_id, entrance).ok().filter(waits).map(Ok);
        }
        let token_id = token.get(..ENROLMENT_ID_LENGTH)?;
        let record = self.ledger.enrolments.get(token_id)?;
        let Some(id) = device_id.filter(|_| token.len() == ENROLMENT_PROOF_LENGTH) else {
            return Some(Err(Denial::because(
                "enrolment takes a deviceId, and the proof that is made from it and the token",
            )));
        };
        Some(match bool::from(enrolment_proof(record.token.as_bytes(), id).ct_eq(token.as_bytes())) {
            true => self
                .check_enrolment(token_id, id)
                .and_then(|_| identity(id, Basis::Enrolling { token_id: token_id.into(), proof: hash })),
            false => Err(Denial::because("wrong enrolment proof")),
        })
    }

    fn check_enrolment(&self, token_id: &str, device_id: &str) -> Result<&EnrolmentRecord, Denial> {
        let token = self.ledger.enrolments.get(token_id).ok_or(Denial::REVOKED)?;
        if self.ledger.devices.contains_key(device_id) {
            return Err(ALREADY_ENROLLED);
        }
        self.check_usable(token)?;
        if self.ledger.devices.len() >= self.config.limits.devices {
            return Err(Denial::open("too many devices are enrolled (limits.devices)"));
        }
        Ok(token)
    }

    pub(super) fn check_usable(&self, token: &EnrolmentRecord) -> Result<(), Denial> {
        match token {
            _ if self.clock.now_ms() < token.from_ms => Err(Denial::NOT_YET),
            _ if self.clock.now_ms() >= token.expires_ms => Err(Denial::EXPIRED),
            EnrolmentRecord { uses_left: Some(0), .. } => Err(Denial::because("the enrolment token is used up")),
            _ => Ok(()),
        }
    }

    /// Returns when the device's right ends.
    pub(super) fn check_device(&self, id: &str, secret: Option<&Sha256>) -> Result<i64, Denial> {
        let record = self.ledger.devices.get(id).ok_or(Denial::because("the device has been forgotten"))?;
        if !secret.map_or(record.line.is_some(), |secret| [record.proof, record.credential].contains(&Some(*secret))) {
            return Err(Denial::REVOKED);
        }
        let Some(token_id) = record.token_id.as_ref().filter(|_| record.managed) else { return Ok(i64::MAX) };
        Ok(self.ledger.enrolments.get(token_id).ok_or(Denial::REVOKED)?.expires_ms)
    }

    fn new_credential(&mut self) -> String {
        format!("{CREDENTIAL_PREFIX}{}", hex::encode(self.random.random::<[u8; 22]>()))
    }

    pub(super) fn settle_device(
        &mut self,
        basis: &mut Basis,
        device_id: Option<&str>,
        wants_session: bool,
    ) -> Result<Settlement, Denial> {
        let mut settlement = Settlement::default();
        if let (Basis::Enrolling { token_id, proof }, Some(id)) = (basis.clone(), device_id) {
            // The same device may have enrolled over another connection meanwhile.
            if !self.ledger.devices_by_secret.contains_key(&proof) {
                self.enrol(&token_id, id, proof)?;
            }
            (settlement.waits, settlement.depends_on_disk) = (true, true);
            *basis = Basis::Device { id: id.into(), secret: Some(proof) };
        }
        match basis {
            Basis::Quarantined(credential) if wants_session => {
                settlement.token = Some(self.new_credential());
                *credential = settlement.token.as_ref().map(sha256);
            }
            Basis::Device { id, secret } => {
                let record = self.ledger.devices.get(&**id).cloned().ok_or(Denial::REVOKED)?;
                let shows_credential = secret.is_some() && *secret == record.credential;
                if shows_credential && (record.proof.is_some() || record.line.is_some()) {
                    self.ledger.withdraw(Change::Device(
                        id.to_string(),
                        Some(DeviceRecord { proof: None, line: None, ..record }),
                    ));
                    settlement.waits = true;
                } else if wants_session && !shows_credential {
                    let token = self.new_credential();
                    self.ledger.put(Change::Device(
                        id.to_string(),
                        Some(DeviceRecord { credential: Some(sha256(&token)), ..record }),
                    ));
                    settlement = Settlement { token: Some(token), waits: true, depends_on_disk: true };
                }
            }
            _ => {}
        }
        Ok(settlement)
    }

    fn enrol(&mut self, token_id: &str, device_id: &str, proof: Sha256) -> Result<(), Denial> {
        let mut token = self.check_enrolment(token_id, device_id)?.clone();
        let record = DeviceRecord {
            roles: Some(token.roles.clone()),
            token_id: Some(token_id.into()),
            managed: token.managed,
            proof: Some(proof),
            since_ms: self.clock.now_ms(),
            ..DeviceRecord::default()
        };
        self.ledger.put(Change::Device(device_id.into(), Some(record)));
        tracing::info!(target: super::AUDIT, device = device_id, token = token_id, "a device enrols");
        if let Some(left) = &mut token.uses_left {
            *left -= 1;
            self.ledger.put(Change::Enrolment(token_id.into(), Some(token)));
        }
        Ok(())
    }

    /// The grant that a quarantined device would get, for this connection.
    pub(crate) fn if_approved(&mut self, waiting: &Grant, entrance: Entrance<'_>) -> Result<Grant, Denial> {
        self.grant(waiting.user.clone(), Basis::Approved, entrance)
    }

    /// Records the approval if there is anything to tie it to, and returns the basis from now on.
    pub(crate) fn approve(&mut self, waiting: &Grant, id: &str, line: Option<&str>) -> Result<Basis, Denial> {
        let credential = if let Basis::Quarantined(credential) = waiting.basis { credential } else { None };
        if credential.is_none() && line.is_none() {
            return Ok(Basis::Approved);
        }
        if self.ledger.devices.len() >= self.config.limits.devices {
            return Err(Denial::open("too many devices are enrolled (limits.devices)"));
        }
        let record = DeviceRecord {
            credential,
            line: line.map(Into::into),
            since_ms: self.clock.now_ms(),
            ..DeviceRecord::default()
        };
        self.ledger.put(Change::Device(id.into(), Some(record)));
        Ok(Basis::Device { id: id.into(), secret: credential })
    }

    /// Returns whether it was known.
    pub(crate) fn forget_device(&mut self, id: &str) -> bool {
        let was_known = self.ledger.devices.contains_key(id);
        if was_known {
            self.ledger.withdraw(Change::Device(id.into(), None));
        }
        was_known || self.ledger.is_withdrawal_unsaved(&Key::Device(id.into()))
    }
}
