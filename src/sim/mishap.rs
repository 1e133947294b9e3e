//! `faults.random`: one fault for each seed, on a vehicle that has the sensor to suffer it.

use super::Scenario;
use super::kit::{Draws, unless_given};
use super::lie::{KINDS, LieKind};
use super::settings::Interval;
use crate::types::config::{Setting, Value};
use crate::types::integrity::Suspect;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mishap {
    Lie(LieKind),
    Blocked,
    Blackout,
    BeaconMoved,
    BadFirstRanges,
    OdometryStop,
    OdometryJump,
    OdometryRestart,
    ImuStop,
}

const OTHERS: [(&str, Mishap); 8] = [
    ("nlos", Mishap::Blocked),
    ("blackout", Mishap::Blackout),
    ("moved_beacon", Mishap::BeaconMoved),
    ("bad_first_ranges", Mishap::BadFirstRanges),
    ("odometry_stop", Mishap::OdometryStop),
    ("odometry_jump", Mishap::OdometryJump),
    ("odometry_restart", Mishap::OdometryRestart),
    ("imu_stop", Mishap::ImuStop),
];

fn all() -> impl Iterator<Item = (&'static str, Mishap)> {
    KINDS.iter().map(|(name, kind)| (*name, Mishap::Lie(*kind))).chain(OTHERS)
}

impl Setting for Mishap {
    fn value(&self) -> Option<Value> {
        all().find(|it| it.1 == *self).map(|it| Value::Text(it.0.to_owned()))
    }
}

/// Those that a value of `faults.random` draws from.
pub(super) fn mishaps(value: &Value) -> Result<Vec<Mishap>, String> {
    let wanted = value.text()?;
    let is_picked = |name| name == wanted || (wanted == "any" && name != "none");
    let picked: Vec<Mishap> = all().filter(|it| is_picked(it.0)).map(|it| it.1).collect();
    let names = all().map(|it| it.0).collect::<Vec<_>>().join(", ");
    if picked.is_empty() {
        Err(format!("expected any, or one of {names}, found {value}"))
    } else {
        Ok(picked)
    }
}

impl Mishap {
    fn needs(self) -> Option<Suspect> {
        match self {
            Self::Lie(kind) => kind.culprit(),
            Self::OdometryStop | Self::OdometryJump | Self::OdometryRestart => {
                Some(Suspect::Odometry)
            }
            Self::ImuStop => Some(Suspect::Imu),
            _ => None,
        }
    }
}

impl Scenario {
    /// Each of anchors, odometry and an IMU is there half the time.
    pub(super) fn draw_fault_and_sensors(&mut self, draws: &mut Draws) -> Mishap {
        let mishap = self.mishaps[draws.index(self.mishaps.len())];
        let mut has = |input| (draws.index(2) == 1) | (mishap.needs() == Some(input));
        let [has_anchors, has_odometry, has_imu] =
            [Suspect::Survey, Suspect::Odometry, Suspect::Imu].map(&mut has);
        unless_given! { self:
            "anchors.count" => layout.anchor_count = 4 * usize::from(has_anchors),
            // Only where the IMU carries the vehicle alone does its fault do much harm.
            "odometry.enabled" => odometry.enabled = has_odometry && mishap.needs() != Some(Suspect::Imu),
            "imu.enabled" => imu.enabled = has_imu,
        }
        mishap
    }

    pub(super) fn draw_fault(&mut self, mishap: Mishap, draws: &mut Draws) {
        let from_s = self.duration_s * draws.even(0.03, 0.7);
        let during_s = Interval { from: from_s, to: from_s + draws.even(5.0, 20.0) };
        let (size, shift_m) = (draws.logarithmic(0.5, 2.0), draws.each_axis(5.0));
        let shift_m = shift_m.xy().push(shift_m.z / 5.0);
        let faults = &mut self.faults;
        match mishap {
            Mishap::Lie(kind) => {
                use LieKind::*;
                let is_wiring =
                    matches!(kind, SlowSpikes | PhantomBeacon | OdometryZDown | OdometryClock)
                        || (kind == OdometryStuck && draws.index(2) == 0);
                unless_given! { self:
                    "faults.lie.kind" => faults.lie.kind = kind,
                    "faults.lie.size" => faults.lie.size = size,
                    "faults.lie.during" => faults.lie.during_s = if is_wiring { self.faults.lie.during_s } else { during_s },
                }
            }
            Mishap::Blocked => self.draw_blocking(draws),
            Mishap::Blackout => faults.blackout_s = during_s,
            Mishap::BeaconMoved => (faults.move_s, faults.move_m) = (Some(from_s), shift_m),
            Mishap::BadFirstRanges => faults.bad_first_ranges = 1 + draws.index(3),
            Mishap::OdometryStop => faults.odometry_stop_s = during_s,
            Mishap::OdometryJump => {
                (faults.odometry_jump_s, faults.odometry_jump_m) = (Some(from_s), shift_m);
                faults.odometry_jump_rad = draws.even(-1.5, 1.5);
            }
            Mishap::OdometryRestart => {
                (faults.odometry_stop_s, faults.odometry_restart_s) = (during_s, Some(during_s.to));
            }
            Mishap::ImuStop => faults.imu_stop_s = during_s,
        }
    }

    /// The input that the flight's fault should be blamed on, where one lies.
    pub(crate) fn culprit(&self) -> Option<Suspect> {
        let faults = &self.faults;
        let spoils_link = faults.move_s.is_some() || !faults.nlos_s.is_empty();
        let jumps = self.has_gnss_jump().then_some(Suspect::Gnss);
        faults.lie.kind.culprit().or(jumps).or(spoils_link.then_some(Suspect::Link))
    }

    fn has_gnss_jump(&self) -> bool {
        self.gnss.enabled && !self.faults.gnss_jump_s.is_empty()
    }

    /// The same flight with a sound receiver, if its own jumps.
    pub(crate) fn without_gnss_jump(&self) -> Option<Self> {
        let mut sound = self.has_gnss_jump().then(|| self.clone())?;
        sound.faults.gnss_jump_s = Interval::default();
        Some(sound)
    }
}
