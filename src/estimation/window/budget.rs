//! Work is counted in multiplications and never in time, so that no result depends on the machine.

#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    allowed: usize,
    pub spent: usize,
}

impl Budget {
    pub(crate) fn of(allowed: usize) -> Self {
        Self { allowed, spent: 0 }
    }

    pub(crate) fn endless() -> Self {
        Self::of(usize::MAX)
    }

    pub(super) fn lasts(&self) -> bool {
        self.spent < self.allowed
    }

    pub(super) fn spend(&mut self, work: usize) {
        self.spent += work;
    }

    /// The last piece of work could not be split.
    pub(crate) fn overdraft(&self) -> usize {
        self.spent.saturating_sub(self.allowed)
    }
}
