//! The time and memory of an import, at one and at ten million handles.

use std::{
    fs::{self, File},
    io::{BufWriter, Write},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use crate::support::{BINARY, Process, Server, scratch};

const CONFIG: &str = "<Aliases>\nAlias io tcp://io:3334\n</Aliases>\n<FileSystem>\nName fs\nRootHandle 3\n\
                      <DataHandleRanges>\nRange io 3-4611686018427387904\n</DataHandleRanges>\n</FileSystem>";

pub fn run() {
    println!(
        "| handles | order | seconds | importer's peak MB | server's peak MB |\n|--:|---|--:|--:|--:|"
    );
    for (count, stride) in [(1_000_000_u64, 1), (10_000_000, 1), (10_000_000, 7_654_321)] {
        let (store, files) = (scratch(), scratch());
        let (config, listing) = (files.path().join("config"), files.path().join("listing"));
        fs::write(&config, CONFIG).expect("a file");
        let mut out = BufWriter::new(File::create(&listing).expect("a file"));
        // Every third handle, so that each is an extent of its own.
        for handle in (0..count).map(|number| 3 + 3 * (number * stride % count)) {
            writeln!(
                out,
                "\t{handle:#010x}/{handle} (dspace_getattr output: type = datafile, b_size = 0)"
            )
            .expect("room");
        }
        out.into_inner().expect("room").sync_all().expect("a sync");

        let (server, start) = (Server::start(store.path(), ""), Instant::now());
        let mut command = Command::new(BINARY);
        command
            .args(["import", "orangefs", "--alias", "io", "--server", &server.address])
            .arg(config);
        let mut importer = Process(
            command.arg("--used").arg(listing).stdout(Stdio::null()).spawn().expect("the importer"),
        );
        let mut peak = 0.0;
        while let Some(bytes) = importer.memory_bytes("VmHWM") {
            peak = bytes;
            std::thread::sleep(Duration::from_millis(10));
        }
        assert!(importer.0.wait().expect("our own child").success());
        let (order, seconds) =
            (if stride == 1 { "ascending" } else { "scattered" }, start.elapsed().as_secs_f64());
        println!(
            "| {count} | {order} | {seconds:.1} | {:.0} | {:.0} |",
            peak / 1e6,
            server.memory_bytes("VmHWM") / 1e6
        );
    }
}
