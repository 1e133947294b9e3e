//! What happened, in words, and the figures that matter most.

use super::Page;
use super::links::Link;
use super::words::{self, lasting, listed, metres, natural, percent, reason};
use crate::evaluation::report::plot::{Document, Ink};
use crate::evaluation::report::radios::{is_fault, is_tag};
use crate::evaluation::report::track::{Condition, Spells};
use crate::math::largest_sigma;
use crate::types::estimate::BeaconState;
use crate::types::integrity::IntegrityState::{Degraded, Lost};

/// Bounds are meant to fail for at most this share of the usable poses.
const TOLERATED_BEYOND: f64 = 0.001;
/// With fewer of the poses usable than these shares, a vehicle could not have flown on them.
const DOUBTFUL_USABLE: f64 = 0.9;
const GRAVE_USABLE: f64 = 0.5;
/// A pose that is degraded for less of the flight than this has only ridden out a hiccup.
const NOTABLE_DEGRADED: f64 = 0.01;
/// Of the estimator's own warnings, and of its advice.
const MAX_MESSAGES: usize = 12;
/// A radio reads long or short if its median residual is this far from that of all, and a spread too.
const LEAST_BIAS_M: f64 = 0.15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Gravity {
    Grave,
    Doubtful,
    Fine,
    /// Neither good nor bad enough for a colour.
    Neutral,
}
use crate::io::log::Notes;
use crate::types::words::counted;
use Gravity::{Doubtful, Fine, Grave, Neutral};

impl Gravity {
    fn ink(self) -> Ink {
        [Ink::Fault, Ink::Ambiguous, Ink::Verified, Ink::Truth][self as usize]
    }
}

type Finding = (Gravity, String);

impl Page<'_> {
    pub(super) fn verdict(&self, document: &mut Document, input: &Notes) {
        let mut findings: Vec<Finding> = [self.of_pose(), self.of_suspects(), self.of_ranges()]
            .into_iter()
            .chain([
                self.of_differences_and_fixes(),
                self.of_radios(),
                self.of_map(),
                self.of_status(input),
            ])
            .flatten()
            .collect();
        findings.sort_by_key(|(gravity, _)| *gravity);
        let gravity = findings.first().map_or(Fine, |(gravity, _)| *gravity);
        let points: Vec<_> = findings.into_iter().map(|(it, text)| (it.ink(), text)).collect();
        document.verdict((gravity.ink(), self.headline(gravity)), &points);
        self.figures(document);
    }

    fn spells(&self, condition: Condition) -> Option<&Spells> {
        self.live.track.spells.get(&condition)
    }

    pub(super) fn breaks_its_bounds(&self) -> bool {
        self.integrity.errors.is_some_and(|errors| errors.beyond_bounds > TOLERATED_BEYOND)
    }

    fn is_often_degraded(&self) -> bool {
        self.live.track.share(Condition::State(Degraded)) >= NOTABLE_DEGRADED
    }

    fn headline(&self, gravity: Gravity) -> &'static str {
        if self.integrity.usable_share() == 0.0 {
            "The pose never became usable."
        } else if self.breaks_its_bounds() {
            "The pose was further off than it claimed."
        } else if self.live.track.latest.is_some_and(|fix| fix.state == Lost) {
            "The pose was lost, and the flight ended that way."
        } else if self.spells(Condition::State(Lost)).is_some() {
            "The pose was lost for a time, and found again."
        } else if self.integrity.usable_share() < DOUBTFUL_USABLE {
            "The pose was usable for only a part of the flight."
        } else if self.is_often_degraded() {
            "The pose held, but at times without one of its inputs."
        } else if gravity == Fine {
            "The pose held, and no fault was found."
        } else {
            "The pose held, but some things deserve a look."
        }
    }

    /// As in "for 3.0 s, from 12.0 s".
    fn when(&self, spells: &Spells) -> String {
        let (total, first) = (lasting(spells.total_s), self.times.name(spells.first_s));
        match spells.count {
            1 => format!("for {total}, starting at {first}"),
            count => format!("{count} times, for {total} in all, first at {first}"),
        }
    }

    fn of_pose(&self) -> Vec<Finding> {
        let Some(first) = self.live.track.usable().next() else {
            return vec![(Grave, "No pose of this flight was fit to fly on.".to_owned())];
        };
        let bounds = [self.integrity.horizontal_bound_m, self.integrity.vertical_bound_m];
        let bounds = bounds.iter().zip(["horizontally", "vertically"]).take(self.directions());
        let bounds = bounds.filter_map(|(it, way)| Some(format!("{} {way}", metres((*it)?.p90))));
        let usable = format!(
            "{} of the poses were usable, the first at {}. Nine in ten of them claimed to be within {}.",
            percent(self.integrity.usable_share()),
            self.times.name(first.time_s),
            bounds.collect::<Vec<_>>().join(" and "),
        );
        let gravity = match self.integrity.usable_share() {
            ..GRAVE_USABLE => Grave,
            ..DOUBTFUL_USABLE => Doubtful,
            _ => Fine,
        };
        let mut findings = vec![(gravity, usable)];
        let degraded = if self.is_often_degraded() { Doubtful } else { Neutral };
        for (gravity, state) in [(Grave, Lost), (degraded, Degraded)] {
            findings.extend(self.spells(Condition::State(state)).map(|spells| {
                (gravity, format!("The pose was {} {}.", state.name(), self.when(spells)))
            }));
        }
        findings.push(match (self.integrity.errors, self.first_beyond_s()) {
            (None, _) => (Neutral, "There is no true path to check that claim by.".to_owned()),
            (_, None) => {
                (Fine, "The truth confirms it: no usable pose was beyond its bounds.".to_owned())
            }
            (Some(errors), Some(first_s)) => {
                let usable = self.live.pairs().filter(|(fix, _)| fix.state.is_usable());
                let errors_m = usable.filter_map(|(fix, it)| Some((fix.position_m - it?).norm()));
                let text = format!(
                    "By the truth, {} of the usable poses were beyond their bounds, first at {}. \
                     The worst usable pose was {} off.",
                    percent(errors.beyond_bounds),
                    self.times.name(first_s),
                    metres(errors_m.fold(0.0, f64::max)),
                );
                (if self.breaks_its_bounds() { Grave } else { Neutral }, text)
            }
        });
        findings
    }

    fn of_suspects(&self) -> Vec<Finding> {
        let suspected = self.live.track.spells.iter().filter_map(|(condition, spells)| {
            let Condition::Suspected(suspect) = *condition else { return None };
            let (input, when) = (words::suspect(suspect), self.when(spells));
            Some(format!("The estimator suspected {input} of lying {when}."))
        });
        let mut links: Vec<(&str, f64)> = (self.record.suspects_s.iter())
            .filter_map(|(name, first_s)| Some((name.strip_prefix("link ")?, *first_s)))
            .collect();
        links.sort_by_cached_key(|(id, _)| natural(id));
        let links =
            links.iter().map(|(id, first_s)| format!("{id} (at {})", self.times.name(*first_s)));
        let lists = [
            sentence("The suspected links were those to", links),
            sentence("Still suspected at the end:", &self.status.suspects),
        ];
        suspected.chain(lists.into_iter().flatten()).map(|text| (Doubtful, text)).collect()
    }

    fn of_differences_and_fixes(&self) -> Vec<Finding> {
        // One bad signal spoils two differences, and the first of any input come before the start.
        const DOUBTFUL_SHARE: f64 = 0.7;
        let of_input = |(input, name)| {
            let (received, share) = Some(self.used(input)).filter(|it| it.0 > 0)?;
            let text = format!("{} of the {} used.", percent(share), counted(received, name));
            Some((if share < DOUBTFUL_SHARE { Doubtful } else { Fine }, text))
        };
        [("tdoa", "range [difference was|differences were]"), ("gnss", "GNSS [fix was|fixes were]")]
            .into_iter()
            .filter_map(of_input)
            .collect()
    }

    fn of_ranges(&self) -> Vec<Finding> {
        /// With fewer of the vehicle's ranges used than these shares, something is wrong.
        const DOUBTFUL_SHARE: f64 = 0.85;
        const GRAVE_SHARE: f64 = 0.5;
        let (received, share) = self.used("ranges");
        let mut text = format!(
            "{} of the {} used.",
            percent(share),
            counted(received, "[range was|ranges were]")
        );
        let (all, between) = (self.all_links.radio, &self.record.radios.between_nodes);
        let reasons = all.rejected.iter().chain(&between.rejected);
        if let Some((key, _)) = reasons.max_by_key(|(_, count)| **count) {
            text += &format!(" The commonest reason to leave one out: {}.", reason(key));
        }
        let harmless = all.rejected.iter().filter(|(reason, _)| !is_fault(reason));
        let sound = all.used + harmless.map(|(_, count)| count).sum::<u64>();
        let gravity = match sound as f64 / all.received.max(1) as f64 {
            ..GRAVE_SHARE => Grave,
            ..DOUBTFUL_SHARE => Doubtful,
            _ => Fine,
        };
        let blackout = self.all_links.longest_dropout_s().map(|(length_s, from_s)| {
            let (length, from) = (lasting(length_s), self.times.name(from_s));
            let text = match self.all_links.dropouts_s.len() {
                1 => format!("No radio was heard for {length}, starting at {from}."),
                _ => format!(
                    "More than once no radio was heard: at worst for {length}, starting at {from}."
                ),
            };
            (Doubtful, text)
        });
        self.has_ranges().then_some((gravity, text)).into_iter().chain(blackout).collect()
    }

    fn of_radios(&self) -> Vec<Finding> {
        // A bad node spoils every tag's ranges alike, so a tag is named only if it stands out.
        let stands_out = |link: &&Link| {
            !is_tag(&self.record.config.site, link.name)
                || link.wrong_share() > 1.5 * self.all_links.wrong_share()
        };
        let wrong =
            self.links.iter().filter(|link| link.is_often_wrong()).filter(stands_out).map(|link| {
                let burst =
                    link.burst_s.map(|it| format!(", with a burst at {}", self.times.name(it)));
                format!(
                    "{} ({}{})",
                    link.name,
                    percent(link.wrong_share()),
                    burst.unwrap_or_default()
                )
            });

        let biased = self.links.iter().filter_map(|link| {
            // What all radios share only shows how far the calibration has moved since.
            let (own, all) = link.spread.zip(self.all_links.spread)?;
            let bias_m = own.median_m - all.median_m;
            // A loop may since have moved the beacon as far as it is uncertain, but not the live path.
            let node = self.nodes.iter().find(|it| &*it.id == link.name);
            let moved_m = node.map_or(0.0, |it| 2.0 * largest_sigma(&it.covariance_m2));
            if bias_m.abs() <= all.sigma_m.max(LEAST_BIAS_M).max(moved_m) {
                return None;
            }
            let way = if bias_m > 0.0 { "long" } else { "short" };
            Some(format!("{} ({} {way})", link.name, metres(bias_m.abs())))
        });
        let silent = |link: &Link| {
            let (length_s, from_s) = link.longest_dropout_s()?;
            let blackout_s = self.all_links.longest_dropout_s().map_or(0.0, |(it, _)| it);
            // A stray id has no ranges to miss.
            (length_s > 2.0 * blackout_s && link.radio.used > 0).then(|| {
                format!(
                    "{} ({}, starting at {})",
                    link.name,
                    lasting(length_s),
                    self.times.name(from_s)
                )
            })
        };
        // Where most radios are mostly silent, they are just out of reach.
        let absent =
            self.links.iter().filter(|link| link.is_mostly_silent(self.times.duration_s()));
        let is_all_in_reach = 2 * absent.count() <= self.links.len();
        let silent = self.links.iter().filter(|_| is_all_in_reach).filter_map(silent);
        let texts = [
            sentence("Many ranges were rejected as wrong from", wrong),
            sentence("These radios' ranges do not fit the path and the map:", biased),
            sentence("While the others were heard, there were dropouts of", silent),
        ];
        texts.into_iter().flatten().map(|text| (Doubtful, text)).collect()
    }

    fn count(&self, state: BeaconState) -> usize {
        self.nodes.iter().filter(|node| node.state == state).count()
    }

    fn of_map(&self) -> Vec<Finding> {
        /// A verified beacon is misplaced if its error passes this many σ, and this length.
        const MISPLACED_SIGMAS: f64 = 5.0;
        const MISPLACED_M: f64 = 0.5;
        let in_state = |state| self.nodes.iter().filter(move |node| node.state == state);
        let ambiguous = in_state(BeaconState::Ambiguous).map(|node| &node.id);
        let misplaced = in_state(BeaconState::Verified).filter_map(|node| {
            let allowed_m = MISPLACED_M.max(MISPLACED_SIGMAS * node.covariance_m2.trace().sqrt());
            let error_m = self.live.beacon_error_m(node).filter(|error_m| *error_m > allowed_m)?;
            Some(format!("{} ({})", node.id, metres(error_m)))
        });
        let mut missing: Vec<_> = self.record.score.missing.iter().collect();
        missing.sort_by_cached_key(|id| natural(id));
        let verified = self.count(BeaconState::Verified);
        let mapped =
            (verified > 0).then(|| format!("The flight verified {}.", counted(verified, "beacon")));
        let findings = [
            (Fine, mapped),
            (Doubtful, sentence("More than one place still fits", ambiguous)),
            (Doubtful, sentence("Verified, but far from their true places:", misplaced)),
            (Doubtful, sentence("In the truth, but not in the map:", missing)),
        ];
        findings.into_iter().filter_map(|(gravity, text)| Some((gravity, text?))).collect()
    }

    fn of_status(&self, input: &Notes) -> Vec<Finding> {
        let is_trifle =
            |text: &&String| self.status.trifles.contains(text) || input.trifles.contains(text);
        let (trifles, warnings) = self.status.warnings.iter().partition(is_trifle);
        let groups: [(_, _, Vec<&String>); 3] = [
            (Doubtful, "Warning", warnings),
            (Doubtful, "Advice", self.status.advice.iter().collect()),
            (Neutral, "Too few to matter", trifles),
        ];
        let mut findings = Vec::new();
        for (gravity, kind, all) in groups {
            findings.extend(
                all.iter().take(MAX_MESSAGES).map(|it| (gravity, format!("{kind}: {it}."))),
            );
            if all.len() > MAX_MESSAGES {
                findings.push((
                    gravity,
                    format!("{kind}: summary.json has {} more.", all.len() - MAX_MESSAGES),
                ));
            }
        }
        findings
    }

    fn figures(&self, document: &mut Document) {
        let (anchors, verified) =
            (self.count(BeaconState::Anchor), self.count(BeaconState::Verified));
        let beacons = self.nodes.len() - anchors;
        let error = |error_m: Option<f64>| error_m.map_or_else(String::new, metres);
        let smoothed = self.smoothed.as_ref();
        let used =
            |input, is_shown| if is_shown { percent(self.used(input).1) } else { String::new() };
        document.figures(&[
            ("duration", lasting(self.times.duration_s())),
            ("ranges used", used("ranges", self.has_ranges())),
            ("differences used", used("tdoa", self.used("tdoa").0 > 0)),
            ("fixes used", used("gnss", self.used("gnss").0 > 0)),
            ("poses usable", percent(self.integrity.usable_share())),
            ("anchors", anchors.to_string()),
            (
                "beacons verified",
                if beacons > 0 { format!("{verified} of {beacons}") } else { String::new() },
            ),
            ("path error", error(self.live.path_rmse_m())),
            ("map error", error(self.live.map_rmse_m())),
            ("smoothed path error", error(smoothed.and_then(|it| it.path_rmse_m()))),
            ("smoothed map error", error(smoothed.and_then(|it| it.map_rmse_m()))),
        ]);
        let notes = [
            (
                !self.record.score.is_empty(),
                "Errors are RMS distances from the truth, and a path's is taken where the live pose was usable.",
            ),
            (
                self.live.is_aligned(),
                "With no anchors the map has a frame of its own, so the truth is moved to fit it. \
                 A pose that goes far wrong drags that fit along.",
            ),
            (true, "The words used here are explained at the end of the page."),
        ];
        let notes: Vec<&str> = notes.into_iter().filter(|it| it.0).map(|it| it.1).collect();
        document.paragraph(&notes.join(" "));
    }
}

/// `None` where there is nothing to list.
fn sentence(opening: &str, items: impl IntoIterator<Item = impl ToString>) -> Option<String> {
    Some(listed(items)).filter(|list| !list.is_empty()).map(|list| format!("{opening} {list}."))
}
