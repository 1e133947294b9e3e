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
/// A long series is cut down to its extremes in columns this wide.
const COLUMN_WIDTH: i32 = 6;
const TICK_SPACING: Point = [300.0, 140.0];

#[derive(Clone, Copy)]
pub(crate) enum Size {
    /// A quarter of the page's width.
    Small,
    Third,
    Half,
    /// Half of the width, and half as high.
    Low,
    /// Half of the width, with one scale on both axes.
    Map,
    /// As large as `Map`, with a scale for each axis.
    Tall,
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
    Smoothed,
    Fault,
    /// That of the text.
    Plain,
    /// One of eight, which repeat with dashes.
    Series(usize),
}

impl std::fmt::Display for Ink {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Estimate => out.write_str("ink0"),
            Self::Ambiguous => out.write_str("ink1"),
            Self::Verified => out.write_str("ink2"),
            Self::Anchor | Self::Smoothed => out.write_str("ink3"),
            Self::Fault => out.write_str("fault"),
            Self::Plain => out.write_str("plain"),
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
            Size::Low => ("half", 2280.0, 560.0),
            Size::Map | Size::Tall => ("half", 2280.0, 1700.0),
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

    /// For a line that crosses itself many times.
    pub(crate) fn hairline(&mut self, ink: Ink, points: impl IntoIterator<Item = Point>) {
        self.path("hairline", ink, points, "");
    }

    /// Any number of points with rising x, as a line through their peaks and one through their troughs.
    pub(crate) fn series(&mut self, ink: Ink, points: impl IntoIterator<Item = Point>) {
        let columns = self.columns(points);
        (0..2).for_each(|side| self.line(ink, columns.iter().map(|column| column[side])));
    }

    /// Of any number of points with rising x, the highest in each narrow column.
    pub(crate) fn peaks(&self, points: impl IntoIterator<Item = Point>) -> Vec<Point> {
        self.columns(points).into_iter().map(|[_, high]| high).collect()
    }

    /// Each column's lowest and highest point. They are not finite only where none of it is.
    fn columns(&self, points: impl IntoIterator<Item = Point>) -> Vec<[Point; 2]> {
        let (mut columns, mut last) = (Vec::<[Point; 2]>::new(), None);
        for point in points {
            let column = (self.axes[0].share(point[0]) * self.inner[0]) as i32 / COLUMN_WIDTH;
            match columns.last_mut().filter(|_| last == Some(column)) {
                Some([low, high]) if !low[1].is_finite() => [*low, *high] = [point; 2],
                Some([low, _]) if point[1] < low[1] => *low = point,
                Some([_, high]) if point[1] > high[1] => *high = point,
                Some(_) => {}
                None => columns.push([point; 2]),
            }
            last = Some(column);
        }
        columns
    }

    /// Shades the chart's whole height between each pair of x, which must rise.
    pub(crate) fn bands(&mut self, ink: Ink, spans: impl IntoIterator<Item = [f64; 2]>) {
        let mut joined: Vec<[i32; 2]> = Vec::new();
        for span in spans {
            let [from, until] =
                span.map(|x| (self.axes[0].share(x).clamp(-0.1, 1.1) * self.inner[0]) as i32);
            let until = until.max(from + COLUMN_WIDTH);
            match joined.last_mut() {
                Some([_, end]) if from <= *end => *end = until.max(*end),
                _ => joined.push([from, until]),
            }
        }
        let height = self.inner[1];
        let _ = write!(self.marks, r#"<path class="area {ink}" d=""#);
        for [from, until] in joined {
            let _ = write!(self.marks, "M{from} 0H{until}v{height}H{from}z");
        }
        self.marks.push_str(r#""/>"#);
    }

    /// A ring at the first point and a square at the second, each with its name.
    pub(crate) fn ends(&mut self, [start, end]: [Point; 2]) {
        self.path("mark", Ink::Plain, [start], "m-24 0a24 24 0 0 0 48 0 24 24 0 0 0-48 0");
        self.path("mark", Ink::Plain, [end], "m-20-20h40v40h-40z");
        self.label(start, "start");
        self.text(end, "end", 62);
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

    /// Small crosses, for many.
    pub(crate) fn specks(&mut self, ink: Ink, points: impl IntoIterator<Item = Point>) {
        self.path("hairline", ink, points, "m-7-7 14 14m0-14-14 14");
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
        const MAX_LETTERS: usize = 20;
        match text.char_indices().nth(MAX_LETTERS) {
            Some((cut, _)) => self.text(point, &format!("{}…", &text[..cut]), -20),
            None => self.text(point, text, -20),
        }
    }

    fn text(&mut self, point: Point, text: &str, drop: i32) {
        if let Some([x, y]) = self.place(point) {
            let (side, x) = if f64::from(x) + LETTER_WIDTH * (text.chars().count() + 2) as f64
                > self.inner[0]
            {
                ("end", x - 24)
            } else {
                ("start", x + 24)
            };
            let y = (y + drop).clamp(40, self.inner[1] as i32 - 10);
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
            r#"<text class="across" x="{}" y="{}">{}</text>"#,
            width / 2,
            height + 120,
            Escaped(&x_axis.label)
        )?;
        let (y_label, x, y) = (Escaped(&y_axis.label), -height / 2, 42 - left);
        write!(
            out,
            r#"<text class="upward" transform="rotate(-90)" x="{x}" y="{y}">{y_label}</text>"#
        )?;
        // The inner picture clips what lies outside the axes.
        writeln!(out, r#"<svg width="{width}" height="{height}">{marks}</svg></svg></figure>"#)
    }
}
