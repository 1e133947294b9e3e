//! Each node's range differences, held against the path and the map.

use super::residuals::{self, Residual, Spread};
use super::words::{natural, percent};
use super::{Page, worst};
use crate::evaluation::report::plot::{Chart, Document, Size, rounded};

const MAX_ROWS: usize = 48;
const MAX_CHARTED: usize = 20;
/// The table counts the residuals beyond this.
const FAR_OFF_M: f64 = 1.0;
/// A blocked radio's partners have a spread of metres, which would flatten their plots.
const WIDEST_REACH_M: f64 = 5.0;

struct Node<'a> {
    id: &'a str,
    differences: usize,
    residuals: Vec<Residual>,
    spread: Option<Spread>,
}

impl Node<'_> {
    fn far_off_share(&self) -> f64 {
        let far_off = self.residuals.iter().filter(|it| it.residual_m.abs() > FAR_OFF_M);
        far_off.count() as f64 / self.residuals.len().max(1) as f64
    }
}

impl Page<'_> {
    pub(super) fn differences(&self, document: &mut Document) {
        let all = self.record.samples.differences.iter().map(|(id, sample)| {
            let residual = |it| Residual::of_difference(it, id, self.record, &self.live);
            let residuals: Vec<Residual> = sample.items().iter().filter_map(residual).collect();
            Node { id, differences: sample.offered(), spread: Spread::of(&residuals), residuals }
        });
        let mut nodes: Vec<Node> = all.collect();
        if nodes.is_empty() {
            return;
        }
        nodes.sort_by_cached_key(|node| natural(node.id));
        document.heading("Range differences");
        document.paragraph(
            "A difference counts for both of its radios, and its residual is signed so that it is \
             positive where that radio's signal came late. A blocked radio's residuals therefore \
             lie above zero, and those of its partners below. The figures are of a sample, which \
             includes the differences that the estimator rejected. Residuals that are off a \
             plot's scale lie at its edge.",
        );
        let shown = worst(&nodes, MAX_ROWS, Node::far_off_share);
        let charted = worst(&nodes, MAX_CHARTED, Node::far_off_share);
        if charted.len() < nodes.len() {
            let [all, listed, plotted] = [nodes.len(), shown.len(), charted.len()];
            document.paragraph(&format!(
                "Of {all} radios, the worst {listed} are listed and the worst {plotted} plotted."
            ));
        }
        let row = |node: &&Node| {
            vec![
                node.id.to_owned(),
                self.live.beacon(node.id).map_or("not mapped", |it| it.state.name()).to_owned(),
                node.differences.to_string(),
                rounded(node.spread.map(|spread| spread.median_m), 3),
                rounded(node.spread.map(|spread| spread.sigma_m), 3),
                node.spread.map_or_else(String::new, |_| percent(node.far_off_share())),
            ]
        };
        let headings =
            ["radio", "kind", "differences", "median residual (m)", "spread (m)", "over 1 m off"];
        document.table(&headings, 2, &shown.iter().map(row).collect::<Vec<_>>());

        document.charts(charted.iter().filter(|it| it.spread.is_some()).map(|node| {
            let reach_m = Spread::reach_m(node.spread).clamp(FAR_OFF_M, WIDEST_REACH_M);
            let title = format!("Residuals of {}", node.id);
            let mut chart =
                Chart::new(&title, Size::Low, self.times.axis(), residuals::axis(reach_m));
            residuals::scatter(&mut chart, &node.residuals, reach_m, |it| self.times.x(it.time_s));
            chart
        }));
    }
}
