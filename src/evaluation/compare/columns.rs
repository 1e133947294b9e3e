//! The figures that sum up some runs. `docs/compare.md` defines each.

use super::integrity_statistics::Conduct;
use super::run::Run;
use crate::evaluation::report::{BeaconScore, EarthScore, Freedom, Laid, Score, mean};
use crate::types::estimate::BeaconState;
use crate::types::integrity::Suspect;

const FAR_OFF_M: f64 = 2.0;
/// Five sigmas.
const OVERCONFIDENT_NEES: f64 = 25.0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shown {
    Always,
    /// Recorded logs are judged once aligned.
    WithLogs,
    /// Flights that must first find their attitude or their map are judged once settled.
    WithSlowStarts,
    WithLiars,
    InFilesOnly,
}

pub(super) struct Column {
    /// In the CSV files.
    pub key: &'static str,
    /// In the table: two lines.
    pub heading: [&'static str; 2],
    pub decimals: usize,
    pub shown: Shown,
    /// `None` where there is no truth, no limit or no beacon.
    pub figure: Figure,
}

pub(super) type Figure = fn(&[Run]) -> Option<f64>;

const fn column(
    key: &'static str,
    heading: [&'static str; 2],
    decimals: usize,
    shown: Shown,
    figure: Figure,
) -> Column {
    Column { key, heading, decimals, shown, figure }
}

#[rustfmt::skip]
pub(super) const COLUMNS: &[Column] = {
    use Shown::*;
    &[
        column("runs", ["", "runs"], 0, Always, |runs| Some(runs.len() as f64)),
        column("map_error_m", ["map", "m"], 3, Always, |runs| map_error_m(scores(runs))),
        column("limit_map_error_m", ["limit", "m"], 3, Always, |runs| map_error_m(limits(runs))),
        column("map_ratio", ["map", "/limit"], 2, Always, |runs| ratio(map_error_m(scores(runs)), map_error_m(limits(runs)))),
        column("path_rmse_m", ["path", "m"], 3, Always, |runs| path_rmse_m(scores(runs))),
        column("limit_path_rmse_m", ["limit", "m"], 3, Always, |runs| path_rmse_m(limits(runs))),
        column("path_ratio", ["path", "/limit"], 2, Always, |runs| ratio(path_rmse_m(scores(runs)), path_rmse_m(limits(runs)))),
        column("path_rmse_aligned_m", ["aligned", "path m"], 3, WithLogs, |runs| mean(scores(runs).filter_map(|score| Some(score.path?.aligned_rmse_m)))),
        column("map_rmse_aligned_m", ["aligned", "map m"], 3, WithLogs, |runs| mean(scores(runs).filter_map(|score| score.aligned_map_rmse_m))),
        column("map_rmse_aligned_xy_m", ["aligned", "xy m"], 3, WithLogs, |runs| mean(scores(runs).filter_map(|score| score.aligned_map_rmse_xy_m))),
        column("worst_verified_sigmas", ["worst", "sigmas"], 1, WithLogs, worst_verified_sigmas),
        column("beacons", ["", "beacons"], 0, InFilesOnly, |runs| Some(surveyed(runs) as f64)),
        column("beacons_over_2m", ["over", "2 m"], 0, Always, far_off),
        column("beacon_nees", ["beacon", "NEES"], 2, Always, |runs| beacon_nees(scores(runs))),
        column("limit_beacon_nees", ["limit", "NEES"], 2, Always, |runs| beacon_nees(limits(runs))),
        column("nees_over_25_percent", ["NEES", ">25 %"], 1, Always, |runs| overconfident_percent(beacons(scores(runs)))),
        column("pose_nees", ["pose", "NEES"], 2, Always, |runs| pose_nees(scores(runs))),
        column("limit_pose_nees", ["limit", "NEES"], 2, InFilesOnly, |runs| pose_nees(limits(runs))),
        column("time_to_verified_s", ["verified", "after s"], 1, Always, median_time_to_verified_s),
        column("verified_percent", ["verified", "%"], 1, Always, verified_percent),
        column("verified_over_5_sigma_percent", ["verified", ">5 sigma %"], 1, Always, |runs| overconfident_percent(verified(runs))),
        column("coverage", ["", "coverage"], 2, InFilesOnly, coverage),
        column("run_ms", ["run", "ms"], 1, Always, |runs| mean(runs.iter().map(|run| 1e3 * run.total_s))),
        column("worst_push_ms", ["worst", "push ms"], 2, Always, |runs| runs.iter().map(|run| 1e3 * run.worst_push_s).reduce(f64::max)),
        column("laid_map_error_m", ["laid", "map m"], 3, WithSlowStarts, |runs| laid_map_error_m(laid(runs))),
        column("limit_laid_map_error_m", ["limit", "m"], 3, InFilesOnly, |runs| laid_map_error_m(laid_limits(runs))),
        column("laid_map_ratio", ["laid", "/limit"], 2, WithSlowStarts, |runs| ratio(laid_map_error_m(laid(runs)), laid_map_error_m(laid_limits(runs)))),
        column("settled_path_rmse_m", ["settled", "path m"], 3, WithSlowStarts, |runs| settled_path_rmse_m(laid(runs))),
        column("limit_settled_path_rmse_m", ["limit", "m"], 3, InFilesOnly, |runs| settled_path_rmse_m(laid_limits(runs))),
        column("settled_path_ratio", ["settled", "/limit"], 2, WithSlowStarts, |runs| ratio(settled_path_rmse_m(laid(runs)), settled_path_rmse_m(laid_limits(runs)))),
        column("laid_verified_over_5_sigma_percent", ["laid", ">5 sigma %"], 1, WithSlowStarts, laid_overconfident_percent),
        column("time_to_first_map_s", ["first map", "after s"], 1, WithSlowStarts, median_time_to_first_map_s),
        column("tracking_percent", ["tracking", "%"], 1, WithLiars, |runs| percent(runs, |it| [it.tracking, it.started])),
        column("beyond_bounds_percent", ["beyond", "bounds %"], 3, WithLiars, |runs| percent(runs, |it| [it.beyond_bounds, it.judged])),
        column("horizontal_bound_m", ["bound", "m"], 2, WithLiars, |runs| mean(runs.iter().filter_map(|run| run.conduct.horizontal_bound_m))),
        column("named_percent", ["named", "%"], 1, WithLiars, |runs| mean(runs.iter().filter_map(|run| Some(100.0 * f64::from(run.conduct.suspects.contains(&run.culprit?)))))),
        column("wrongly_named_percent", ["wrongly", "named %"], 1, WithLiars, |runs| mean(runs.iter().map(|run| 100.0 * f64::from(run.conduct.suspects.iter().any(|it| *it != Suspect::Link && Some(*it) != run.culprit))))),
        column("spoiled_path_m", ["spoiled", "path m"], 3, InFilesOnly, |runs| mean(spoiled_m(runs).map(|it| it[0]))),
        column("spoiled_ratio", ["path", "/unspoiled"], 2, WithLiars, |runs| ratio(mean(spoiled_m(runs).map(|it| it[0])), mean(spoiled_m(runs).map(|it| it[1])))),
        column("within_twice_percent", ["within", "twice %"], 1, WithLiars, |runs| mean(spoiled_m(runs).map(|it| 100.0 * f64::from(it[0] <= 2.0 * it[1])))),
        column("first_usable_s", ["usable", "after s"], 1, WithSlowStarts, |runs| median_time_s(runs.iter().map(|run| run.conduct.first_usable_s))),
        column("mirrored_percent", ["mirrored", "%"], 1, WithSlowStarts, mirrored_percent),
        column("placed_percent", ["on Earth", "%"], 1, Always, placed_percent),
        column("earth_error_m", ["on Earth", "map m"], 3, Always, |runs| mean(on_earth(scores(runs)).map(|it| it.error_m))),
        column("limit_earth_error_m", ["limit", "m"], 3, Always, |runs| mean(on_earth(limits(runs)).map(|it| it.error_m))),
        column("earth_error_xy_m", ["on Earth", "xy m"], 3, Always, |runs| mean(on_earth(scores(runs)).map(|it| it.horizontal_m))),
        column("limit_earth_error_xy_m", ["limit", "m"], 3, InFilesOnly, |runs| mean(on_earth(limits(runs)).map(|it| it.horizontal_m))),
        column("earth_nees", ["on Earth", "NEES"], 2, Always, |runs| mean(on_earth(scores(runs)).map(|it| it.nees))),
        column("moved_by_jump_m", ["jump", "moved m"], 3, Always, |runs| runs.iter().filter_map(|run| run.moved_by_jump_m).reduce(f64::max)),
    ]
};

/// The column with this key, of some runs.
pub(super) fn figure(key: &str, runs: &[Run]) -> Option<f64> {
    (COLUMNS.iter().find(|column| column.key == key)?.figure)(runs)
}

/// For tests: the runs of one row.
#[cfg(test)]
pub(crate) struct Runs(pub Vec<Run>);

#[cfg(test)]
impl Runs {
    /// A column of `summary.csv`, such as `map_ratio`.
    pub(crate) fn figure(&self, key: &str) -> f64 {
        figure(key, &self.0).unwrap_or_else(|| panic!("these runs have no `{key}`"))
    }
}

/// `None` where the limit is exact, as for the path with perfect odometry.
fn ratio(error_m: Option<f64>, limit_m: Option<f64>) -> Option<f64> {
    Some(error_m? / limit_m.filter(|limit_m| *limit_m > 1e-6)?)
}

fn percent(runs: &[Run], part_and_whole: fn(&Conduct) -> [usize; 2]) -> Option<f64> {
    let [part, whole] =
        [0, 1].map(|it| runs.iter().map(|run| part_and_whole(&run.conduct)[it]).sum::<usize>());
    (whole > 0).then(|| 100.0 * part as f64 / whole as f64)
}

/// The path's error with a lying sensor, and without that sensor. A free frame is laid on first.
fn spoiled_m(runs: &[Run]) -> impl Iterator<Item = [f64; 2]> {
    let error_m = |run: &Run| match run.freedom {
        Freedom::None => Some(run.score.path?.rmse_m),
        freedom => run.score.unlaid.laid(freedom).settled_path_rmse_m,
    };
    runs.iter().filter_map(move |run| Some([error_m(run)?, error_m(run.unspoiled.as_ref()?)?]))
}

fn scores(runs: &[Run]) -> impl Iterator<Item = &Score> {
    runs.iter().map(|run| &run.score)
}

fn limits(runs: &[Run]) -> impl Iterator<Item = &Score> {
    runs.iter().filter_map(|run| run.limit.as_ref())
}

fn on_earth<'a>(scores: impl Iterator<Item = &'a Score>) -> impl Iterator<Item = EarthScore> {
    scores.filter_map(|score| score.on_earth)
}

/// Of the flights whose limit has a place on the Earth.
fn placed_percent(runs: &[Run]) -> Option<f64> {
    let placed = |run: &Run| run.limit.as_ref()?.on_earth.map(|_| run.score.on_earth.is_some());
    mean(runs.iter().filter_map(placed).map(|is_placed| 100.0 * f64::from(is_placed)))
}

fn beacons<'a>(scores: impl Iterator<Item = &'a Score>) -> impl Iterator<Item = &'a BeaconScore> {
    scores.flat_map(|score| &score.beacons)
}

fn verified(runs: &[Run]) -> impl Iterator<Item = &BeaconScore> {
    beacons(scores(runs)).filter(|beacon| beacon.state == BeaconState::Verified)
}

/// Mapped or missing.
fn surveyed(runs: &[Run]) -> usize {
    scores(runs).map(|score| score.beacons.len() + score.missing.len()).sum()
}

fn map_error_m<'a>(scores: impl Iterator<Item = &'a Score>) -> Option<f64> {
    mean(beacons(scores).map(|beacon| beacon.error_m))
}

fn beacon_nees<'a>(scores: impl Iterator<Item = &'a Score>) -> Option<f64> {
    mean(beacons(scores).map(|beacon| beacon.nees))
}

fn path_rmse_m<'a>(scores: impl Iterator<Item = &'a Score>) -> Option<f64> {
    mean(scores.filter_map(|score| Some(score.path?.rmse_m)))
}

fn pose_nees<'a>(scores: impl Iterator<Item = &'a Score>) -> Option<f64> {
    mean(scores.filter_map(|score| Some(score.path?.nees)))
}

fn coverage(runs: &[Run]) -> Option<f64> {
    let truthful = scores(runs).filter(|score| !score.is_empty());
    mean(truthful.map(|score| score.path.map_or(0.0, |path| path.coverage)))
}

fn far_off(runs: &[Run]) -> Option<f64> {
    let near = beacons(scores(runs)).filter(|beacon| beacon.error_m <= FAR_OFF_M).count();
    (surveyed(runs) > 0).then(|| (surveyed(runs) - near) as f64)
}

fn overconfident_percent<'a>(beacons: impl Iterator<Item = &'a BeaconScore>) -> Option<f64> {
    let honest = beacons.map(|beacon| f64::from(beacon.nees <= OVERCONFIDENT_NEES));
    mean(honest).map(|share| 100.0 * (1.0 - share))
}

fn worst_verified_sigmas(runs: &[Run]) -> Option<f64> {
    verified(runs).filter_map(|beacon| beacon.aligned_sigmas).reduce(f64::max)
}

fn verified_percent(runs: &[Run]) -> Option<f64> {
    (surveyed(runs) > 0).then(|| 100.0 * verified(runs).count() as f64 / surveyed(runs) as f64)
}

/// A beacon that is missing or never verified counts as taking for ever.
fn median_time_to_verified_s(runs: &[Run]) -> Option<f64> {
    let mut times_s: Vec<f64> =
        verified(runs).filter_map(|beacon| beacon.time_to_verified_s).collect();
    times_s.resize(surveyed(runs), f64::INFINITY);
    times_s.sort_by(f64::total_cmp);
    times_s.get(times_s.len() / 2).copied()
}

fn laid(runs: &[Run]) -> impl Iterator<Item = Laid> {
    runs.iter().map(|run| run.score.unlaid.laid(run.freedom))
}

fn laid_limits(runs: &[Run]) -> impl Iterator<Item = Laid> {
    runs.iter().filter_map(|run| Some(run.limit.as_ref()?.unlaid.laid(run.freedom)))
}

fn laid_map_error_m(all: impl Iterator<Item = Laid>) -> Option<f64> {
    mean(all.flat_map(|laid| laid.beacons).map(|beacon| beacon.error_m))
}

fn settled_path_rmse_m(all: impl Iterator<Item = Laid>) -> Option<f64> {
    mean(all.filter_map(|laid| laid.settled_path_rmse_m))
}

fn laid_overconfident_percent(runs: &[Run]) -> Option<f64> {
    let verified = laid(runs).flat_map(|laid| laid.beacons).filter(|beacon| beacon.is_verified);
    let honest = verified.map(|beacon| f64::from(beacon.nees <= OVERCONFIDENT_NEES));
    mean(honest).map(|share| 100.0 * (1.0 - share))
}

/// Of the flights in which only an IMU can tell left from right.
fn mirrored_percent(runs: &[Run]) -> Option<f64> {
    let rests_on_imu = |run: &&Run| {
        run.freedom != Freedom::None
            && run.status.used["imu"] > 0
            && run.status.used["odometry"] == 0
    };
    mean(runs.iter().filter(rests_on_imu).map(|run| 100.0 * f64::from(run.conduct.was_mirrored)))
}

fn median_time_to_first_map_s(runs: &[Run]) -> Option<f64> {
    median_time_s(scores(runs).map(|score| score.time_to_first_map_s))
        .filter(|_| surveyed(runs) > 0)
}

/// What never happens counts as taking for ever.
fn median_time_s(times_s: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    let mut times_s: Vec<f64> = times_s.map(|it| it.unwrap_or(f64::INFINITY)).collect();
    times_s.sort_by(f64::total_cmp);
    times_s.get(times_s.len() / 2).copied()
}
