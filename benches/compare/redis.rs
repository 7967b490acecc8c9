//! Redis with `appendfsync always`, and its log rewriting off so that it never pauses for one.

use std::{
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use redis::Connection;
use tempfile::TempDir;

use crate::{
    CALLERS, DURATION, LIVE_HANDLES, Meter, REUSE_DELAY, Run, Work, free_port,
    setting::Prepared,
    support::{Process, load::Measurement, output, scratch},
};

/// Reuses the oldest handle whose delay has passed, or else takes a new one, and records it.
const ALLOCATE: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local handle = redis.call('ZRANGEBYSCORE', 'freed', '-inf', now, 'LIMIT', 0, 1)[1]
if handle then redis.call('ZREM', 'freed', handle) else handle = redis.call('INCR', 'next') end
redis.call('HSET', 'live', handle, 1)
return handle";

/// The arguments are the handle and the delay in milliseconds.
const FREE: &str = "
if redis.call('HDEL', 'live', ARGV[1]) == 0 then return redis.error_reply('not allocated') end
local time = redis.call('TIME')
return redis.call('ZADD', 'freed', time[1] * 1000 + math.floor(time[2] / 1000) + ARGV[2], ARGV[1])";

struct Redis {
    connection: Connection,
    work: Work,
    /// Where redis-benchmark calls. With TLS, `connection` is on another port, a plain one.
    benchmark_port: u16,
    process: Process,
    setting: Prepared,
    _folder: TempDir,
}

impl Redis {
    fn start(work: Work) -> Self {
        let (folder, port) = (scratch(), free_port());
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        command.args([
            "--appendonly",
            "yes",
            "--appendfsync",
            "always",
            "--auto-aof-rewrite-percentage",
            "0",
        ]);
        let (setting, mut benchmark_port) = (work.setting.prepare(folder.path()), port);
        if let Some([certificate, key]) = &setting.tls {
            benchmark_port = free_port();
            command.args(["--tls-auth-clients", "no", "--tls-port", &benchmark_port.to_string()]);
            command.arg("--tls-cert-file").arg(certificate).arg("--tls-key-file").arg(key);
        }
        command.envs(setting.variables());
        let child = command.arg("--dir").arg(folder.path()).stdout(Stdio::null()).spawn();
        let process = Process(child.expect("redis-server is not installed"));
        let client = redis::Client::open(("127.0.0.1", port)).expect("an address");
        let connection = (0..500).find_map(|_| {
            thread::sleep(Duration::from_millis(20));
            client.get_connection().ok()
        });
        Self {
            connection: connection.expect("Redis to start"),
            work,
            benchmark_port,
            process,
            setting,
            _folder: folder,
        }
    }

    fn load(&mut self, script: &str) -> String {
        redis::cmd("SCRIPT").arg("LOAD").arg(script).query(&mut self.connection).expect("a script")
    }

    /// redis-benchmark takes a count rather than a time, so a short run first finds the count.
    fn benchmark(&self, command: &[&str]) -> Run {
        let Work { connections: clients, in_flight: depth, .. } = self.work;
        let run = |calls: u64| {
            let flags = format!(
                "-h 127.0.0.1 -p {} -c {clients} -P {depth} -n {calls}",
                self.benchmark_port
            );
            let mut benchmark = Command::new("redis-benchmark");
            if let Some([certificate, _]) = &self.setting.tls {
                benchmark.args(["--tls", "--cacert"]).arg(certificate);
            }
            read_report(&output(benchmark.args(flags.split(' ')).args(command)))
        };
        let trial = run((200 * clients * depth).min(32_768));
        let calls = (trial.per_second() * DURATION.as_secs_f64()) as u64;
        Meter::start(Some(&self.process)).stop(run(calls.next_multiple_of(depth)))
    }
}

/// Reads lines like `99.902% <= 0.511 milliseconds (cumulative count 19981)`, and the throughput.
fn read_report(report: &str) -> Measurement {
    let mut measurement = Measurement::default();
    let number = |word: &str| word.trim_end_matches(')').parse::<f64>().expect("a number");
    for line in report.lines() {
        match line.split_whitespace().collect::<Vec<&str>>()[..] {
            [_, "<=", millis, "milliseconds", "(cumulative", "count", count] => {
                // A second table follows, with counts that start again.
                let more = (number(count) as u64).saturating_sub(measurement.calls);
                measurement.nanos.record_n((number(millis) * 1e6) as u64, more).expect("it grows");
                measurement.calls += more;
            }
            ["throughput", "summary:", rate, ..] => {
                measurement.elapsed =
                    Duration::from_secs_f64(measurement.calls as f64 / number(rate));
            }
            _ => {}
        }
    }
    assert!(!measurement.elapsed.is_zero(), "redis-benchmark printed: {report}");
    measurement
}

pub fn incr(work: Work) -> Run {
    Redis::start(work).benchmark(&["INCR", "next"])
}

pub fn script(work: Work) -> Run {
    let mut redis = Redis::start(work);
    let allocate = redis.load(ALLOCATE);
    let run = redis.benchmark(&["EVALSHA", &allocate, "0"]);
    let live: u64 = redis::cmd("HLEN").arg("live").query(&mut redis.connection).expect("a count");
    assert!(live >= run.measurement.calls);
    run
}

/// redis-benchmark cannot free the handles that it was given, so this sends the pipelines itself.
pub fn churn(work: Work) -> Run {
    let mut redis = Redis::start(work);
    let (allocate, free) = (redis.load(ALLOCATE), redis.load(FREE));
    let fill = "for handle = 1, ARGV[1] do redis.call('HSET', 'live', handle, 1) end redis.call('SET', 'next', ARGV[1])";
    redis::cmd("EVAL")
        .arg(fill)
        .arg(0)
        .arg(LIVE_HANDLES)
        .exec(&mut redis.connection)
        .expect("a fill");

    let (mut held, mut rng): (Vec<u64>, _) =
        ((1..=LIVE_HANDLES).collect(), SmallRng::seed_from_u64(0));
    let meter = Meter::start(Some(&redis.process));
    let (mut measurement, start) = (Measurement::default(), Instant::now());
    while measurement.elapsed < DURATION {
        let (mut pipeline, before) = (redis::pipe(), Instant::now());
        for _ in 0..CALLERS / 2 {
            let handle = held.swap_remove(rng.random_range(0..held.len()));
            pipeline
                .cmd("EVALSHA")
                .arg(&free)
                .arg(0)
                .arg(handle)
                .arg(REUSE_DELAY.as_millis() as u64)
                .ignore();
            pipeline.cmd("EVALSHA").arg(&allocate).arg(0);
        }
        held.extend(pipeline.query::<Vec<u64>>(&mut redis.connection).expect("replies"));
        measurement.record(before.elapsed(), CALLERS);
        measurement.elapsed = start.elapsed();
    }
    meter.stop(measurement)
}
