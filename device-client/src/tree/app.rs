use shvhub_protocol::SHV_VERSION;

use super::{Call, Node};
use crate::{Access, Application, Error, MethodInfo};

/// `.app`, which every device has (SHV "Application API").
pub(super) struct App;

impl<A: Application> Node<A> for App {
    fn path(&self) -> &str {
        ".app"
    }

    fn methods(&self) -> &[MethodInfo] {
        const METHODS: &[MethodInfo] = &[
            MethodInfo::getter("shvVersionMajor", "i", Access::BROWSE),
            MethodInfo::getter("shvVersionMinor", "i", Access::BROWSE),
            MethodInfo::getter("name", "s", Access::BROWSE),
            MethodInfo::getter("version", "s", Access::BROWSE),
            MethodInfo::new("ping", "", "", Access::BROWSE),
        ];
        METHODS
    }

    fn call(&self, method: usize, app: &mut A, call: &mut Call<'_>) -> Result<(), Error> {
        let out = call.writer();
        match method {
            0 => out.small_int(SHV_VERSION.0),
            1 => out.small_int(SHV_VERSION.1),
            2 => out.str(app.shv_identity().0),
            3 => out.str(app.shv_identity().1),
            _ => out,
        };
        Ok(())
    }
}
