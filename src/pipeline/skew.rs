//! Finds an input that runs on another clock than the ranges, before it can lock them out.

use super::status::Input;

/// Both inputs must go on for this long, and stay apart. A backlog or a loop does not last.
const PATIENCE_S: f64 = 2.0;

/// Stamps of the input that is ahead and of the one behind, when they were first seen apart.
#[derive(Clone, Copy, Debug)]
struct Gap {
    first_s: [f64; 2],
    latest_s: [f64; 2],
}

impl Gap {
    fn has_lasted(&self) -> bool {
        (0..2).all(|end| (self.latest_s[end] - self.first_s[end]).abs() >= PATIENCE_S)
    }

    fn width_s(&self) -> f64 {
        self.latest_s[0] - self.latest_s[1]
    }
}

#[derive(Clone, Debug)]
pub(super) struct Skew {
    window_s: f64,
    latest_s: [Option<f64>; Input::COUNT],
    /// By input: where it leads the ranges, and where it lags them.
    leads: [Option<Gap>; Input::COUNT],
    lags: [Option<Gap>; Input::COUNT],
}

impl Skew {
    pub(super) fn new(window_s: f64) -> Self {
        Self {
            window_s,
            latest_s: [None; Input::COUNT],
            leads: [None; Input::COUNT],
            lags: [None; Input::COUNT],
        }
    }

    /// A gap is measured when the input that is behind arrives, so a slow rate does not count as one.
    pub(super) fn observe(&mut self, input: Input, time_s: f64) {
        self.latest_s[input as usize] = Some(time_s);
        let follow = |gap: &mut Option<Gap>, ahead_s: Option<f64>| {
            *gap = ahead_s.filter(|ahead_s| ahead_s - time_s > self.window_s).map(|ahead_s| {
                let latest_s = [ahead_s, time_s];
                Gap { first_s: gap.map_or(latest_s, |gap| gap.first_s), latest_s }
            });
        };
        if input == Input::Ranges {
            self.leads.iter_mut().zip(self.latest_s).for_each(|(gap, own_s)| follow(gap, own_s));
        } else {
            follow(&mut self.lags[input as usize], self.latest_s[Input::Ranges as usize]);
        }
    }

    /// How far the input's stamps are ahead of the ranges', if that rules it out.
    pub(super) fn lead_s(&self, input: Input) -> Option<f64> {
        let width_s = |gaps: &[Option<Gap>; Input::COUNT]| {
            gaps[input as usize].filter(Gap::has_lasted).as_ref().map(Gap::width_s)
        };
        width_s(&self.leads).or_else(|| width_s(&self.lags).map(|lag_s| -lag_s))
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        Input::ALL.into_iter().filter_map(|input| {
            let lead_s = self.lead_s(input)?;
            Some(format!(
                "the {} input is left out, since its stamps are {:.1} s {} the ranges': put the \
                 drivers on one clock, set `input.<input>.stamp` to `arrival` for the one that is off, or raise \
                 `reorder_window` if it is only a delay",
                input.name(),
                lead_s.abs(),
                if lead_s > 0.0 { "ahead of" } else { "behind" }
            ))
        })
    }
}
