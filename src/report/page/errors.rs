//! The position's error on each axis, over the band that its covariance claims.

use super::Page;
use super::map::AXIS_NAMES;
use crate::report::path_fit::true_position_m;
use crate::report::plot::{Axis, Chart, Document, Ink, Point, Size};

const MAX_POINTS: usize = 500;
/// The axis covers this share of the band, so that a wide start does not flatten the rest.
const BAND_SHOWN: f64 = 0.95;

impl Page<'_> {
    pub(super) fn errors(&self, document: &mut Document) {
        if self.record.score.path.is_some() {
            document.heading("Position error");
            document.paragraph("The estimate less the truth, over the estimate's own 3σ band.");
        } else {
            document.heading("Position uncertainty");
            document.paragraph("The estimate's own 3σ band. There is no true path to check it by.");
        }
        let (axes, size) = if self.record.site.planar { (2, Size::Half) } else { (3, Size::Third) };
        document.charts((0..axes).map(|axis| self.error_chart(axis, size)));
    }

    fn error_chart(&self, axis: usize, size: Size) -> Chart {
        let record = self.record;
        let poses = record.poses.iter().step_by(record.poses.len().div_ceil(MAX_POINTS).max(1));
        let (errors, band): (Vec<Point>, Vec<Point>) = poses
            .map(|pose| {
                let true_m = true_position_m(&record.truth.path, pose.time_s);
                let error_m =
                    true_m.map_or(f64::NAN, |it| (pose.position_m - self.placed_m(it))[axis]);
                let sigma_m = pose.position_covariance_m2[(axis, axis)].sqrt();
                let time_s = pose.time_s - self.start_s;
                ([time_s, error_m], [time_s, 3.0 * sigma_m])
            })
            .unzip();
        let mut widths_m: Vec<f64> = band.iter().map(|[_, width_m]| *width_m).collect();
        widths_m.sort_unstable_by(f64::total_cmp);
        let usual_m = widths_m.get((BAND_SHOWN * widths_m.len() as f64) as usize).unwrap_or(&0.0);
        let reach_m = errors.iter().map(|[_, error_m]| error_m.abs()).fold(1.2 * usual_m, f64::max);

        let y = Axis::linear("m", [-reach_m, reach_m]);
        let mut chart = Chart::new(AXIS_NAMES[axis], size, self.time_axis(), y);
        let below = band.iter().rev().map(|&[time_s, width_m]| [time_s, -width_m]);
        chart.area(Ink::Estimate, band.iter().copied().chain(below));
        chart.line(Ink::Estimate, errors);
        chart
    }
}
