//! Arithmetic that the compiler can do for several numbers at once.

use std::f64::consts::{FRAC_1_SQRT_2, LN_2};

use multiversion::multiversion;

pub(crate) const LANES: usize = 4;
pub(crate) type Lanes = [f64; LANES];

#[inline(always)]
pub(crate) fn each(of: impl FnMut(usize) -> f64) -> Lanes {
    std::array::from_fn(of)
}

/// `sum += factor · other`, over the length of `sum`.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
pub(crate) fn add_scaled(sum: &mut [f64], other: &[f64], factor: f64) {
    sum.iter_mut().zip(other).for_each(|(sum, other)| *sum += factor * other);
}

/// Over the length of `first`.
#[multiversion(targets("x86_64+avx+avx2", "aarch64+neon"))]
pub(crate) fn dot(first: &[f64], second: &[f64]) -> f64 {
    let ((first, first_rest), (second, second_rest)) =
        (first.as_chunks::<LANES>(), second[..first.len()].as_chunks::<LANES>());
    let sums = first
        .iter()
        .zip(second)
        .fold([0.0; LANES], |sums, (a, b)| each(|it| sums[it] + a[it] * b[it]));
    first_rest.iter().zip(second_rest).map(|(a, b)| a * b).chain(sums).sum()
}

/// The natural logarithm of a number from one up, with no branch and no table.
#[inline(always)]
pub(crate) fn ln(number: f64) -> f64 {
    const TWO_TO_52: f64 = (1u64 << 52) as f64;
    let exponent = number.to_bits().wrapping_sub(FRAC_1_SQRT_2.to_bits()) >> 52;
    let rest = f64::from_bits(number.to_bits().wrapping_sub(exponent << 52));
    let ratio = (rest - 1.0) / (rest + 1.0);
    let series = [13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0]
        .iter()
        .fold(0.0, |sum, odd| sum * (ratio * ratio) + 2.0 / odd);
    (f64::from_bits(TWO_TO_52.to_bits() | exponent) - TWO_TO_52) * LN_2 + ratio * series
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_logarithm_is_good_to_twelve_digits() {
        for number in (0..2000).map(|step| 1.03f64.powi(step)) {
            assert!((super::ln(number) - number.ln()).abs() < 1e-12, "{number}");
        }
    }
}
