//! `bench`: measures a running server, on a scratch ledger that it deletes afterwards.

pub mod load;

use std::{sync::Arc, time::Duration};

use clap::{Args, value_parser};
use serde_json::{Value, json};

use self::load::{Allocator, Churner, Measurement, Taker, measure};
use super::{Failure, Result, cannot_start, output::headed_table, remote::Remote};
use crate::{
    Extent, Ledger, NewLedger, Order,
    console::{duration, interrupted, progress},
    json::wide,
};

#[derive(Args)]
pub struct Bench {
    /// How long to run each of the four loads
    #[arg(long, default_value = "3s", value_parser = duration)]
    duration: Duration,
    /// How many tasks share the client
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u64).range(1..=65_536))]
    tasks: u64,
    /// How many extents the churn starts on
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u64).range(..=100_000_000))]
    extents: u64,
    #[command(flatten)]
    remote: Remote,
}

impl Bench {
    pub async fn run(self) -> Result {
        if self.duration.is_zero() {
            return Err(Failure::Other("--duration is 0; give it some time, like 3s".into()));
        }
        let interrupted = interrupted().map_err(cannot_start)?;
        let name = format!("bench-{:08x}", rand::random::<u32>());
        let ledger = self.remote.connect().await?.ledger(&name);
        let new = NewLedger::new([Extent::ALL]).order(Order::LowestFirst);
        ledger.create(new.reuse_delay(Duration::from_millis(500))).await?;
        let measured = tokio::select! {
            measured = self.measure(&ledger) => measured,
            () = interrupted => Err(Failure::Other("interrupted".into())),
        };
        ledger.force_delete().await.map_err(|error| {
            Failure::Other(format!(
                "{error}; remove the scratch ledger with `ledger delete --force {name}`"
            ))
        })?;

        let loads = measured?;
        let json = loads.iter().map(|(load, tasks, it)| {
            let [p50, p99, p999] = it.micros();
            json!({
                "load": load, "tasks": tasks, "calls": wide(it.calls), "per_second": it.per_second(),
                "p50_micros": p50, "p99_micros": p99, "p999_micros": p999,
            })
        });
        let rows = loads.iter().map(|(load, tasks, it)| {
            let [p50, p99, p999] = it.micros().map(|micros| format!("{micros:.1}"));
            [load.to_string(), tasks.to_string(), format!("{:.0}", it.per_second()), p50, p99, p999]
        });
        let heading = ["LOAD", "TASKS", "CALLS/S", "P50 µs", "P99 µs", "P99.9 µs"];
        let text = headed_table(1, heading, rows);
        self.remote.format.print(json!({ "loads": json.collect::<Value>() }), text)
    }

    async fn measure(&self, ledger: &Ledger) -> Result<[(&'static str, u64, Measurement); 4]> {
        let bar = progress("measuring", "{bar} {pos}/{len}", Some(4));
        let Self { duration, tasks, .. } = *self;
        let churners = Churner::deal(ledger, self.extents / 2, tasks).await?;
        let churn = measure(churners, duration).await?.0;
        bar.inc(1);
        let alone = measure(vec![Allocator(ledger.clone())], duration).await?.0;
        bar.inc(1);
        let together = measure(vec![Allocator(ledger.clone()); tasks as usize], duration).await?.0;
        bar.inc(1);
        let pool = measure(vec![Taker(Arc::new(ledger.pool()))], duration).await?.0;
        Ok([
            ("allocate", 1, alone),
            ("allocate", tasks, together),
            ("churn", tasks, churn),
            ("pool", 1, pool),
        ])
    }
}
