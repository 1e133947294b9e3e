//! Named rows of coloured spans along one axis. Their text is HTML, so it stays legible at any width.

use std::fmt::Write;

use super::document::Escaped;
use super::{Axis, Ink};

/// A span covers at least one of these steps, so that the briefest stays in sight.
const STEPS: usize = 500;

pub(crate) struct Strips {
    axis: Axis,
    rows: String,
}

/// Later spans cover earlier ones.
pub(crate) struct Strip<'a> {
    axis: &'a Axis,
    steps: [Option<Ink>; STEPS],
}

impl Strip<'_> {
    pub(crate) fn paint(&mut self, ink: Ink, spans: impl IntoIterator<Item = [f64; 2]>) {
        for span in spans {
            let [from, until] = span.map(|value| self.axis.share(value) * STEPS as f64);
            if until >= 0.0 && from <= STEPS as f64 {
                let first = (from as usize).min(STEPS - 1);
                self.steps[first..(until.ceil() as usize).clamp(first + 1, STEPS)].fill(Some(ink));
            }
        }
    }
}

impl Strips {
    pub(crate) fn new(axis: Axis) -> Self {
        Self { axis, rows: String::new() }
    }

    pub(crate) fn row(&mut self, name: &str, paint: impl FnOnce(&mut Strip)) {
        let mut strip = Strip { axis: &self.axis, steps: [None; STEPS] };
        paint(&mut strip);
        let (out, name) = (&mut self.rows, Escaped(name));
        let _ =
            write!(out, r#"<bdi title="{name}">{name}</bdi><svg role="img" aria-label="{name}" "#);
        let _ = write!(out, r#"viewBox="0 0 {STEPS} 1" preserveAspectRatio="none">"#);
        let mut x = 0;
        for run in strip.steps.chunk_by(PartialEq::eq) {
            if let (Some(ink), width) = (run[0], run.len()) {
                let _ = write!(out, r#"<rect class="{ink}" x="{x}" width="{width}" height="1"/>"#);
            }
            x += run.len();
        }
        out.push_str("</svg>\n");
    }

    pub(super) fn write_to(&self, out: &mut String) -> std::fmt::Result {
        let (rows, label) = (&self.rows, Escaped(&self.axis.label));
        write!(out, r#"<div class="strips">{rows}<small>{label}</small><div class="ticks">"#)?;
        for (value, label) in self.axis.ticks(8.0) {
            let percent = 100.0 * self.axis.share(value);
            write!(out, r#"<small style="left:{percent:.1}%">{label}</small>"#)?;
        }
        writeln!(out, "</div></div>")
    }
}
