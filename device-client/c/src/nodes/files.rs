//! File nodes and the nodes for updates, over the caller's functions.

use shvhub_device::__private::Branch;
use shvhub_device::{Error, FileKind, Node as _, Storage, UpdateNodes, Updater};

use super::{Behaviour, Kind, Outcome};
use crate::app::App;
use crate::status::{FAILED, to_outcome};
use crate::types::{self, Action, Node};

impl types::File {
    fn is_valid(&self) -> bool {
        let is_flash = self.erase.is_some();
        let can_write = self.write.is_some() || (!is_flash && self.truncate.is_none());
        self.size.is_some() && self.read.is_some() && can_write && is_flash == (self.erase_size > 0)
    }
}

/// `None` only before an update's node has first been served.
#[derive(Clone, Copy, Default)]
struct Callbacks(Option<&'static types::File>);

impl Callbacks {
    fn run(self, work: impl FnOnce(&types::File) -> Option<i32>) -> Outcome {
        to_outcome(self.0.and_then(work).unwrap_or(FAILED), None)
    }
}

impl Storage for Callbacks {
    /// It has every method. Those that are offered follow from [`shv_layout`](Self::shv_layout).
    const KIND: FileKind = FileKind::Resizable;

    fn size(&self) -> u32 {
        self.0.and_then(|file| Some(file.size?(file.context))).unwrap_or(0)
    }

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Outcome {
        self.run(|file| Some(file.read?(file.context, offset, buffer.as_mut_ptr(), buffer.len())))
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Outcome {
        let (kind, page_size) = self.shv_layout();
        if !offset.is_multiple_of(page_size.max(1)) {
            return Err(Error::invalid_param("the offset is not a multiple of the page size"));
        }
        if let FileKind::Flash { erase_size: erase_size @ 1.. } = kind {
            let first = offset.checked_next_multiple_of(erase_size).unwrap_or(u32::MAX);
            for block in (first..offset + data.len() as u32).step_by(erase_size as usize) {
                self.run(|file| Some(file.erase?(file.context, block)))?;
            }
        }
        self.run(|file| Some(file.write?(file.context, offset, data.as_ptr(), data.len())))
    }

    fn truncate(&mut self, size: u32) -> Outcome {
        self.run(|file| Some(file.truncate?(file.context, size)))
    }

    fn shv_layout(&self) -> (FileKind, u32) {
        let kind = match self.0 {
            Some(&types::File { erase: Some(_), erase_size, .. }) => FileKind::Flash { erase_size },
            Some(types::File { truncate: Some(_), .. }) => FileKind::Resizable,
            Some(types::File { write: Some(_), .. }) => FileKind::FixedSize,
            _ => FileKind::ReadOnly,
        };
        (kind, self.0.map_or(1, |file| file.page_size))
    }
}

impl Node {
    /// The struct that its context points to.
    fn target<T>(&self) -> Option<&'static T> {
        // SAFETY: the node's macro has checked the pointer's type, and has noted the struct's size.
        unsafe { self.context.cast::<T>().as_ref() }.filter(|_| self.size as usize >= size_of::<T>())
    }
}

#[unsafe(no_mangle)]
pub static shv_kind_file: Kind = Kind {
    is_valid: |node| node.target().is_some_and(types::File::is_valid),
    behaviour: Behaviour::Other {
        serve: |node, path, _, call| {
            let mut storage = Callbacks(node.target());
            let file = shvhub_device::File::new(node.path.or_empty(), |storage: &mut Callbacks| storage);
            let file = file.access(node.read_level(), node.write_level().unwrap_or(node.read_level()));
            let count = match node.write_level().map(|_| storage.shv_layout().0) {
                None | Some(FileKind::ReadOnly) => 4,
                Some(FileKind::Resizable) => 7,
                Some(_) => 5,
            };
            let method = node.offer(path, file.methods().get(..count)?, call)?;
            Some(file.call(method, &mut storage, call))
        },
        needs_slots: false,
    },
};

#[derive(Default)]
pub(crate) struct UpdateSlot(Option<&'static types::Updater>);

impl UpdateSlot {
    fn file(&self) -> Callbacks {
        Callbacks(self.0.and_then(|updater| updater.slot))
    }

    fn act(&self, action: fn(&types::Updater) -> Option<Action>) -> Outcome {
        self.file().run(|file| Some(action(self.0?)?(file.context)))
    }
}

impl Storage for UpdateSlot {
    const KIND: FileKind = FileKind::FixedSize;

    fn size(&self) -> u32 {
        self.file().size()
    }

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Outcome {
        self.file().read(offset, buffer)
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Outcome {
        self.file().write(offset, data)
    }

    fn shv_layout(&self) -> (FileKind, u32) {
        self.file().shv_layout()
    }
}

impl Updater for UpdateSlot {
    fn begin(&mut self) -> Outcome {
        self.act(|updater| updater.begin)
    }

    fn request_install(&mut self) -> Outcome {
        self.act(|updater| updater.request_install)
    }

    fn is_on_trial(&mut self) -> bool {
        self.0.and_then(|updater| Some(updater.is_on_trial?(updater.slot?.context))).unwrap_or(false)
    }

    fn confirm(&mut self) -> Outcome {
        self.act(|updater| updater.confirm)
    }
}

impl types::Updater {
    fn is_valid(&self) -> bool {
        let has_actions = [self.begin, self.request_install, self.confirm].iter().all(Option::is_some);
        let is_slot = |file: &types::File| file.is_valid() && file.write.is_some() && file.truncate.is_none();
        has_actions && self.is_on_trial.is_some() && self.slot.is_some_and(is_slot)
    }
}

#[unsafe(no_mangle)]
pub static shv_kind_update: Kind = Kind {
    is_valid: |node| node.target().is_some_and(types::Updater::is_valid),
    behaviour: Behaviour::Other {
        serve: |node, path, app, call| {
            app.update.updater().0 = node.target();
            const { &UpdateNodes::new(|app: &mut App| &mut app.update) }.serve(path, app, call)
        },
        needs_slots: false,
    },
};
