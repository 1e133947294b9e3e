//! An axis: its span, and round numbers to mark along it.

/// A logarithmic axis shows nothing below this.
const SMALLEST_POSITIVE: f64 = 1e-4;
/// Keeps an estimate that has run away from overflowing the span.
const LARGEST: f64 = 1e15;

#[derive(Clone, Debug)]
enum Scale {
    Linear,
    /// The span is in decades.
    Logarithmic,
    /// The first name stands at zero, the next at one.
    Names(Vec<String>),
}

#[derive(Clone, Debug)]
pub(crate) struct Axis {
    pub(super) label: String,
    scale: Scale,
    start: f64,
    end: f64,
}

impl Axis {
    /// Covers the finite values, with a margin.
    pub(crate) fn linear(label: &str, values: impl IntoIterator<Item = f64>) -> Self {
        Self::covering(label, Scale::Linear, values.into_iter(), 0.0)
    }

    /// With no margin.
    pub(crate) fn between(label: &str, [start, end]: [f64; 2]) -> Self {
        let wide = Self::linear(label, [start, end]);
        if end - start > wide.span() / 2.0 { Self { start, end, ..wide } } else { wide }
    }

    pub(crate) fn logarithmic(label: &str, values: impl IntoIterator<Item = f64>) -> Self {
        let positive = values.into_iter().filter(|value| *value > 0.0);
        let (low, high) = extent(positive).unwrap_or((1.0, 1.0));
        Self::covering(label, Scale::Logarithmic, [low, high].map(decades).into_iter(), 0.6)
    }

    /// As a y axis, it reads from the top down.
    pub(crate) fn names(names: Vec<String>) -> Self {
        let start = names.len() as f64 - 0.5;
        Self { label: String::new(), scale: Scale::Names(names), start, end: -0.5 }
    }

    fn covering(
        label: &str,
        scale: Scale,
        values: impl Iterator<Item = f64>,
        least_span: f64,
    ) -> Self {
        let (low, high) = extent(values).unwrap_or((0.0, 0.0));
        let mut axis = Self { label: label.to_owned(), scale, start: low, end: high };
        let is_a_point = high - low <= 1e-9 * high.abs().max(1.0);
        axis.widen_to(if is_a_point { 1.0 } else { least_span.max(1.08 * (high - low)) });
        axis
    }

    pub(super) fn span(&self) -> f64 {
        self.end - self.start
    }

    pub(super) fn widen_to(&mut self, span: f64) {
        let middle = self.start.midpoint(self.end);
        (self.start, self.end) = (middle - span / 2.0, middle + span / 2.0);
    }

    /// Zero at the start of the axis and one at its end.
    pub(super) fn share(&self, value: f64) -> f64 {
        let place = if matches!(self.scale, Scale::Logarithmic) { decades(value) } else { value };
        (place - self.start) / self.span()
    }

    /// At most about `wanted` values with their labels, or every name.
    pub(super) fn ticks(&self, wanted: f64) -> Vec<(f64, String)> {
        match &self.scale {
            Scale::Names(names) => (0..).map(f64::from).zip(names.iter().cloned()).collect(),
            Scale::Linear => even_ticks(self.start, self.end, wanted),
            Scale::Logarithmic if self.span() < 1.0 => {
                even_ticks(10_f64.powf(self.start), 10_f64.powf(self.end), wanted / 1.5)
            }
            Scale::Logarithmic => {
                let digits: &[f64] =
                    if 3.0 * self.span() <= wanted + 1.0 { &[1.0, 2.0, 5.0] } else { &[1.0] };
                let step = (self.span() / wanted).round().max(1.0);
                let ticks = multiples(self.start - 1.0, self.end, step).flat_map(|power| {
                    let values = digits.iter().map(move |digit| digit * 10_f64.powf(power));
                    values.map(move |value| (value, label(value, (-power).max(0.0) as usize)))
                });
                let is_shown = |value: f64| {
                    value >= SMALLEST_POSITIVE && (0.0..=1.0).contains(&self.share(value))
                };
                ticks.filter(|(value, _)| is_shown(*value)).collect()
            }
        }
    }
}

fn even_ticks(start: f64, end: f64, wanted: f64) -> Vec<(f64, String)> {
    let step = round_step((end - start) / wanted);
    let decimals = (-step.log10().floor()).max(0.0) as usize;
    multiples(start, end, step).map(|value| (value, label(value, decimals))).collect()
}

fn multiples(start: f64, end: f64, step: f64) -> impl Iterator<Item = f64> {
    ((start / step).ceil() as i64..=(end / step).floor() as i64)
        .map(move |count| count as f64 * step)
}

fn decades(value: f64) -> f64 {
    if value < SMALLEST_POSITIVE { SMALLEST_POSITIVE.log10() } else { value.log10() }
}

fn extent(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    let spans = values.filter(|value| value.abs() <= LARGEST).map(|value| (value, value));
    spans.reduce(|(low, high), (value, _)| (low.min(value), high.max(value)))
}

/// The least of 1, 2 and 5 times a power of ten that is at least `step`.
fn round_step(step: f64) -> f64 {
    let power = 10_f64.powf(step.log10().floor());
    [1.0, 2.0, 5.0].into_iter().find(|digit| digit * power >= step).unwrap_or(10.0) * power
}

fn label(value: f64, decimals: usize) -> String {
    if value.abs() >= 1e8 { format!("{value:.1e}") } else { format!("{value:.decimals$}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: &Axis) -> Vec<String> {
        axis.ticks(6.0).into_iter().map(|(_, label)| label).collect()
    }

    #[test]
    fn ticks_are_round_numbers() {
        assert_eq!(labels(&Axis::linear("", [-0.21, 0.62])), ["-0.2", "0.0", "0.2", "0.4", "0.6"]);
        assert_eq!(labels(&Axis::logarithmic("", [0.04, 0.6])), ["0.05", "0.1", "0.2", "0.5"]);
        assert_eq!(labels(&Axis::logarithmic("", [0.0, 0.02, 90.0])), ["0.1", "1", "10", "100"]);
    }

    #[test]
    fn any_values_give_an_axis_with_a_few_ticks() {
        let awkward = [0.0, 1e-300, -3.0, 4e6, 4e6 + 1e-9, 1e15, 1e308, f64::INFINITY, f64::NAN];
        for (first, second) in awkward.into_iter().flat_map(|first| awkward.map(|it| (first, it))) {
            for axis in [Axis::linear("", [first, second]), Axis::logarithmic("", [first, second])]
            {
                assert!(axis.span() > 0.0 && (1..=9).contains(&labels(&axis).len()), "{axis:?}");
            }
        }
    }
}
