use super::trail::Name;
use super::{Branch, Group, Member, Signals, Trail, Visit};
use crate::tree::{below, route};
use crate::{Call, Error, MethodInfo, Node};

/// Puts a [`Group`], or an array of them, into a tree. It is one entry there, however many
/// properties it has.
pub struct Mount<A, G, const N: usize> {
    path: &'static str,
    place: Where<A, G, N>,
    names: Option<&'static [&'static str; N]>,
}

enum Where<A, G, const N: usize> {
    One(fn(&mut A) -> &mut G),
    Many(fn(&mut A) -> &mut [G; N]),
}

impl<A, G: Group> Mount<A, G, 1> {
    /// The group's fields appear below `path`, which is empty for the device's root.
    pub const fn group(path: &'static str, group: fn(&mut A) -> &mut G) -> Self {
        Self { path, place: Where::One(group), names: Some(&[""]) }
    }
}

impl<A, G: Group, const N: usize> Mount<A, G, N> {
    /// The groups appear at `path/1`, `path/2` and so on.
    pub const fn array(path: &'static str, groups: fn(&mut A) -> &mut [G; N]) -> Self {
        assert!(N <= 9999, "an array has at most 9999 groups");
        Self { path, place: Where::Many(groups), names: None }
    }

    /// Names the groups of an array, in place of their numbers.
    #[must_use]
    pub const fn named(self, names: &'static [&'static str; N]) -> Self {
        Self { names: Some(names), ..self }
    }

    fn groups<'a>(&self, app: &'a mut A) -> impl Iterator<Item = (Name<'static>, &'a mut G)> {
        let groups = match self.place {
            Where::One(group) => core::slice::from_mut(group(app)),
            Where::Many(groups) => groups(app),
        };
        groups.iter_mut().enumerate().map(|(index, group)| {
            let given = self.names.and_then(|names| names.get(index));
            (given.map_or(Name::Number(index as u16 + 1), |name| Name::Text(name)), group)
        })
    }
}

impl<A, G: Group, const N: usize> Node<A> for Mount<A, G, N> {
    fn path(&self) -> &str {
        self.path
    }

    fn methods(&self) -> &[MethodInfo] {
        &[]
    }

    fn call(&self, _: usize, _: &mut A, _: &mut Call<'_>) -> Result<(), Error> {
        Err(Error::NOT_FOUND)
    }

    fn branch(&self) -> Option<&dyn Branch<A>> {
        Some(self)
    }
}

impl<A, G: Group, const N: usize> Member<A> for Mount<A, G, N> {
    fn walk(&self, app: &mut A, above: &Trail<'_>, visit: &mut Visit<'_>) {
        let own = above.join(self.path);
        for (name, group) in self.groups(app) {
            let trail = own.step(name);
            for member in G::MEMBERS {
                member.walk(group, &trail, visit);
            }
        }
    }
}

impl<A, G: Group, const N: usize> Branch<A> for Mount<A, G, N> {
    fn serve(&self, rest: &[u8], app: &mut A, call: &mut Call<'_>) -> Option<Result<(), Error>> {
        for (name, group) in self.groups(app) {
            let mut room = [0; 4];
            let name = name.spell(&mut room);
            call.offer(name, rest, &[]);
            let Some(rest) = below(rest, name) else { continue };
            for &member in G::MEMBERS {
                if let Some(outcome) = route(member, rest, group, call) {
                    return Some(outcome);
                }
            }
        }
        None
    }

    fn signal(&self, app: &mut A, signals: &mut Signals<'_>) {
        self.properties(app, &mut |path, place| place.signal(path, signals));
    }

    fn properties(&self, app: &mut A, visit: &mut Visit<'_>) {
        self.walk(app, &Trail::ROOT, visit);
    }
}
