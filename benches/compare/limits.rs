//! What no durable gRPC service on this machine can beat.

use std::{fs::File, os::unix::fs::FileExt, time::Instant};

use tonic::transport::{Server, server::TcpIncoming};

use crate::{
    DURATION, Meter, Run, Work,
    support::{h2load, load::Measurement, runtime, scratch},
};

/// A health check on a stock tonic server.
pub fn empty_call(work: Work) -> Run {
    runtime().block_on(async {
        let incoming =
            TcpIncoming::bind(([127, 0, 0, 1], 0).into()).expect("a port").with_nodelay(Some(true));
        let address = incoming.local_addr().expect("a port").to_string();
        let (_reporter, health) = tonic_health::server::health_reporter();
        tokio::spawn(Server::builder().serve_with_incoming(health, incoming));
        let load = move || {
            h2load(&address, "grpc.health.v1.Health/Check", &[], work.connections, DURATION)
        };
        Meter::start(None).stop(tokio::task::spawn_blocking(load).await.expect("h2load"))
    })
}

/// The cheapest sync there is: of a write over blocks that are already on the disk.
pub fn bare_sync(_: Work) -> Run {
    const FILE_BYTES: u64 = 1 << 18;
    let folder = scratch();
    let file = File::create(folder.path().join("file")).expect("a file");
    file.write_all_at(&vec![0; FILE_BYTES as usize], 0)
        .and_then(|()| file.sync_all())
        .expect("a sync");
    let (mut measurement, meter, start) =
        (Measurement::default(), Meter::start(None), Instant::now());
    while measurement.elapsed < DURATION {
        let (before, offset) = (Instant::now(), measurement.calls * 64 % FILE_BYTES);
        file.write_all_at(&[1; 64], offset).and_then(|()| file.sync_data()).expect("a sync");
        measurement.record(before.elapsed(), 1);
        measurement.elapsed = start.elapsed();
    }
    meter.stop(measurement)
}
