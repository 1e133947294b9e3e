//! Where the map lies on the Earth, and how the GNSS fixes agree with the path.

use nalgebra::Vector3;

use super::Page;
use crate::evaluation::report::plot::{Axis, Chart, Document, Ink, Size};
use crate::types::earth::{Georeference, Place};
use crate::types::measurement::Fix;

/// One wild fix must not flatten the others, so it lies at this edge.
const FURTHEST_SHOWN_M: f64 = 50.0;

impl Page<'_> {
    pub(super) fn earth(&self, document: &mut Document) {
        let (georeference, fixes) =
            (self.record.estimate.georeference, self.record.samples.fixes.items());
        if georeference.is_none() && fixes.is_empty() {
            return;
        }
        document.heading("On the Earth");
        let Some(georeference) = georeference else {
            return document.paragraph("The GNSS fixes never gave the map a place.");
        };
        document.paragraph(&format!(
            "The map has its {}. The height is above the WGS 84 ellipsoid, and the bearing counts \
             clockwise from true north. map.geojson holds the map and the path.",
            Place::of(&georeference)
        ));
        let residuals_m =
            Vec::from_iter(fixes.iter().filter_map(|it| self.fix_residual_m(it, &georeference)));
        if residuals_m.is_empty() {
            return;
        }
        document.paragraph(
            "These are the GNSS fixes less the usable poses. A sound receiver wanders slowly about \
             zero, and one that is late also swings with the vehicle's speed. Steps come from \
             reflections off walls, and a blank means that there was no fix or no usable pose.",
        );
        document.charts(["east", "north", "up"].into_iter().enumerate().map(|(axis, way)| {
            let points = residuals_m.iter().map(|(time_s, residual_m)| {
                [self.times.x(*time_s), residual_m[axis].clamp(-FURTHEST_SHOWN_M, FURTHEST_SHOWN_M)]
            });
            let y = Axis::linear("residual (m)", points.clone().map(|it| it[1]).chain([0.0]));
            let mut chart = Chart::new(&format!("Fixes, {way}"), Size::Third, self.times.axis(), y);
            chart.scatter(Ink::Estimate, points);
            chart
        }));
    }

    /// With its time.
    fn fix_residual_m(
        &self,
        fix: &Fix,
        georeference: &Georeference,
    ) -> Option<(f64, Vector3<f64>)> {
        let pose = self.live.track.at(fix.time_s).filter(|it| it.state.is_usable())?;
        let antenna_m = pose.position_m + pose.orientation * self.record.config.geodetic.antenna_m;
        let residual_m = georeference.geodetic(antenna_m).way_to_m(&fix.position);
        fix.position.is_valid().then_some((fix.time_s, residual_m))
    }
}
