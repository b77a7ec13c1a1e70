//! The table of nodes. Each kind is a pointer to its own code, so that only those in use get linked.

mod files;
mod handlers;
mod variables;

pub(crate) use files::UpdateSlot;
use shvhub_device::__private::{Branch, Signals, Trail};
use shvhub_device::chainpack::{Raw, SliceSink, Writer};
use shvhub_device::{Access, Call, Error, MethodInfo};

use crate::app::App;
use crate::types::Node;

type Draft<'b> = Writer<SliceSink<'b>>;
type Outcome = Result<(), Error>;
type Serve = fn(&'static Node, path: &[u8], &mut App, &mut Call<'_>) -> Option<Outcome>;
type Get = fn(&'static Node, &App, Option<&Caller>, &mut Draft<'_>) -> Outcome;
type Set = fn(&'static Node, &App, &Caller, Raw<'_>) -> Outcome;

pub struct Kind {
    is_valid: fn(&Node) -> bool,
    behaviour: Behaviour,
}

enum Behaviour {
    Property(Get, Set),
    Other { serve: Serve, needs_slots: bool },
}

/// Who makes a request.
struct Caller {
    access: Access,
    user_id: crate::types::Bytes,
}

impl Caller {
    fn of(call: &Call<'_>) -> Self {
        Self { access: call.access(), user_id: crate::types::Bytes::of(call.encoded_user_id().bytes()) }
    }
}

impl Node {
    pub(crate) fn is_valid(&self) -> bool {
        let is_path = |path: &[u8]| path.is_empty() || !path.split(|&byte| byte == b'/').any(<[u8]>::is_empty);
        let has_texts = self.texts.iter().all(|text| text.get().is_some());
        let has_path = self.path.get().is_some_and(|path| is_path(path.as_bytes()));
        has_texts && has_path && self.access as u8 > 0 && self.kind.is_some_and(|kind| (kind.is_valid)(self))
    }

    fn behaviour(&self) -> Option<&'static Behaviour> {
        Some(&self.kind?.behaviour)
    }

    pub(crate) fn is_property(&self) -> bool {
        matches!(self.behaviour(), Some(Behaviour::Property(..)))
    }

    pub(crate) fn needs_slots(&self) -> bool {
        matches!(self.behaviour(), Some(Behaviour::Other { needs_slots: true, .. }))
    }

    fn read_level(&self) -> Access {
        Access::from_level((self.access & 0xff).into())
    }

    /// `None` if it cannot be written.
    fn write_level(&self) -> Option<Access> {
        (self.access > 0xff).then(|| Access::from_level((self.access >> 8).into()))
    }

    fn offer(&self, path: &[u8], methods: &[MethodInfo], call: &mut Call<'_>) -> Option<usize> {
        call.offer(self.path.or_empty().as_bytes(), path, methods)
    }

    #[inline(never)] // Its descriptions would otherwise lie on the stack below every handler.
    fn offer_property(&self, path: &[u8], call: &mut Call<'_>) -> Option<usize> {
        let description = self.texts[0].or_empty();
        let getter = MethodInfo::new("get", "!get", description, self.read_level());
        let setter = MethodInfo::new("set", description, "", self.write_level().unwrap_or(Access::ADMIN));
        let methods = [getter.with_flags(MethodInfo::GETTER).with_signal("chng"), setter];
        self.offer(path, methods.get(..1 + usize::from(self.write_level().is_some()))?, call)
    }
}

/// The one entry of the application's tree, with all of the table below it.
pub(crate) struct Table;

impl shvhub_device::Node<App> for Table {
    fn path(&self) -> &str {
        ""
    }

    fn methods(&self) -> &[MethodInfo] {
        &[]
    }

    fn call(&self, _: usize, _: &mut App, _: &mut Call<'_>) -> Outcome {
        Ok(())
    }

    fn branch(&self) -> Option<&dyn Branch<App>> {
        Some(self)
    }
}

impl Branch<App> for Table {
    fn serve(&self, path: &[u8], app: &mut App, call: &mut Call<'_>) -> Option<Outcome> {
        app.config().nodes().enumerate().find_map(|(index, node)| match node.behaviour()? {
            Behaviour::Other { serve, .. } => serve(node, path, app, call),
            Behaviour::Property(get, set) => {
                let method = node.offer_property(path, call)?;
                let caller = Caller::of(call);
                if method == 0 {
                    return Some(get(node, app, Some(&caller), call.writer()));
                }
                let outcome = set(node, app, &caller, call.param().unwrap_or_default());
                Some(outcome.inspect(|()| app.handle.set_changed(index, true)))
            }
        })
    }

    fn signal(&self, app: &mut App, signals: &mut Signals<'_>) {
        for (index, node) in app.config().nodes().enumerate() {
            let is_its_turn = signals.is_its_turn(app.handle.has_changed(index).then_some(0));
            let Some(Behaviour::Property(get, _)) = node.behaviour().filter(|_| is_its_turn) else { continue };
            let path = node.path.or_empty();
            let mut write = |out: &mut Draft<'_>| get(node, app, None, out).is_ok();
            let is_dealt_with = signals.queue(&Trail::ROOT.join(path), path, node.read_level(), &mut write);
            app.handle.set_changed(index, !is_dealt_with);
        }
    }
}
