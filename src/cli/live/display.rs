//! What `live` shows: a status line, each radio's rate and range, and each warning once.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, SyncSender};
use std::thread::JoinHandle;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::types::estimate::Pose;
use crate::types::integrity::IntegrityState;
use crate::types::measurement::{NodeId, Range};

const PERIOD_S: f64 = 1.0;
const MAX_RADIOS: usize = 16;
/// A radio that is silent for this long leaves the list.
const MEMORY_S: f64 = 30.0;

struct Screen {
    status: String,
    radios: Vec<String>,
    news: Vec<String>,
}

struct Heard {
    /// Since the last screen.
    count: u32,
    range_m: f64,
    last_s: f64,
}

/// A thread of its own does the writing, since a terminal at the end of a radio link can stall.
pub(super) struct Display {
    screens: SyncSender<Screen>,
    writer: JoinHandle<()>,
    heard: BTreeMap<NodeId, Heard>,
    shown_s: f64,
    /// The gist of each note that the last screen stood for.
    told: BTreeSet<String>,
}

impl Display {
    pub(super) fn new(now_s: f64) -> io::Result<Self> {
        let (screens, waiting) = mpsc::sync_channel(4);
        let thread = std::thread::Builder::new().name("display".to_owned());
        let writer = thread.spawn(move || draw(waiting))?;
        Ok(Self { screens, writer, heard: BTreeMap::new(), shown_s: now_s, told: BTreeSet::new() })
    }

    pub(super) fn hear(&mut self, range: &Range) {
        if self.heard.len() < MAX_RADIOS || self.heard.contains_key(&range.to) {
            let count = self.heard.get(&range.to).map_or(0, |it| it.count) + 1;
            let heard = Heard { count, range_m: range.range_m, last_s: range.time_s };
            self.heard.insert(range.to.clone(), heard);
        }
    }

    pub(super) fn is_due(&self, now_s: f64) -> bool {
        now_s - self.shown_s >= PERIOD_S
    }

    /// `notes` are all that hold now.
    pub(super) fn show(&mut self, status: String, notes: Vec<String>, now_s: f64) {
        let period_s = now_s - std::mem::replace(&mut self.shown_s, now_s);
        self.heard.retain(|_, it| now_s - it.last_s < MEMORY_S);
        let radios = self.heard.iter_mut().map(|(id, it)| {
            let rate_hz = f64::from(std::mem::take(&mut it.count)) / period_s;
            format!("{id} {rate_hz:.0} Hz {:.2} m", it.range_m)
        });
        let radios = radios.collect();
        let told = notes.iter().map(|note| gist(note)).collect();
        let news = notes.into_iter().filter(|note| !self.told.contains(&gist(note))).collect();
        if self.screens.try_send(Screen { status, radios, news }).is_ok() {
            self.told = told;
        }
    }

    pub(super) fn close(self) {
        drop(self.screens);
        let _ = self.writer.join();
    }
}

/// A note without its running figures.
fn gist(note: &str) -> String {
    note.replace(|letter: char| letter.is_ascii_digit() || letter == '-', "")
}

pub(super) fn describe(pose: Option<Pose>, state: IntegrityState) -> String {
    match pose.filter(|_| state.is_usable()) {
        Some(Pose { position_m: at, integrity, .. }) => format!(
            "{} at {:.2} {:.2} {:.2} m, within {:.1} m",
            state.name(),
            at.x,
            at.y,
            at.z,
            integrity.horizontal_m
        ),
        None => state.name().to_owned(),
    }
}

/// A terminal's lines are redrawn in place. Anything else gets a line each time.
fn draw(screens: mpsc::Receiver<Screen>) {
    let is_terminal = io::stdout().is_terminal();
    let target =
        if is_terminal { ProgressDrawTarget::stdout() } else { ProgressDrawTarget::hidden() };
    let style = ProgressStyle::with_template("{msg}").expect("the template is well formed");
    let lines = ProgressBar::with_draw_target(None, target).with_style(style);
    for Screen { status, radios, news } in screens {
        lines.suspend(|| news.iter().for_each(|note| drop(writeln!(io::stderr(), "{note}"))));
        let parts = [vec![status], radios].concat();
        if lines.is_hidden() {
            let _ = writeln!(io::stdout(), "{}", parts.join(" | "));
        } else {
            lines.set_message(parts.join("\n  "));
        }
    }
    lines.finish_and_clear();
}
