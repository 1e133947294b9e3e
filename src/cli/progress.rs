//! A progress bar for long jobs.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Draws on stderr, only where that is a terminal, and clears itself when dropped.
pub(super) fn bar(job: &'static str, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} [{wide_bar}] {percent:>3}%, {eta} left")
        .expect("the template is well formed")
        .progress_chars("=> ");
    ProgressBar::new(steps)
        .with_style(style)
        .with_message(job)
        .with_finish(ProgressFinish::AndClear)
}

/// For a job whose length is not known.
pub(super) fn spinner(job: &'static str) -> ProgressBar {
    let spinner =
        ProgressBar::new_spinner().with_message(job).with_finish(ProgressFinish::AndClear);
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(std::time::Duration::from_millis(100));
    }
    spinner
}
