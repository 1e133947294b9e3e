//! A thread that ends with its owner, and the state that the two share.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Dropping it asks the thread to end. It is not waited for, since it may be waiting for its owner.
pub(crate) struct Worker(Arc<AtomicBool>);

impl Worker {
    /// `work` is to return soon after its argument first gives true.
    pub(crate) fn spawn(
        name: &str,
        work: impl FnOnce(&dyn Fn() -> bool) + Send + 'static,
    ) -> io::Result<Self> {
        let is_stopped = Arc::new(AtomicBool::new(false));
        let seen = is_stopped.clone();
        let thread = std::thread::Builder::new().name(name.to_owned());
        thread.spawn(move || work(&|| seen.load(Ordering::Relaxed)))?;
        Ok(Self(is_stopped))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(crate) struct Shared<T>(Arc<Mutex<T>>);

impl<T> Shared<T> {
    pub(crate) fn new(state: T) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
