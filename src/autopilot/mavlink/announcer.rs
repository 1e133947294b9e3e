//! Chooses what the pilot's ground station is told, so that news comes once and nothing floods.

use mavlink::dialects::common::MavSeverity;

/// A ground station shows one line at a time.
const MIN_GAP_S: f64 = 0.1;
/// A ground station may connect later, so what the pilot has to do is repeated on the ground.
const REMINDER_S: f64 = 30.0;

/// With the program's name in front, its words must fit into 50 bytes.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Announcement {
    pub severity: MavSeverity,
    pub words: String,
}

impl Announcement {
    pub(super) fn info(words: impl Into<String>) -> Self {
        Self { severity: MavSeverity::MAV_SEVERITY_INFO, words: words.into() }
    }

    pub(super) fn warning(words: impl Into<String>) -> Self {
        Self { severity: MavSeverity::MAV_SEVERITY_WARNING, words: words.into() }
    }

    pub(super) fn critical(words: impl Into<String>) -> Self {
        Self { severity: MavSeverity::MAV_SEVERITY_CRITICAL, words: words.into() }
    }
}

#[derive(Default)]
pub(super) struct Announcer {
    /// What still holds, and when it was last told.
    told: Vec<(Announcement, f64)>,
    last_s: Option<f64>,
}

impl Announcer {
    /// `standing` is all that holds now, the most urgent first.
    pub(super) fn next(
        &mut self,
        standing: Vec<Announcement>,
        is_armed: bool,
        now_s: f64,
    ) -> Option<Announcement> {
        let is_stale = |it: &Announcement, told_s: f64| {
            !is_armed
                && it.severity == MavSeverity::MAV_SEVERITY_WARNING
                && now_s - told_s > REMINDER_S
        };
        self.told.retain(|(it, told_s)| standing.contains(it) && !is_stale(it, *told_s));
        if self.last_s.is_some_and(|last_s| (now_s - last_s).abs() < MIN_GAP_S) {
            return None;
        }
        let news = standing.into_iter().find(|it| self.told.iter().all(|(told, _)| told != it))?;
        self.told.push((news.clone(), now_s));
        self.last_s = Some(now_s);
        Some(news)
    }
}
