//! PostgreSQL with its default, durable settings: one row with a bigserial key for each handle.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use crate::{
    DURATION, Meter, Run, Work, free_port,
    support::{load::Measurement, output, scratch},
};

/// PostgreSQL will not run as root, so root runs it as `nobody`.
const NOBODY: u32 = 65_534;

/// A program of PostgreSQL's, from Debian's folder for them or else from the path.
fn program(name: &str, folder: &Path) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let debian: Option<PathBuf> = versions.map(|it| it.path().join("bin").join(name)).max();
    let mut command = Command::new(debian.unwrap_or_else(|| name.into()));
    if rustix::process::geteuid().is_root() {
        chown(folder, Some(NOBODY), Some(NOBODY)).expect("our own folder");
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder).env("PGDATA", folder.join("data"));
    command
}

struct Running<'a>(&'a Path);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let _ = program("pg_ctl", self.0).args(["stop", "--mode=immediate"]).output();
    }
}

pub fn insert(Work { connections: clients, in_flight: inserts, .. }: Work) -> Run {
    let (scratch, port) = (scratch(), free_port());
    let folder = scratch.path();
    output(program("initdb", folder).args(["--auth=trust", "--username=bench"]));
    let options = format!("-h 127.0.0.1 -p {port} -k ''");
    output(program("pg_ctl", folder).args(["start", "--wait", "--log=log", "-o", &options]));
    let _running = Running(folder);
    let pgbench = |script: &str, flags: &str| {
        fs::write(folder.join("script"), script).expect("a file");
        let flags = format!("-h 127.0.0.1 -p {port} -U bench -n -f script {flags} postgres");
        output(program("pgbench", folder).args(flags.split(' ')));
    };
    pgbench("CREATE TABLE handles (handle bigserial PRIMARY KEY);", "-t 1");

    let insert = "INSERT INTO handles DEFAULT VALUES RETURNING handle;\n";
    let script = match inserts {
        1 => insert.into(),
        _ => format!("\\startpipeline\n{}\\endpipeline", insert.repeat(inserts as usize)),
    };
    let meter = Meter::start(None);
    pgbench(&script, &format!("-M prepared -c {clients} -T {} --log", DURATION.as_secs()));

    // A line is: client, number, microseconds taken, script, and the time of its end in two parts.
    let mut files = fs::read_dir(folder).expect("the folder").flatten();
    let log = files.find(|it| it.file_name().to_string_lossy().starts_with("pgbench_log"));
    let (mut measurement, mut first, mut last) = (Measurement::default(), u64::MAX, 0);
    for line in fs::read_to_string(log.expect("pgbench's log").path()).expect("text").lines() {
        let fields: Vec<u64> = line.split(' ').map(|it| it.parse().expect("a number")).collect();
        let end = fields[4] * 1_000_000 + fields[5];
        (first, last) = (first.min(end - fields[2]), last.max(end));
        measurement.record(Duration::from_micros(fields[2]), inserts);
    }
    measurement.elapsed = Duration::from_micros(last - first);
    meter.stop(measurement)
}
