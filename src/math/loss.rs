//! How much a measurement is believed, and how much evidence settles a question.
//!
//! A cost is twice a negative log-likelihood, so a residual of n sigmas costs about n².

/// A hypothesis that costs this much more than another is ruled out: odds of 3000 to one.
pub(crate) const DECISIVE_COST: f64 = 16.0;
/// A residual that is beyond this by chance once in 370 times counts as a miss.
pub(crate) const RESIDUAL_SIGMAS: f64 = 3.0;
/// The Cauchy loss's width in sigmas, squared. It keeps 95% efficiency on Gaussian noise.
pub(crate) const CAUCHY_WIDTH2: f64 = 6.25;
/// The median of χ² with one degree of freedom.
pub(crate) const CHI_SQUARE_MEDIAN: f64 = 0.455;

/// The Cauchy loss of a residual, given as its square in sigmas.
pub(crate) fn robust_cost(sigmas2: f64) -> f64 {
    CAUCHY_WIDTH2 * (1.0 + sigmas2 / CAUCHY_WIDTH2).ln()
}

/// The derivative of `robust_cost`: the share of its weight that a measurement keeps.
pub(crate) fn robust_weight(sigmas2: f64) -> f64 {
    CAUCHY_WIDTH2 / (CAUCHY_WIDTH2 + sigmas2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_weight_is_the_slope_of_the_cost() {
        for sigmas2 in [0.1, 1.0, 9.0, 100.0] {
            let slope = (robust_cost(sigmas2 + 1e-6) - robust_cost(sigmas2)) / 1e-6;
            assert!((slope - robust_weight(sigmas2)).abs() < 1e-6);
        }
    }
}
