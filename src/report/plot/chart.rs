//! One SVG chart. A whole series is one path of integer points, which is what keeps pages cheap.

use std::f64::consts::TAU;
use std::fmt::Write;

use nalgebra::{Matrix2, Vector2};

use super::Axis;
use super::document::Escaped;

pub(crate) type Point = [f64; 2];

// Lengths are in the SVG's own units: about a quarter of a pixel, so that integers are fine enough.
const LETTER_WIDTH: f64 = 27.0;
const MARGIN: f64 = 30.0;
/// Room for half of the last label.
const RIGHT_MARGIN: f64 = 65.0;
const X_LABELS_HEIGHT: f64 = 135.0;
const Y_LABEL_WIDTH: f64 = 75.0;
const ROW_HEIGHT: f64 = 72.0;
const TICK_SPACING: Point = [300.0, 140.0];

#[derive(Clone, Copy)]
pub(crate) enum Size {
    /// A quarter of the page's width.
    Small,
    Third,
    Half,
    /// Half of the width, with one scale on both axes.
    Map,
    /// The full width, and the height for this many named rows.
    Rows(usize),
}

/// A colour of the style sheet.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ink {
    Estimate,
    Truth,
    Verified,
    Ambiguous,
    Anchor,
    /// One of eight, which repeat with dashes.
    Series(usize),
}

impl std::fmt::Display for Ink {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Estimate => out.write_str("ink0"),
            Self::Ambiguous => out.write_str("ink1"),
            Self::Verified => out.write_str("ink2"),
            Self::Anchor => out.write_str("ink3"),
            Self::Truth => out.write_str("truth"),
            Self::Series(index) if index / 8 % 2 == 1 => write!(out, "ink{} dashed", index % 8),
            Self::Series(index) => write!(out, "ink{}", index % 8),
        }
    }
}

pub(crate) struct Chart {
    title: String,
    /// The style sheet's class for the width.
    class: &'static str,
    axes: [Axis; 2],
    left: f64,
    /// The width and the height inside the axes.
    inner: Point,
    marks: String,
}

impl Chart {
    pub(crate) fn new(title: &str, size: Size, x: Axis, y: Axis) -> Self {
        let (class, width, height) = match size {
            Size::Small => ("small", 1120.0, 520.0),
            Size::Third => ("third", 1500.0, 800.0),
            Size::Half => ("half", 2280.0, 1100.0),
            Size::Map => ("half", 2280.0, 1700.0),
            Size::Rows(count) => ("full", 4600.0, ROW_HEIGHT * count as f64),
        };
        let mut axes = [x, y];
        let fit = |y: &Axis| {
            let ticks = y.ticks(height / TICK_SPACING[1]);
            let letters = ticks.iter().map(|(_, label)| label.chars().count()).max().unwrap_or(0);
            (Y_LABEL_WIDTH + LETTER_WIDTH * letters.max(4) as f64).min(width / 2.0)
        };
        let left = fit(&axes[1]);
        let inner = [width - left - RIGHT_MARGIN, height];
        if matches!(size, Size::Map) {
            let per_unit = (axes[0].span() / inner[0]).max(axes[1].span() / inner[1]);
            (0..2).for_each(|index| axes[index].widen_to(per_unit * inner[index]));
        }
        Self { title: title.to_owned(), class, axes, left, inner, marks: String::new() }
    }

    pub(crate) fn line(&mut self, ink: Ink, points: impl IntoIterator<Item = Point>) {
        self.path("line", ink, points, "");
    }

    /// A translucent polygon.
    pub(crate) fn area(&mut self, ink: Ink, outline: impl IntoIterator<Item = Point>) {
        self.path("area", ink, outline, "");
    }

    /// Small and translucent, for many.
    pub(crate) fn scatter(&mut self, ink: Ink, points: impl IntoIterator<Item = Point>) {
        self.path("scatter", ink, points, "h0");
    }

    pub(crate) fn dots(&mut self, ink: Ink, points: impl IntoIterator<Item = Point>) {
        self.path("dots", ink, points, "h0");
    }

    pub(crate) fn crosses(&mut self, ink: Ink, points: impl IntoIterator<Item = Point>) {
        self.path("line", ink, points, "m-20-20 40 40m0-40-40 40");
    }

    /// The points within this many sigmas.
    pub(crate) fn ellipse(
        &mut self,
        ink: Ink,
        centre: Point,
        covariance: Matrix2<f64>,
        sigmas: f64,
    ) {
        let Some(root) = (covariance + Matrix2::identity() * 1e-9).cholesky() else { return };
        let outline = (0..32).map(|step| {
            let (sine, cosine) = (TAU * f64::from(step) / 32.0).sin_cos();
            (Vector2::from(centre) + root.l() * Vector2::new(cosine, sine) * sigmas).into()
        });
        self.area(ink, outline);
    }

    pub(crate) fn label(&mut self, point: Point, text: &str) {
        if let Some([x, y]) = self.place(point) {
            let (side, x) = if f64::from(x) > 0.9 * self.inner[0] {
                ("end", x - 24)
            } else {
                ("start", x + 24)
            };
            let y = (y - 20).max(40);
            let _ = write!(
                self.marks,
                r#"<text class="{side} name" x="{x}" y="{y}">{}</text>"#,
                Escaped(text)
            );
        }
    }

    /// Joins the points, or where there is a `stamp`, draws that at each.
    fn path(
        &mut self,
        class: &str,
        ink: Ink,
        points: impl IntoIterator<Item = Point>,
        stamp: &str,
    ) {
        let _ = write!(self.marks, r#"<path class="{class} {ink}" d=""#);
        let (mut last, mut digits) = (None, itoa::Buffer::new());
        for point in points {
            let place = self.place(point);
            if let Some([x, y]) = place.filter(|_| place != last) {
                self.marks.push(if last.is_none() || !stamp.is_empty() { 'M' } else { 'L' });
                self.marks.push_str(digits.format(x));
                self.marks.push(' ');
                self.marks.push_str(digits.format(y));
                self.marks.push_str(stamp);
            }
            last = place;
        }
        self.marks.push_str(r#""/>"#);
    }

    /// `None` for a point that is not finite, which breaks a line.
    fn place(&self, [x, y]: Point) -> Option<[i32; 2]> {
        let shares = [self.axes[0].share(x), 1.0 - self.axes[1].share(y)];
        // Browsers drop paths that reach very far outside the picture.
        let scaled =
            |index: usize| (shares[index].clamp(-100.0, 100.0) * self.inner[index] + 0.5) as i32;
        (x.is_finite() && y.is_finite()).then(|| [scaled(0), scaled(1)])
    }

    pub(super) fn write_to(&self, out: &mut String) -> std::fmt::Result {
        let Self { class, left, marks, axes: [x_axis, y_axis], inner: [width, height], .. } = self;
        let [left, width, height, margin] =
            [*left, *width, *height, MARGIN].map(|length| length as i32);
        let (title, below) = (Escaped(&self.title), X_LABELS_HEIGHT as i32);
        write!(out, r#"<figure class="{class}"><figcaption>{title}</figcaption>"#)?;
        let view = [-left, -margin, left + width + RIGHT_MARGIN as i32, margin + height + below];
        write!(
            out,
            r#"<svg role="img" aria-label="{title}" viewBox="{} {} {} {}">"#,
            view[0], view[1], view[2], view[3]
        )?;
        let mut grid = String::new();
        for (value, label) in x_axis.ticks(self.inner[0] / TICK_SPACING[0] + 1.0) {
            let x = (x_axis.share(value) * self.inner[0]) as i32;
            write!(grid, "M{x} 0v{height}")?;
            write!(out, r#"<text x="{x}" y="{}">{label}</text>"#, height + 58)?;
        }
        for (value, label) in y_axis.ticks(self.inner[1] / TICK_SPACING[1]) {
            let y = ((1.0 - y_axis.share(value)) * self.inner[1]) as i32;
            write!(grid, "M0 {y}h{width}")?;
            write!(out, r#"<text class="end" x="-14" y="{}">{}</text>"#, y + 15, Escaped(&label))?;
        }
        write!(out, r#"<path class="grid" d="{grid}M0 0h{width}v{height}H0z"/>"#)?;
        write!(
            out,
            r#"<text x="{}" y="{}">{}</text>"#,
            width / 2,
            height + 120,
            Escaped(&x_axis.label)
        )?;
        let (y_label, x, y) = (Escaped(&y_axis.label), -height / 2, 42 - left);
        write!(out, r#"<text transform="rotate(-90)" x="{x}" y="{y}">{y_label}</text>"#)?;
        // The inner picture clips what lies outside the axes.
        writeln!(out, r#"<svg width="{width}" height="{height}">{marks}</svg></svg></figure>"#)
    }
}
