//! A bound on the work that matching may take, so that no pattern and no path can hold the router up.

/// Counted in steps, of which one compares two characters and takes a few nanoseconds.
pub(crate) struct Effort {
    left: usize,
}

impl Effort {
    pub(crate) fn unlimited() -> Self {
        Self::new(usize::MAX)
    }

    pub(crate) fn new(steps: usize) -> Self {
        Self { left: steps }
    }

    #[inline]
    pub(super) fn spend(&mut self, steps: usize) {
        self.left = self.left.saturating_sub(steps);
    }

    pub(crate) fn left(&self) -> usize {
        self.left
    }

    /// If it is, the work was given up, and matches may have been missed.
    #[inline]
    pub(crate) fn is_used_up(&self) -> bool {
        self.left == 0
    }
}
