//! Each radio along time: its ranges, its dropouts, its rejections and its residuals.

use super::links::{BURST_SHARE, Link};
use super::residuals::{self, Spread};
use super::words::{percent, reason};
use super::{Page, worst};
use crate::evaluation::report::plot::{Axis, Chart, Document, Ink, Size, Strips, rounded};
use crate::evaluation::report::radios::is_tag;

const MAX_STRIPS: usize = 48;
const MAX_CHARTED: usize = 20;

impl Page<'_> {
    pub(super) fn radios(&self, document: &mut Document) {
        document.heading("Radios");
        let shown = worst(&self.links, MAX_STRIPS, Link::concern);
        if shown.len() < self.links.len() {
            document.paragraph(&format!(
                "Of {} radios, these are the {} with the most rejections and the largest residuals.",
                self.links.len(),
                shown.len(),
            ));
        }
        document.legend(&[
            (Ink::Estimate, "heard"),
            (Ink::Fault, "many ranges rejected as wrong"),
            (Ink::Ambiguous, "dropout; blank where a radio is mostly silent"),
        ]);
        let mut strips = Strips::new(self.times.axis());
        shown.iter().for_each(|link| self.link_strip(&mut strips, link));
        document.strips(&strips);
        self.link_table(document, &shown);
        self.residuals(document);

        document.legend(&[
            (Ink::Estimate, "range"),
            (Ink::Fault, "rejected as wrong"),
            (Ink::Ambiguous, "dropout"),
        ]);
        let charted = worst(&self.links, MAX_CHARTED, Link::concern);
        if charted.len() < shown.len() {
            document.paragraph(&format!("The worst {} radios are plotted.", charted.len()));
        }
        document.charts(charted.into_iter().flat_map(|link| self.link_charts(link)));
    }

    fn link_strip(&self, strips: &mut Strips, link: &Link) {
        let bins = self.record.radios.bins(link.radio);
        strips.row(link.name, |strip| {
            strip.paint(Ink::Estimate, bins.iter().map(|bin| self.times.span(bin.span_s)));
            self.troubles(link).into_iter().for_each(|(ink, spans)| strip.paint(ink, spans));
        });
    }

    /// Bursts of wrong ranges, and dropouts. Those would bury a radio that is mostly out of reach.
    fn troubles(&self, link: &Link) -> [(Ink, Vec<[f64; 2]>); 2] {
        let times = self.times;
        let bins = self.record.radios.bins(link.radio);
        let bursts = bins.iter().filter(|bin| bin.wrong_share >= BURST_SHARE);
        let is_present = !link.is_mostly_silent(times.duration_s());
        let dropouts_s = link.dropouts_s.iter().filter(|_| is_present);
        [
            (Ink::Fault, bursts.map(|bin| times.span(bin.span_s)).collect()),
            (Ink::Ambiguous, dropouts_s.map(|span_s| times.span(*span_s)).collect()),
        ]
    }

    fn link_table(&self, document: &mut Document, links: &[&Link]) {
        let headings = [
            "radio",
            "kind",
            "most often rejected as",
            "ranges",
            "used",
            "longest dropout (s)",
            "median residual (m)",
            "spread (m)",
            "learned σ (m)",
            "own offset (m)",
        ];
        let between = &self.record.radios.between_nodes;
        let between = Link::new("between fixed radios", between, self.record, &self.live);
        let between = Link { dropouts_s: Vec::new(), ..between };
        let all = links.iter().copied().chain([&between]).filter(|link| link.radio.received > 0);
        let kind = |link: &Link| match self.live.beacon(link.name) {
            Some(node) => node.state.name(),
            None if is_tag(&self.record.config.site, link.name) => "tag",
            None if std::ptr::eq(link, &between) => "",
            None => "not mapped",
        };
        let calibration = &self.record.estimate.calibration;
        let row = |link: &Link| {
            let commonest = link.radio.rejected.iter().max_by_key(|(_, count)| **count);
            vec![
                link.name.to_owned(),
                kind(link).to_owned(),
                commonest.map_or_else(String::new, |(key, _)| reason(key)),
                link.radio.received.to_string(),
                percent(link.radio.used_share()),
                rounded(link.longest_dropout_s().map(|(length_s, _)| length_s), 1),
                rounded(link.spread.map(|spread| spread.median_m), 3),
                rounded(link.spread.map(|spread| spread.sigma_m), 3),
                rounded(calibration.range_sigmas_m.get(link.name).copied(), 3),
                rounded(calibration.node_offsets_m.get(link.name).map(|it| it.value), 3),
            ]
        };
        document.table(&headings, 3, &all.map(row).collect::<Vec<_>>());
    }

    fn link_charts(&self, link: &Link) -> [Chart; 2] {
        let (times, samples) = (self.times, &link.radio.samples);
        let chart = |what: &str, y: Axis| {
            let title = format!("{what} of {}", link.name);
            let mut chart = Chart::new(&title, Size::Low, times.axis(), y);
            self.troubles(link).into_iter().for_each(|(ink, spans)| chart.bands(ink, spans));
            chart
        };
        // One wild range must not flatten the others, so it lies at the edge.
        let believed_m = samples.iter().filter(|it| !it.is_wrong).map(|it| it.range.range_m);
        let cap_m = believed_m.reduce(f64::max).map_or(f64::INFINITY, |longest_m| 1.5 * longest_m);
        let shown_m = |range_m: f64| if range_m > cap_m { cap_m } else { range_m };
        let heights_m = samples.iter().map(|it| shown_m(it.range.range_m)).chain([0.0]);
        let mut ranges = chart("Ranges", Axis::linear("range (m)", heights_m));
        for (ink, is_wrong) in [(Ink::Estimate, false), (Ink::Fault, true)] {
            let chosen = samples.iter().filter(|it| it.is_wrong == is_wrong).map(|it| &it.range);
            ranges.scatter(ink, chosen.map(|it| [times.x(it.time_s), shown_m(it.range_m)]));
        }

        let reach_m = Spread::reach_m(link.spread).max(Spread::reach_m(self.all_links.spread));
        let mut misfits = chart("Residuals", residuals::axis(reach_m));
        residuals::scatter(&mut misfits, &link.residuals, reach_m, |it| times.x(it.time_s));
        [ranges, misfits]
    }
}
