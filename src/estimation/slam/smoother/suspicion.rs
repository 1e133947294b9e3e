//! What the data would make of a key whose prior is narrow, and what that does to the estimate.
//!
//! How far such a key has given way shows the value that its wide prior would allow. Its covariance with
//! the other keys shows how they would move with it.

use nalgebra::{Matrix3, Vector3};

use super::Smoother;
use crate::estimation::ekf::Navigator;
use crate::estimation::models::{Prior, Priors};
use crate::estimation::state::Key;
use crate::math::loss::{DECISIVE_COST, RESIDUAL_SIGMAS};
use crate::types::notice::Notice;

/// A bend is never quite along its tangent. This share of its square goes to every axis.
const SIDEWAYS_SHARE: f64 = 0.05;

struct Suspicion {
    key: Key,
    is_held: bool,
    is_wide: bool,
    /// With the wide prior.
    value: f64,
    /// What the wide prior would save.
    cost: f64,
    /// The mean square of the key's error, beyond the filter's variance of it.
    excess_variance: f64,
}

impl Smoother {
    /// What the narrow priors leave out of a position's covariance.
    pub(in crate::estimation::slam) fn widening_m2(&self, of: Key) -> Matrix3<f64> {
        Suspicion::notable(&self.navigator).map(|it| it.widening_m2(self, of)).sum()
    }

    /// The part of `widening_m2` that all positions share, as one sigma of each cause.
    pub(in crate::estimation::slam) fn widening_causes_m(
        &self,
        of: Key,
    ) -> impl Iterator<Item = Vector3<f64>> {
        Suspicion::notable(&self.navigator)
            .map(move |it| self.slope_m(of, it.key) * it.excess_variance.sqrt())
    }

    /// What its narrow prior leaves out of the yaw-rate bias's variance.
    pub(super) fn unproven_bias_rad2_s2(&self) -> f64 {
        let suspicion = Suspicion::of(&self.navigator, Key::YawRateBias);
        suspicion.filter(|it| !it.is_held).map_or(0.0, |it| it.excess_variance)
    }

    /// Gives a key its other prior if the data asks for that. The next solve brings it into the filter.
    pub(in crate::estimation::slam) fn reconsider_priors(&mut self) {
        if let Some(key) = Suspicion::proven(&self.navigator) {
            self.navigator.priors.toggle(key);
            self.solver.insist(self.now_s());
        }
    }

    /// For a run that misfits. A yaw-rate bias is far commoner than any fault, and anchors keep it from
    /// bending the map, so among them it gets its wide prior as soon as that is the likelier.
    pub(in crate::estimation::slam) fn allow_yaw_rate_bias(&mut self) {
        let bias = Suspicion::of(&self.navigator, Key::YawRateBias).filter(|_| !self.is_frame_free);
        if bias.is_some_and(|it| !it.is_held && !it.is_wide && it.cost > 0.0) && !self.is_solving()
        {
            self.navigator.priors.toggle(Key::YawRateBias);
            self.solver.insist(self.now_s());
            self.start_solve();
        }
    }

    pub(in crate::estimation::slam) fn left_out(&self) -> impl Iterator<Item = Notice> {
        Suspicion::notable(&self.navigator).filter_map(|it| it.notice())
    }
}

impl Suspicion {
    fn of(navigator: &Navigator, key: Key) -> Option<Self> {
        let prior =
            navigator.priors.of(key).filter(|prior| prior.narrow_sigma < prior.wide_sigma)?;
        let present = navigator.ekf.estimated(key, 0.0)?;
        let from_data = (present.sigma.powi(-2) - prior.variance().recip()).max(0.0);
        let pull = present.value / present.sigma.powi(2);
        let variance = |sigma: f64| (from_data + sigma.powi(-2)).recip();
        // Twice the logarithm of the evidence, in which a wide prior pays for its width.
        let evidence =
            |sigma: f64| pull.powi(2) * variance(sigma) - (from_data * sigma.powi(2)).ln_1p();
        let value = pull * variance(prior.wide_sigma);
        Some(Self {
            key,
            is_held: prior.is_held,
            is_wide: prior.sigma == prior.wide_sigma,
            value,
            cost: evidence(prior.wide_sigma) - evidence(prior.narrow_sigma),
            excess_variance: (value - present.value).powi(2)
                + (variance(prior.wide_sigma) - present.sigma.powi(2)).max(0.0),
        })
    }

    /// Of the keys whose priors are picked.
    fn all(navigator: &Navigator, is_picked: impl Fn(Prior) -> bool) -> impl Iterator<Item = Self> {
        let keys = Priors::WATCHED.into_iter();
        keys.filter(move |key| navigator.priors.of(*key).is_some_and(&is_picked))
            .filter_map(|key| Self::of(navigator, key))
    }

    /// One error shows in several keys, so only the clearest is believed.
    fn clearest(navigator: &Navigator, is_held: bool, least_cost: f64) -> Option<Self> {
        let picked = Self::all(navigator, |it| it.is_held == is_held)
            .filter(|it| !it.is_wide && it.cost > least_cost);
        picked.max_by(|a, b| a.cost.total_cmp(&b.cost))
    }

    /// A key that has earned its wide prior, or that has lost its claim to it.
    fn proven(navigator: &Navigator) -> Option<Key> {
        Self::clearest(navigator, false, RESIDUAL_SIGMAS.powi(2))
            .or_else(|| Self::all(navigator, |_| true).find(|it| it.is_wide && it.cost < 0.0))
            .map(|it| it.key)
    }

    /// Those that widen the covariances. A key that the settings leave out does so only once it shows.
    fn notable(navigator: &Navigator) -> impl Iterator<Item = Self> {
        let bending = [Key::RangeScale, Key::YawRateBias, Key::OdometryScale];
        (bending.into_iter().filter_map(|key| Self::of(navigator, key)))
            .filter(|it| !it.is_held)
            .chain(Self::clearest(navigator, true, DECISIVE_COST))
    }

    /// What a position's covariance must gain.
    fn widening_m2(&self, smoother: &Smoother, of: Key) -> Matrix3<f64> {
        let (slope_m, navigator) = (smoother.slope_m(of, self.key), &smoother.navigator);
        let sideways_m2 =
            navigator.each_axis(SIDEWAYS_SHARE * slope_m.norm_squared() * f64::from(self.is_held));
        (slope_m * slope_m.transpose() + sideways_m2) * self.excess_variance
    }

    fn notice(&self) -> Option<Notice> {
        const TO_AUTO: &str = "set `range.calibrate` to `auto`";
        let (what, remedy) = match self.key {
            Key::RangeScale => ("a range scale error", TO_AUTO),
            Key::RangeOffset => ("a range offset (m)", TO_AUTO),
            _ => ("a yaw-rate bias (rad/s)", "leave `odometry.yaw_rate_bias_sigma` out"),
        };
        self.is_held.then_some(Notice::LeftOut { what, value: self.value, remedy })
    }
}
