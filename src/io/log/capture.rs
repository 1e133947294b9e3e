//! A file of a radio's raw output, with or without a logger's stamps in front of its lines.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::{Notes, Thinned, bag, folder};
use crate::io::radio::{Decoder, Report, Tags, Tick};
use crate::types::config::{Config, Kit};
use crate::types::measurement::Measurement;
use crate::types::words::counted;

/// A capture has a report within this many bytes.
const SNIFFED_BYTES: u64 = 64 * 1024;
const MAX_SAMPLED_STAMPS: usize = 4096;
const DAY_S: f64 = 86_400.0;
/// A radio's clock that steps forward by more than this has a damaged stamp, or has been set.
const LONGEST_GAP_S: f64 = 600.0;

/// Where a report's time comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Timing {
    Logger { ticks_per_second: f64 },
    Radio,
    Count,
}

pub(super) struct Capture {
    path: PathBuf,
    config: Config,
    timing: Timing,
    rate_hz: f64,
    count: usize,
}

/// A file with a report in it is one. So is any but a bag or a CSV file, once the radio is stated.
pub(super) fn is_capture(path: &Path, config: &Config) -> bool {
    let mut start = Vec::new();
    let mut read = || File::open(path)?.take(SNIFFED_BYTES).read_to_end(&mut start);
    if !path.is_file() || read().is_err() || bag::files::is_bag(&start) {
        return false;
    }
    start.push(b'\n');
    let is_stated = config.input.radio.kit.is_some() && path.extension() != Some("csv".as_ref());
    is_stated || !Decoder::new(None).push(&start).is_empty()
}

impl Capture {
    /// Reads the whole file once.
    pub(super) fn open(path: &Path, config: &Config, notes: &mut Notes) -> Result<Self> {
        let mut survey = Survey::new(config);
        let decoder = read(path, config, |report| {
            survey.add(report);
            Ok(())
        })?;
        let name = path.display().to_string();
        let Some(kit) = decoder.kit().filter(|_| survey.ranges > 0) else {
            let cause = survey.tags.warning().unwrap_or_else(|| {
                let Survey { reports, .. } = survey;
                format!(
                    "it has {} that can be read, and {} damaged",
                    counted(reports, "report"),
                    decoder.damaged
                )
            });
            bail!("{name}: there are no ranges in it: {cause}");
        };
        let timing = survey.timing(config);
        let rate_hz = config.input.radio.rate_hz.unwrap_or(kit.usual_rate_hz());
        notes.take(format!("{name}: a {}'s output, {}", kit.name(), timing.described(rate_hz)));
        survey.note(&name, kit, timing, config, notes);
        notes.skip("report_damaged", decoder.damaged);
        let count = survey.ranges + survey.readings;
        Ok(Self { path: path.to_owned(), config: config.clone(), timing, rate_hz, count })
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn play(self, mut take: impl FnMut(Measurement) -> Result<()>) -> Result<()> {
        let (mut tags, mut own_clock) = (Tags::new(&self.config), Unbroken::default());
        let (mut count, mut stamps) = (0.0, Stamps::default());
        let each = |report: Report| {
            let time_s = match self.timing {
                Timing::Logger { ticks_per_second } => {
                    stamps.read(&report.prefix).map(|it| it.seconds(ticks_per_second))
                }
                Timing::Radio => (report.clock.and_then(|it| it.seconds(Some(self.rate_hz))))
                    .map(|own_s| own_clock.time_s(own_s, self.rate_hz.recip())),
                Timing::Count => Some(count / self.rate_hz),
            };
            count += 1.0;
            let measurements = time_s.map(|time_s| tags.measurements(report, time_s));
            measurements.into_iter().flatten().try_for_each(&mut take)
        };
        read(&self.path, &self.config, each).map(drop)
    }
}

fn read(
    path: &Path,
    config: &Config,
    mut each: impl FnMut(Report) -> Result<()>,
) -> Result<Decoder> {
    let cannot_read = || format!("cannot read {}", path.display());
    // The last line need not have its end.
    let mut file = File::open(path).with_context(cannot_read)?.chain(&b"\n"[..]);
    let (mut decoder, mut buffer) = (Decoder::new(config.input.radio.kit), [0; 16 * 1024]);
    loop {
        match file.read(&mut buffer).with_context(cannot_read)? {
            0 => return Ok(decoder),
            count => decoder.push(&buffer[..count]).into_iter().try_for_each(&mut each)?,
        }
    }
}

impl Timing {
    fn described(self, rate_hz: f64) -> String {
        match self {
            Self::Logger { .. } => "timed by the stamps in front of its lines".to_owned(),
            Self::Radio => "timed by the radio's own clock".to_owned(),
            Self::Count => format!("at {rate_hz} reports a second"),
        }
    }
}

/// What the first reading finds.
struct Survey {
    tags: Tags,
    reports: usize,
    ranges: usize,
    readings: usize,
    stamped: usize,
    /// Of the stamps that are bare numbers.
    numbers: Thinned<(usize, f64)>,
    stamps: Stamps,
    ticked: usize,
    /// Reports whose tick differs from the one before.
    ticks_moved: usize,
    last_tick: Option<Tick>,
}

impl Survey {
    fn new(config: &Config) -> Self {
        Self {
            tags: Tags::new(config),
            reports: 0,
            ranges: 0,
            readings: 0,
            stamped: 0,
            numbers: Thinned::new(MAX_SAMPLED_STAMPS),
            stamps: Stamps::default(),
            ticked: 0,
            ticks_moved: 0,
            last_tick: None,
        }
    }

    fn add(&mut self, report: Report) {
        let stamp = self.stamps.read(&report.prefix);
        if let Some(Stamp::Number(number)) = stamp {
            self.numbers.offer((self.reports, number));
        }
        self.reports += 1;
        self.stamped += usize::from(stamp.is_some());
        self.ticked += usize::from(report.clock.is_some());
        self.ticks_moved += usize::from(report.clock.is_some() && report.clock != self.last_tick);
        self.last_tick = report.clock;
        for measurement in self.tags.measurements(report, 0.0) {
            let is_range = matches!(measurement, Measurement::Range(_));
            *if is_range { &mut self.ranges } else { &mut self.readings } += 1;
        }
    }

    /// By the majority, since a line that was cut can look stamped, or lose its stamp.
    fn timing(&mut self, config: &Config) -> Timing {
        if 2 * self.stamped > self.reports {
            let numbers = std::mem::replace(&mut self.numbers, Thinned::new(2)).into_vec();
            let stated = config.input.ranges.ticks_per_second;
            Timing::Logger {
                ticks_per_second: stated.unwrap_or_else(|| ticks_per_second(&numbers)),
            }
        } else if 2 * self.ticks_moved > self.reports {
            Timing::Radio
        } else {
            Timing::Count
        }
    }

    fn note(&self, name: &str, kit: Kit, timing: Timing, config: &Config, notes: &mut Notes) {
        notes.read_from("ranges", name);
        if self.readings > 0 {
            notes.read_from("imu", name);
        }
        let (timed, needs_rate) = match timing {
            Timing::Logger { .. } => (self.stamped, false),
            Timing::Radio => {
                (self.ticked, self.last_tick.is_some_and(|it| it.seconds(None).is_none()))
            }
            Timing::Count => (self.reports, true),
        };
        if needs_rate && config.input.radio.rate_hz.is_none() {
            notes.warn(format!(
                "{name} holds no times, so {} reports a second are assumed: if the radio's rate \
                 differs, set `input.ranges.rate`",
                kit.usual_rate_hz()
            ));
        }
        notes.skip("report_without_time", (self.reports - timed) as u64);
        notes.skip("other_tag", self.tags.others.map_or(0, |(count, _)| count));
        self.tags.warning().into_iter().for_each(|warning| notes.warn(warning));
    }
}

/// The unit that makes the stamps a present date, or else the one that gives a radio's rate.
/// Each stamp comes with its report's number.
fn ticks_per_second(stamps: &[(usize, f64)]) -> f64 {
    const UNITS: [f64; 4] = [1.0, 1e3, 1e6, 1e9];
    const LONGEST_PERIOD_S: f64 = 3.0;
    let at = |quarter: usize| stamps.get(stamps.len() * quarter / 4).copied();
    let Some((early, late)) = at(1).zip(at(3)) else { return 1.0 };
    let period = (late.1 - early.1) / (late.0 - early.0).max(1) as f64;
    let is_date = |ticks: &f64| folder::PRESENT_S.contains(&(late.1 / ticks));
    let by_rate = || UNITS.into_iter().find(|ticks| period / ticks < LONGEST_PERIOD_S);
    UNITS.into_iter().find(is_date).or_else(by_rate).unwrap_or(1.0)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stamp {
    /// In a unit that is yet to be found.
    Number(f64),
    Seconds(f64),
}

impl Stamp {
    fn seconds(self, ticks_per_second: f64) -> f64 {
        match self {
            Self::Number(number) => number / ticks_per_second,
            Self::Seconds(time_s) => time_s,
        }
    }
}

/// Reads a logger's stamps: a number, a date or a time of day, perhaps in brackets.
#[derive(Default)]
struct Stamps {
    last_time_of_day_s: Option<f64>,
}

impl Stamps {
    fn read(&mut self, prefix: &str) -> Option<Stamp> {
        let prefix = prefix.trim_start_matches(['\u{feff}', ' ', '[', '(']);
        let stamp = prefix.split([',', ';', ']', ')', '\t', '|']).next()?;
        let words: Vec<&str> =
            stamp.split(' ').take(2).map(|it| it.trim_end_matches(':')).collect();
        let date_s = |text: &str| folder::date_s(text.as_bytes()).ok();
        if let Some(number) = words[0].parse().ok().filter(|it: &f64| it.is_finite()) {
            Some(Stamp::Number(number))
        } else if let Some(time_s) = date_s(&words.join(" ")).or_else(|| date_s(words[0])) {
            Some(Stamp::Seconds(time_s))
        } else {
            let time_s = folder::time_of_day_s(words[0].as_bytes())?;
            let days = ((self.last_time_of_day_s.unwrap_or(time_s) - time_s) / DAY_S).round();
            Some(Stamp::Seconds(*self.last_time_of_day_s.insert(time_s + days * DAY_S)))
        }
    }
}

/// Carries a radio's clock over a restart, a wrap and a damaged stamp.
#[derive(Default)]
struct Unbroken {
    offset_s: f64,
    /// The latest time, and the step that led to it.
    last_s: Option<(f64, f64)>,
}

impl Unbroken {
    fn time_s(&mut self, own_s: f64, usual_step_s: f64) -> f64 {
        let (last_s, mut step_s) = self.last_s.unwrap_or((own_s - usual_step_s, usual_step_s));
        match own_s + self.offset_s - last_s {
            0.0 => {}
            gap_s @ 0.0..LONGEST_GAP_S => step_s = gap_s.min(2.0 * step_s),
            _ => self.offset_s = last_s + step_s - own_s,
        }
        self.last_s.insert((own_s + self.offset_s, step_s)).0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times of a capture with one range a line.
    fn times_s(lines: impl IntoIterator<Item = String>, settings: &[(&str, &str)]) -> Vec<f64> {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut config) = (folder.path().join("radio"), Config::default());
        std::fs::write(&path, Vec::from_iter(lines).join("\r\n")).unwrap();
        settings.iter().for_each(|(key, value)| config.set(key, value).unwrap());
        assert!(is_capture(&path, &config));
        let mut times_s = Vec::new();
        let take = |it: Measurement| {
            times_s.push(it.time_s());
            Ok(())
        };
        Capture::open(&path, &config, &mut Notes::default()).unwrap().play(take).unwrap();
        times_s
    }

    fn assert_steps(times_s: &[f64], step_s: f64) {
        assert_eq!(times_s.len(), 20);
        assert!(times_s.windows(2).all(|it| (it[1] - it[0] - step_s).abs() < 1e-5), "{times_s:?}");
    }

    fn trek(time_ms: u32) -> String {
        format!("mc 01 000004ec 00000000 00000000 00000000 6cc0 0a {time_ms:08x} t0:0")
    }

    #[test]
    fn a_loggers_stamp_of_any_usual_form_comes_before_the_radios_clock() {
        let forms: [fn(u32) -> String; 7] = [
            |step| format!("{},", 1_608_797_578_678 + u64::from(step) * 250),
            |step| format!("[{:.3}] ", 1_608_797_578.0 + f64::from(step) / 4.0),
            |step| format!("{:.2} ", f64::from(step) / 4.0),
            |step| format!("{}\t", 31 + step * 250),
            |step| format!("[2024-03-01 12:00:{:06.3}] ", f64::from(step) / 4.0),
            |step| format!("2024-03-01T12:00:{:06.3}Z dwm> ", f64::from(step) / 4.0),
            |step| match f64::from(step) / 4.0 {
                early_s @ ..2.0 => format!("23:59:{:06.3} -> ", 58.0 + early_s),
                late_s => format!("00:00:{:06.3} -> ", late_s - 2.0),
            },
        ];
        for stamp in forms {
            assert_steps(&times_s((0..20).map(|it| stamp(it) + &trek(it * 100)), &[]), 0.25);
        }
    }

    #[test]
    fn the_radios_clock_is_carried_over_a_wrap() {
        let lines = (0..20u32).map(|step| trek((u32::MAX - 2000).wrapping_add(step * 280)));
        assert_steps(&times_s(lines, &[("input.ranges.rate", "4")]), 0.28);
    }

    #[test]
    fn without_a_clock_that_moves_the_reports_are_counted() {
        let lines = || (0..20).map(|_| trek(5));
        assert_steps(&times_s(lines(), &[]), 0.1);
        assert_steps(&times_s(lines(), &[("input.ranges.rate", "4")]), 0.25);
    }
}
