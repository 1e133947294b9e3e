//! Shows how a long job is getting on.

use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const TICK: Duration = Duration::from_millis(100);
const LINE_PERIOD: Duration = Duration::from_secs(10);

/// Draws on stderr, only where that is a terminal, and clears itself when dropped.
pub(super) fn bar(job: &'static str, steps: u64) -> ProgressBar {
    styled(ProgressBar::new(steps), job, "{msg} [{wide_bar}] {percent:>3}%, {eta} left")
}

/// For a job whose length is not known.
pub(super) fn spinner(job: &'static str) -> ProgressBar {
    styled(ProgressBar::no_length(), job, "{spinner} {msg}, for {elapsed}")
}

fn styled(bar: ProgressBar, job: &'static str, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is well formed");
    let bar = bar.with_style(style.progress_chars("=> ")).with_message(job);
    if !bar.is_hidden() {
        bar.enable_steady_tick(TICK);
    }
    bar.with_finish(ProgressFinish::AndClear)
}

/// Where there is no terminal to draw on, as in a log file, writes a line now and then instead.
pub(super) fn logged(bar: ProgressBar) -> ProgressBar {
    let watched = bar.downgrade();
    let write_lines = move || {
        std::thread::sleep(LINE_PERIOD);
        while let Some(line) = watched.upgrade().as_ref().map(line) {
            let _ = writeln!(io::stderr(), "{line}");
            std::thread::sleep(LINE_PERIOD);
        }
    };
    if bar.is_hidden() {
        // The job can do without them.
        let _ = std::thread::Builder::new().spawn(write_lines);
    }
    bar
}

fn line(bar: &ProgressBar) -> String {
    let share = bar.length().map(|steps| format!("{}% ", 100 * bar.position() / steps.max(1)));
    format!("{}: {}after {} s", bar.message(), share.unwrap_or_default(), bar.elapsed().as_secs())
}
