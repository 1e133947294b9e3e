//! How much a range is believed, given how far it is from its prediction.

/// The Cauchy loss's width in sigmas, squared. It keeps 95% efficiency on Gaussian noise.
pub(crate) const CAUCHY_WIDTH2: f64 = 6.25;
/// The median of χ² with one degree of freedom.
pub(crate) const CHI_SQUARE_MEDIAN: f64 = 0.455;
/// A range further off than this has no pull at all, or one-sided outliers would bias the map.
pub(crate) const GATE_SIGMAS: f64 = 4.0;
/// Where all of the error is multipath, the loss is this much narrower for ranges that read long.
const LONG_NARROWING: f64 = 2.5;
/// At this speed, pure multipath halves a range's weight: ranges from one place share their error.
const HALF_WEIGHT_SPEED_M_S: f64 = 0.3;
/// Even a hover wanders.
const MIN_SPEED_M_S: f64 = 0.05;

/// The loss of a residual, given as its square in sigmas.
pub(crate) fn robust_cost(sigmas2: f64) -> f64 {
    CAUCHY_WIDTH2 * (1.0 + sigmas2 / CAUCHY_WIDTH2).ln()
}

/// The derivative of `robust_cost`: the share of its weight that a measurement keeps.
pub(crate) fn robust_weight(sigmas2: f64) -> f64 {
    CAUCHY_WIDTH2 / (CAUCHY_WIDTH2 + sigmas2)
}

/// The part of a node's range error that persists from one range to the next. Zero for white noise.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Multipath {
    pub variance_m2: f64,
    /// Of the whole error's variance.
    pub share: f64,
}

impl Multipath {
    /// A detour only ever lengthens a range, so long ones are believed less. White noise has no such side.
    pub(crate) fn narrowing(&self, excess_m: f64) -> f64 {
        if excess_m > 0.0 { 1.0 + LONG_NARROWING * self.share } else { 1.0 }
    }

    /// The cost of a range that reads `excess_m` long, and its weight per m² in least squares.
    pub(crate) fn loss(&self, excess_m: f64, variance_m2: f64, speed_m_s: f64) -> (f64, f64) {
        let sigmas2 = excess_m.powi(2) / variance_m2;
        let narrowing = self.narrowing(excess_m);
        let sharing = 1.0 + self.share * HALF_WEIGHT_SPEED_M_S / (speed_m_s + MIN_SPEED_M_S);
        let cost =
            robust_cost(narrowing * sigmas2.min(GATE_SIGMAS.powi(2))) / (narrowing * sharing);
        let weight = robust_weight(narrowing * sigmas2) / (sharing * variance_m2);
        (cost, if sigmas2 < GATE_SIGMAS.powi(2) { weight } else { 0.0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_weight_is_the_slope_of_the_cost() {
        for multipath in [Multipath::default(), Multipath { variance_m2: 0.1, share: 0.8 }] {
            for excess_m in [-3.0, -1.2, -0.1, 0.3, 1.9, 2.5] {
                let (cost, weight) = multipath.loss(excess_m, 0.25, 1.0);
                let slope = (multipath.loss(excess_m + 1e-7, 0.25, 1.0).0 - cost) / 1e-7;
                assert!((slope - 2.0 * weight * excess_m).abs() < 1e-4, "at {excess_m}");
            }
        }
    }
}
