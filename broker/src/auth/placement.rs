use super::Grant;
use super::rights::Mounting;
use crate::config::{Autosetup, Config, MountRule, check_mount_point};
use crate::pattern::glob;

/// What the login options and the autosetup rules give a peer.
pub(crate) struct Placement {
    pub(crate) mount: Option<MountRule>,
    pub(crate) subscriptions: Vec<String>,
    /// Why the peer is not where it may expect to be.
    pub(crate) remark: Option<String>,
}

impl Placement {
    pub(crate) fn decide(
        config: &Config,
        grant: &Grant,
        device_id: Option<&str>,
        mount_point: Option<&str>,
    ) -> Result<Self, String> {
        let longest = config.limits.path_length;
        if [device_id, mount_point].iter().flatten().any(|text| text.len() > longest) {
            return Err(format!("the device ID or mount point is longer than limits.pathLength ({longest})"));
        }
        match &grant.rights.terms.mounting {
            Mounting::ByRules => {}
            fixed => {
                let place =
                    if let Mounting::At(path) = fixed { device_id.or(mount_point).and(Some(path)) } else { None };
                return Ok(Self {
                    mount: place.map(|path| MountRule::exactly(path)),
                    subscriptions: Vec::new(),
                    remark: None,
                });
            }
        }
        let rule = device_id.and_then(|id| config.autosetup.iter().find(|rule| applies(rule, grant, id)));
        let template = rule.and_then(|rule| rule.mount_point.as_ref());
        let asked = mount_point.map(|path| permitted(grant, path));

        let (mount, remark) = match (asked, device_id.zip(template)) {
            (Some(Ok(path)), _) => (Some(MountRule::exactly(path)), None),
            (Some(Err(refusal)), None) => return Err(refusal),
            (asked, Some((id, template))) => {
                let filled = template.fill(id, &grant.user, &grant.rights.roles.join("-"));
                let mount = filled.map_err(|problem| format!("the device ID {id:?} cannot be mounted: {problem}"))?;
                (Some(mount), asked.and_then(Result::err).map(|refusal| format!("{refusal}; mounting by device ID")))
            }
            (None, None) if rule.is_none() => {
                (None, device_id.map(|id| format!("not mounted: {}", why_no_rule(config, grant, id))))
            }
            (None, None) => (None, None),
        };
        Ok(Self { mount, subscriptions: rule.map(|rule| rule.subscriptions.clone()).unwrap_or_default(), remark })
    }
}

fn applies(rule: &Autosetup, grant: &Grant, device_id: &str) -> bool {
    rule.is_for_any_of(&grant.rights.roles) && takes_id(rule, device_id)
}

fn takes_id(rule: &Autosetup, device_id: &str) -> bool {
    rule.device_ids.is_empty() || rule.device_ids.iter().any(|pattern| glob::matches(pattern, device_id))
}

fn why_no_rule(config: &Config, grant: &Grant, device_id: &str) -> String {
    let Some(rule) = config.autosetup.iter().find(|rule| takes_id(rule, device_id)) else {
        return format!("no [[autosetup]] rule matches the device ID {device_id:?}");
    };
    let (user, needed) = (&grant.user, rule.roles.join(" or "));
    format!(
        "the user {user:?} lacks the role {needed}, which the [[autosetup]] rule for the device ID {device_id:?} needs"
    )
}

fn permitted<'a>(grant: &Grant, asked: &'a str) -> Result<&'a str, String> {
    let allowed = |path| {
        if grant.rights.may_mount_at(path) { Ok(path) } else { Err("it matches no `mountPoints` of the user's roles") }
    };
    check_mount_point(asked)
        .and_then(allowed)
        .map_err(|problem| format!("the mount point {asked:?} is not permitted: {problem}"))
}
