use crate::chainpack::Sink;

/// A path, as a chain of names on the stack.
#[derive(Clone, Copy, Debug)]
pub struct Trail<'a> {
    above: Option<&'a Trail<'a>>,
    name: Name<'a>,
}

/// A step of a path.
#[derive(Clone, Copy, Debug)]
pub(super) enum Name<'a> {
    Text(&'a str),
    /// Up to 9999.
    Number(u16),
}

impl<'a> Name<'a> {
    pub(super) fn spell<'b>(self, room: &'b mut [u8; 4]) -> &'b [u8]
    where
        'a: 'b,
    {
        let mut number = match self {
            Self::Text(text) => return text.as_bytes(),
            Self::Number(number) => u32::from(number),
        };
        let mut digits = 0;
        for slot in room.iter_mut().rev() {
            // A tenth, for processors that cannot divide.
            let tens = (number * 6554) >> 16;
            *slot = b'0' + (number - 10 * tens) as u8;
            digits += usize::from(number > 0);
            number = tens;
        }
        room.get(4 - digits..).unwrap_or_default()
    }
}

impl<'a> Trail<'a> {
    /// The device's root.
    pub const ROOT: Self = Self { above: None, name: Name::Text("") };

    /// The path `name` below this one.
    pub fn join(&'a self, name: &'a str) -> Self {
        self.step(Name::Text(name))
    }

    pub(super) fn step(&'a self, name: Name<'a>) -> Self {
        Self { above: Some(self), name }
    }

    /// Writes the path, and returns its length.
    pub(crate) fn write(&self, sink: &mut dyn Sink) -> usize {
        let above = self.above.map_or(0, |above| above.write(sink));
        let mut room = [0; 4];
        let name = self.name.spell(&mut room);
        let separator: &[u8] = if above > 0 && !name.is_empty() { b"/" } else { b"" };
        sink.put(separator);
        sink.put(name);
        above + separator.len() + name.len()
    }
}

#[test]
fn every_number_is_spelled_as_rust_spells_it() {
    extern crate std;
    for number in 1..=9999 {
        assert_eq!(Name::Number(number).spell(&mut [0; 4]), std::format!("{number}").as_bytes());
    }
}
