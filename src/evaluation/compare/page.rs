//! The results as one page of plots.

use std::slice;

use super::columns::figure;
use super::plan::describe;
use super::run::Outcome;
use super::tables::printed_columns;
use crate::evaluation::report::plot::{Axis, Chart, Document, Ink, Point, Size};

/// A plot's title, its unit, and the key of its column. The limit's column has `limit_` in front.
type Plot = (&'static str, &'static str, &'static str);

const PLOTS: [Plot; 7] = [
    ("Mean map error", "m", "map_error_m"),
    ("Path RMSE", "m", "path_rmse_m"),
    ("Beacon NEES", "3 is honest; 2 in a plane", "beacon_nees"),
    ("Pose NEES", "3 is honest; 2 in a plane", "pose_nees"),
    ("Median time to verified", "s", "time_to_verified_s"),
    ("Cost of a run", "ms", "run_ms"),
    ("Worst single push", "ms", "worst_push_ms"),
];
const PLOTS_OF_LOGS: [Plot; 2] = [
    ("Map RMSE, aligned", "m", "map_rmse_aligned_m"),
    ("Path RMSE, aligned", "m", "path_rmse_aligned_m"),
];
/// More single runs than this add nothing to a row's picture.
const MAX_RUNS_SHOWN: usize = 200;

pub(crate) fn html(title: &str, description: &str, outcomes: &[Outcome]) -> String {
    let mut document = Document::new(title);
    document.paragraph(description);
    table(&mut document, outcomes);
    let has_logs = outcomes.iter().any(Outcome::is_recorded);
    let plots: Vec<Plot> = PLOTS_OF_LOGS.into_iter().filter(|_| has_logs).chain(PLOTS).collect();

    let mut swept_keys: Vec<&str> =
        outcomes.iter().filter_map(|it| Some(swept_number(it)?.0)).collect();
    swept_keys.sort_unstable();
    swept_keys.dedup();
    swept_keys.into_iter().for_each(|key| sweep_section(&mut document, key, &plots, outcomes));

    document.heading("Row by row");
    document.legend(&[
        (Ink::Estimate, "all runs together, over the single runs"),
        (Ink::Truth, "the limit"),
    ]);
    document.charts(plots.iter().filter_map(|plot| row_chart(plot, outcomes)));
    document.finish()
}

fn table(document: &mut Document, outcomes: &[Outcome]) {
    let columns = printed_columns(outcomes);
    let headings: Vec<String> = columns.iter().map(|column| column.heading.join(" ")).collect();
    let row = |index: usize| columns.iter().map(|column| column.cells[index].clone()).collect();
    document.table(
        &headings.iter().map(String::as_str).collect::<Vec<_>>(),
        columns.iter().filter(|column| column.is_label).count(),
        &(0..outcomes.len()).map(row).collect::<Vec<_>>(),
    );
}

/// `None` where no row has a figure to show.
fn row_chart(&(title, unit, key): &Plot, outcomes: &[Outcome]) -> Option<Chart> {
    let rows = || outcomes.iter().zip((0..).map(f64::from));
    let together = |key: &str| -> Vec<Point> {
        rows().filter_map(|(outcome, row)| Some([figure(key, &outcome.runs)?, row])).collect()
    };
    let singles = rows().flat_map(|(outcome, row)| {
        let runs = outcome.runs.iter().take(MAX_RUNS_SHOWN);
        runs.filter_map(move |run| Some([figure(key, slice::from_ref(run))?, row + 0.25]))
    });
    let (singles, figures, limits) =
        (singles.collect::<Vec<_>>(), together(key), together(&format!("limit_{key}")));
    singles.iter().find(|[value, _]| value.is_finite())?;

    let values = singles.iter().chain(&figures).chain(&limits).map(|[value, _]| *value);
    let names =
        Axis::names(short_names(&outcomes.iter().map(|it| it.row.labels()).collect::<Vec<_>>()));
    let mut chart =
        Chart::new(title, Size::Rows(outcomes.len()), Axis::logarithmic(unit, values), names);
    chart.scatter(Ink::Estimate, singles);
    chart.crosses(Ink::Truth, limits);
    chart.dots(Ink::Estimate, figures);
    Some(chart)
}

/// Joins each row's labels, without those that all rows share.
fn short_names(labels: &[[String; 3]]) -> Vec<String> {
    let differs =
        |index: usize| labels.len() == 1 || labels.iter().any(|row| row[index] != labels[0][index]);
    let join = |row: &[String; 3]| {
        let parts = (0..3).filter(|&index| differs(index) && !row[index].is_empty());
        parts.map(|index| row[index].as_str()).collect::<Vec<_>>().join(" · ")
    };
    labels.iter().map(join).collect()
}

/// The first swept key whose value is a number.
fn swept_number<'a>(outcome: &'a Outcome) -> Option<(&'a str, f64)> {
    outcome.row.swept.iter().find_map(|(key, value)| Some((key.as_str(), value.number().ok()?)))
}

/// The rows that differ only in the value of one swept key, by that value.
type Curve<'a> = Vec<(f64, &'a Outcome<'a>)>;

fn sweep_section(document: &mut Document, swept_key: &str, plots: &[Plot], outcomes: &[Outcome]) {
    let (mut labels, mut curves): (Vec<[String; 3]>, Vec<Curve>) = Default::default();
    for outcome in outcomes {
        let Some((_, value)) = swept_number(outcome).filter(|(key, _)| *key == swept_key) else {
            continue;
        };
        let row = outcome.row;
        let others: Vec<_> =
            row.swept.iter().filter(|(key, _)| key != swept_key).cloned().collect();
        let own = [row.case.clone(), describe(&others), row.setting.clone()];
        match labels.iter().position(|known| *known == own) {
            Some(index) => curves[index].push((value, outcome)),
            None => {
                labels.push(own);
                curves.push(vec![(value, outcome)]);
            }
        }
    }
    curves.iter_mut().for_each(|curve| curve.sort_by(|a, b| a.0.total_cmp(&b.0)));
    let names = short_names(&labels);
    let entries = names.iter().enumerate().map(|(index, name)| (Ink::Series(index), name.as_str()));
    document.heading(&format!("Against {swept_key}"));
    document.legend(&entries.chain([(Ink::Truth, "the limit")]).collect::<Vec<_>>());
    document.charts(plots.iter().filter_map(|plot| sweep_chart(plot, swept_key, &curves)));
}

fn sweep_chart(&(title, unit, key): &Plot, swept_key: &str, curves: &[Curve]) -> Option<Chart> {
    let lines = |key: &str| -> Vec<Vec<Point>> {
        let point = |&(value, outcome): &(f64, &Outcome)| {
            [value, figure(key, &outcome.runs).unwrap_or(f64::NAN)]
        };
        curves.iter().map(|curve| curve.iter().map(point).collect()).collect()
    };
    let (figures, limits) = (lines(key), lines(&format!("limit_{key}")));
    figures.iter().flatten().find(|[_, figure]| figure.is_finite())?;
    let values =
        |axis: usize| figures.iter().chain(&limits).flatten().map(move |point| point[axis]);
    let [low, high] = [f64::min, f64::max].map(|pick| values(0).reduce(pick).unwrap_or(0.0));
    let x = if low > 0.0 && high > 20.0 * low {
        Axis::logarithmic(swept_key, values(0))
    } else {
        Axis::linear(swept_key, values(0))
    };
    let mut chart = Chart::new(title, Size::Half, x, Axis::logarithmic(unit, values(1)));
    limits.into_iter().for_each(|line| chart.line(Ink::Truth, line));
    for (index, line) in figures.into_iter().enumerate() {
        chart.line(Ink::Series(index), line.iter().copied());
        chart.dots(Ink::Series(index), line);
    }
    Some(chart)
}
