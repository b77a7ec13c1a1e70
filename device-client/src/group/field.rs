//! The property that a `Tracked` field makes.

use super::{Member, Signals, Tracked, Trail, Visit};
use crate::chainpack::{Encode, Raw};
use crate::link::Draft;
use crate::{Access, Call, Error, MethodInfo, Node};

/// [`Encode`] behind a pointer, so that fields of all types share their code.
pub trait Shown {
    fn show(&self, out: &mut Draft<'_>);
}

impl<T: Encode> Shown for T {
    fn show(&self, out: &mut Draft<'_>) {
        self.encode(out);
    }
}

type Assign<G> = fn(&mut G, Raw<'_>) -> Result<(), Error>;
/// Given the mark that was signalled last, the new one. `None` while the value is within the band.
type Deadband<G> = fn(&G, Option<u32>) -> Option<u32>;

/// What `#[derive(Group)]` makes of a field of `G`.
pub struct Field<G> {
    name: &'static str,
    methods: [MethodInfo; 2],
    tracked: fn(&mut G) -> &mut Tracked<dyn Shown>,
    assign: Option<Assign<G>>,
    deadband: Option<Deadband<G>>,
    least_interval: u32,
    is_settable: bool,
    is_kept: bool,
}

#[expect(missing_docs, reason = "each is the attribute of that name, and only the macro calls them")]
impl<G> Field<G> {
    pub const fn new(
        name: &'static str,
        description: &'static str,
        tracked: fn(&mut G) -> &mut Tracked<dyn Shown>,
    ) -> Self {
        let methods = crate::tree::property_methods(description);
        Self {
            name,
            methods,
            tracked,
            assign: None,
            deadband: None,
            least_interval: 0,
            is_settable: false,
            is_kept: false,
        }
    }

    pub const fn assigned_by(self, assign: Assign<G>) -> Self {
        Self { assign: Some(assign), ..self }
    }

    pub const fn readable(mut self, level: Access) -> Self {
        self.methods[0].access = level;
        self
    }

    pub const fn settable(mut self, level: Access) -> Self {
        self.methods[1].access = level;
        Self { is_settable: true, ..self }
    }

    pub const fn kept(self) -> Self {
        Self { is_kept: true, ..self }
    }

    pub const fn deadband(self, deadband: Deadband<G>) -> Self {
        Self { deadband: Some(deadband), ..self }
    }

    pub const fn least_interval(self, millis: u32) -> Self {
        Self { least_interval: millis, ..self }
    }
}

impl<G> Node<G> for Field<G> {
    fn path(&self) -> &str {
        self.name
    }

    fn methods(&self) -> &[MethodInfo] {
        if self.is_settable { &self.methods } else { core::slice::from_ref(&self.methods[0]) }
    }

    fn call(&self, method: usize, group: &mut G, call: &mut Call<'_>) -> Result<(), Error> {
        let mut place = FieldOf { field: self, group };
        if method == 1 {
            return place.assign(call.param()?);
        }
        place.show(call.writer());
        Ok(())
    }
}

impl<G> Member<G> for Field<G> {
    fn walk(&self, group: &mut G, above: &Trail<'_>, visit: &mut Visit<'_>) {
        visit(&above.join(self.name), &mut FieldOf { field: self, group });
    }
}

/// One property of one group, whatever their types.
pub trait Place {
    /// Writes the value.
    fn show(&mut self, out: &mut Draft<'_>);
    /// Checks a value, and stores it.
    fn assign(&mut self, value: Raw<'_>) -> Result<(), Error>;
    /// Queues its signal if that is due.
    fn signal(&mut self, path: &Trail<'_>, signals: &mut Signals<'_>);
    /// Whether it belongs in flash.
    fn is_kept(&self) -> bool;
    /// Whether it has changed since it was saved or loaded.
    fn is_unsaved(&mut self) -> bool;
    /// Flash has the present value.
    fn note_saved(&mut self);
}

struct FieldOf<'a, G> {
    field: &'a Field<G>,
    group: &'a mut G,
}

impl<G> FieldOf<'_, G> {
    fn tracked(&mut self) -> &mut Tracked<dyn Shown> {
        (self.field.tracked)(self.group)
    }
}

impl<G> Place for FieldOf<'_, G> {
    fn show(&mut self, out: &mut Draft<'_>) {
        self.tracked().show(out);
    }

    fn assign(&mut self, value: Raw<'_>) -> Result<(), Error> {
        self.field.assign.ok_or(Error::NOT_IMPLEMENTED)?(self.group, value)?;
        self.tracked().state.forget_mark();
        Ok(())
    }

    fn signal(&mut self, path: &Trail<'_>, signals: &mut Signals<'_>) {
        let field = self.field;
        let due_in = self.tracked().state.due_in(field.least_interval, signals.now());
        if !signals.is_its_turn(due_in) {
            return;
        }
        let last_mark = self.tracked().state.mark();
        let Some(mark) = field.deadband.map_or(Some(0), |leaves_band| leaves_band(self.group, last_mark)) else {
            return self.tracked().state.drop_change();
        };
        let mut write = |out: &mut Draft<'_>| {
            self.show(out);
            true
        };
        if signals.queue(path, field.name, field.methods[0].access, &mut write) {
            self.tracked().state.note_signal(mark, signals.now());
        }
    }

    fn is_kept(&self) -> bool {
        self.field.is_kept
    }

    fn is_unsaved(&mut self) -> bool {
        self.tracked().state.is_unsaved()
    }

    fn note_saved(&mut self) {
        self.tracked().state.note_saved();
    }
}
