//! The hot kernels, and the memory bandwidth that bounds the covariance update.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use ro_slam::kernels;

fn covariance_update(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("covariance_update");
    for beacons in [10, 50, 200, 1000] {
        let (bytes_moved, mut update) = kernels::covariance_update(beacons);
        group.throughput(Throughput::BytesDecimal(bytes_moved));
        group.bench_function(BenchmarkId::from_parameter(beacons), |bencher| {
            bencher.iter(&mut update)
        });
    }
}

/// Reads and writes each number once, as the update does, in a buffer that no cache holds.
fn memory_bandwidth(criterion: &mut Criterion) {
    let mut numbers = vec![1.0_f64; 64 << 20];
    let mut group = criterion.benchmark_group("memory_bandwidth");
    group
        .sample_size(10)
        .throughput(Throughput::BytesDecimal(2 * size_of_val(&numbers[..]) as u64));
    group.bench_function("512 MiB", |bencher| {
        bencher.iter(|| black_box(&mut numbers).iter_mut().for_each(|number| *number += 1.0));
    });
}

fn beacon_search(criterion: &mut Criterion) {
    let mut update = kernels::mixture_update(30.0);
    criterion.bench_function("mixture_update/30 m", |bencher| bencher.iter(&mut update));
    let mut verify = kernels::multilateration(300);
    criterion.bench_function("multilateration/300 keyframes", |bencher| bencher.iter(&mut verify));
}

criterion_group!(benches, covariance_update, memory_bandwidth, beacon_search);
criterion_main!(benches);
