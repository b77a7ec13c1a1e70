use crate::Application;

/// Only this many entries of a tree can signal their changes.
const CAPACITY: usize = 128;

/// Which entries of the tree owe a signal, one bit each.
#[derive(Default)]
pub(crate) struct Changes {
    bits: [u8; CAPACITY / 8],
    /// Entries take turns, so that a restless one cannot crowd the others out.
    cursor: u8,
    /// The same for the properties in branches.
    pub(crate) branch_cursor: u16,
}

impl Changes {
    pub(crate) fn mark<A: Application>(&mut self, path: &str) -> bool {
        const { assert!(A::TREE.len() <= CAPACITY, "a tree has at most 128 entries; a `Mount` holds any number in one") };
        let is_at_path = |&index: &usize| super::signalling::<A>(index).is_some_and(|(node, _)| node.path() == path);
        let Some(index) = (0..A::TREE.len()).find(is_at_path) else {
            log!("shv: no property at {=str}", path);
            return false;
        };
        self.set(index);
        true
    }

    fn set(&mut self, index: usize) {
        if let Some(byte) = self.bits.get_mut(index / 8) {
            *byte |= 1 << (index % 8);
        }
    }

    /// The entry that was taken last found no room, and is the next to be taken.
    pub(crate) fn put_back(&mut self, index: usize) {
        self.set(index);
        self.cursor = index as u8;
    }

    pub(crate) fn take_next(&mut self) -> Option<usize> {
        // This runs at every poll, and mostly there is nothing to find.
        self.bits.iter().find(|&&byte| byte != 0)?;
        loop {
            let index = usize::from(self.cursor) % CAPACITY;
            self.cursor = index as u8 + 1;
            let (byte, bit) = (self.bits.get_mut(index / 8)?, 1 << (index % 8));
            if *byte & bit != 0 {
                *byte ^= bit;
                return Some(index);
            }
        }
    }
}
