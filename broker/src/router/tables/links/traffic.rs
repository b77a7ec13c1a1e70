//! What a link has carried, and what went wrong with that.

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::router) struct Traffic {
    pub(in crate::router) bytes_in: u64,
    pub(in crate::router) bytes_out: u64,
    pub(in crate::router) frames_in: u64,
    pub(in crate::router) frames_out: u64,
    pub(in crate::router) crc_errors: u64,
    /// Frames that were aborted, interrupted or left unfinished.
    pub(in crate::router) broken_frames: u64,
    pub(in crate::router) noise_bytes: u64,
    pub(in crate::router) bytes_since_frame: u64,
    /// These two are of the sessions that have ended. The pacer has those of the present one.
    pub(in crate::router) unanswered_calls: u64,
    pub(in crate::router) overruns: u64,
}

impl Traffic {
    pub(super) fn damaged_frames(&self) -> u64 {
        self.crc_errors + self.broken_frames
    }

    pub(super) fn frames_ended(&self) -> u64 {
        self.frames_in + self.damaged_frames()
    }
}
