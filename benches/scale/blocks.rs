//! What a contiguous allocation costs beside more and more shorter fragments.

use std::time::Instant;

use trove_ledger::{Allocation, NewLedger, Order};

use crate::{
    Extent, Ledger,
    client::Result,
    fill::claim_all,
    support::{Server, median, scratch},
};

const CALLS: usize = 2000;
const ROUNDS: usize = 5;

/// Microseconds for each allocation if `takes`, and otherwise for each peek. A peek shows the cost
/// of the search with no sync to hide it.
async fn time(ledger: &Ledger, allocation: &Allocation, takes: bool, fits: bool) -> f64 {
    let start = Instant::now();
    for _ in 0..CALLS {
        let allocation = allocation.clone();
        let reply =
            if takes { ledger.allocate(allocation).await } else { ledger.peek(allocation).await };
        assert_eq!(reply.is_ok(), fits, "{reply:?}");
    }
    start.elapsed().as_secs_f64() * 1e6 / CALLS as f64
}

pub async fn run() -> Result<()> {
    let folder = scratch();
    let server = Server::start(folder.path(), "");
    let (client, mut ledgers) = (server.client().await, Vec::new());
    for fragments in [0, 1000, 1_000_000, 10_000_000_u64] {
        let ledger = client.ledger(&fragments.to_string());
        let all = Extent::new(1, 1 << 40).expect("a range");
        ledger.create(NewLedger::new([all]).order(Order::LowestFirst)).await?;
        let walls = Vec::from_iter((1..=fragments).flat_map(|n| Extent::new(8 * n, 8 * n)));
        claim_all(&ledger, &walls).await?;
        ledgers.push((ledger, [const { Vec::new() }; 3]));
    }
    let (block, too_long) =
        (Allocation::new(64).aligned(64), Allocation::new(1 << 41).contiguous());
    for _ in 0..ROUNDS {
        for (ledger, times) in &mut ledgers {
            let cases = [(&block, true, true), (&block, false, true), (&too_long, false, false)];
            for (times, (it, takes, fits)) in times.iter_mut().zip(cases) {
                times.push(time(ledger, it, takes, fits).await);
            }
        }
    }
    println!(
        "| shorter fragments | allocate µs | × none | peek µs | × none | refusal µs | × none |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    let none = ledgers[0].1.clone().map(median);
    for (ledger, times) in ledgers {
        let cells = times.map(median).into_iter().zip(none);
        let cells: Vec<_> = cells.map(|(it, none)| format!("{it:.0} | {:.2}", it / none)).collect();
        println!("| {} | {} |", ledger.name(), cells.join(" | "));
    }
    println!();
    Ok(())
}
