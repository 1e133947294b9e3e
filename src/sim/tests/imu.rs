//! The simulated IMU.

use super::*;
use crate::types::measurement::{GRAVITY_M_S2, Imu};

const EXACT: &str = "imu={enabled: true, gyro_sigma: 0, accelerometer_sigma: 0}";

fn imu(overrides: &[&str]) -> Vec<(Imu, TruePose)> {
    let all = readings(&[&[EXACT, "duration=20"], overrides].concat());
    let all = all.filter_map(|reading| match reading.measurement {
        Measurement::Imu(imu) => Some((imu, reading.truth)),
        _ => None,
    });
    all.collect()
}

#[test]
fn integrating_an_exact_imu_follows_the_truth() {
    let (arm_m, mounting) =
        (Vector3::new(0.2, -0.1, 0.05), UnitQuaternion::from_euler_angles(3.0, 0.2, 1.0));
    for (rate, tolerance_m) in [("imu.rate=400", 0.03), ("imu.rate=100", 0.1), ("imu.rate=50", 0.5)]
    {
        let all =
            imu(&[rate, "flight.hover=1", "imu.position=[0.2, -0.1, 0.05]", "imu.rpy=[3, 0.2, 1]"]);
        let of_imu = |truth: &TruePose| {
            (truth.position_m + truth.orientation * arm_m, truth.orientation * mounting)
        };
        let ((mut position_m, mut attitude), mut velocity_m_s) =
            (of_imu(&all[0].1), Vector3::zeros());
        for pair in all.windows(2) {
            let (from, (to, truth)) = (pair[0].0, pair[1]);
            let step_s = to.time_s - from.time_s;
            let first_m_s2 = attitude * from.acceleration_m_s2;
            attitude *= UnitQuaternion::new(
                (from.angular_velocity_rad_s + to.angular_velocity_rad_s) * step_s / 2.0,
            );
            let mean_m_s2 =
                (first_m_s2 + attitude * to.acceleration_m_s2) / 2.0 - Vector3::z() * GRAVITY_M_S2;
            position_m += (velocity_m_s + mean_m_s2 * step_s / 2.0) * step_s;
            velocity_m_s += mean_m_s2 * step_s;
            assert!(attitude.angle_to(&of_imu(&truth).1) < 0.01, "{rate}");
        }
        let true_m = of_imu(&all[all.len() - 1].1).0;
        assert!(true_m.norm() > 3.0);
        assert_near((position_m - true_m).norm(), 0.0, tolerance_m);
    }
}

#[test]
fn an_imu_leaves_the_other_measurements_as_they_were() {
    let flown = |enabled| {
        let kit = Scenario::load("real_kit", &["duration=5", enabled]).unwrap();
        kit.drawn(3).measurements(3).partition::<Vec<_>, _>(|it| matches!(it, Measurement::Imu(_)))
    };
    let (with, without) = (flown("imu.enabled=true"), flown("imu.enabled=false"));
    assert!(with.0.len() > 50 && without.0.is_empty());
    assert_eq!(with.1, without.1);
}

#[test]
fn the_errors_have_their_sizes_and_vibration_starts_at_take_off() {
    let flight = ["start.position=[0, 0, 0]", "flight.hover=10", "imu.rpy=[3.14159265, 0, 0]"];
    let errors = "imu={gyro_sigma: 0.002, gyro_bias: [0, 0.01, 0], accelerometer_vibration: 0.5}";
    let (exact, noisy) = (imu(&flight), imu(&[&flight[..], &[errors]].concat()));
    assert_near(exact[0].0.acceleration_m_s2.z, -GRAVITY_M_S2, 1e-6);
    let pairs = || noisy.iter().zip(&exact).map(|(noisy, exact)| (noisy.0, exact.0));
    let gyro_rad_s =
        || pairs().map(|(a, b)| (a.angular_velocity_rad_s - b.angular_velocity_rad_s).y);
    assert_near(mean(gyro_rad_s()), 0.01, 0.002);
    assert_near(rms(gyro_rad_s().map(|error| error - 0.01)), 0.02, 0.002);
    let shaking_m_s2 = || pairs().map(|(a, b)| (a.acceleration_m_s2 - b.acceleration_m_s2).x);
    assert_eq!(rms(shaking_m_s2().take(999)), 0.0);
    assert_near(rms(shaking_m_s2().skip(1000)), 0.5, 0.05);
}

#[test]
fn readings_come_late_and_with_gaps() {
    let (prompt, late) = (imu(&[]), imu(&["imu.latency=0.04"]));
    for (prompt, late) in prompt.iter().zip(&late[4..]) {
        assert_near((prompt.0.acceleration_m_s2 - late.0.acceleration_m_s2).norm(), 0.0, 1e-6);
    }
    let gaps_s = |setting| {
        let all = imu(&[setting]);
        let steps_s = all.windows(2).map(|pair| pair[1].0.time_s - pair[0].0.time_s);
        steps_s.filter(|step_s| *step_s > 0.015).collect::<Vec<_>>()
    };
    assert_eq!((gaps_s("imu.gap_spacing=1").len(), gaps_s("faults.imu_stop=[3, 5]").len()), (0, 1));
    let gaps_s = gaps_s("imu={gap_duration: 0.3, gap_spacing: 2}");
    assert!(gaps_s.len() > 3 && gaps_s.iter().all(|gap_s| (0.29..0.33).contains(gap_s)));
}

#[test]
fn only_a_matched_scenario_tells_of_its_imu() {
    let told = |matched| {
        let scatter = Scenario::load("scatter", &["imu.rpy=[3, 0, 0]", matched]).unwrap();
        scatter.config().unwrap()
    };
    assert_eq!(told("matched=false"), Config::default());
    let imu = told("matched=true").imu;
    assert_near(imu.rotation.angle(), 3.0, 1e-9);
    assert_near(imu.accelerometer_sigma_m_s_sqrt_s.stated().unwrap(), 0.01_f64.hypot(0.02), 1e-9);
}
