//! Times many short jobs on one thread, leaving out the spells in which another thread had the core.

use std::time::{Duration, Instant};

use cpu_time::ThreadTime;

/// The thread's own clock takes a system call, which costs as much as a typical job. So jobs are
/// timed by the wall clock, and the thread's is read about this often to cap the long ones.
const CHECK_PERIOD: Duration = Duration::from_micros(100);

pub(super) struct Stopwatch {
    pub total: Duration,
    pub longest: Duration,
    checked: (Instant, ThreadTime),
}

impl Stopwatch {
    pub(super) fn new() -> Self {
        let checked = (Instant::now(), ThreadTime::now());
        Self { total: Duration::ZERO, longest: Duration::ZERO, checked }
    }

    pub(super) fn time(&mut self, job: impl FnOnce()) {
        let mut started = Instant::now();
        if started - self.checked.0 > CHECK_PERIOD {
            let on_thread = ThreadTime::now();
            started = Instant::now();
            self.checked = (started, on_thread);
        }
        job();
        let mut taken = started.elapsed();
        if taken > CHECK_PERIOD {
            taken = taken.min(self.checked.1.elapsed());
        }
        self.total += taken;
        self.longest = self.longest.max(taken);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_counts_and_waiting_does_not() {
        let mut stopwatch = Stopwatch::new();
        stopwatch.time(|| std::thread::sleep(Duration::from_millis(200)));
        assert!(stopwatch.total < Duration::from_millis(100));
        stopwatch.time(|| {
            let started = ThreadTime::now();
            while started.elapsed() < Duration::from_millis(5) {}
        });
        assert!(
            stopwatch.total >= stopwatch.longest && stopwatch.longest > Duration::from_millis(4)
        );
    }
}
