//! Heavy neighbours for the workload, which carry on whatever happens to the servers.

use std::{thread, time::Duration};

use futures_util::future::join_all;
use tokio::{sync::oneshot, time::timeout};

use crate::{
    neighbours::heavy::{self, Heavy},
    support::{proto::*, *},
};

/// For the neighbours that would otherwise allocate in the workload's ledger.
const LEDGER: &str = "crowd";
const EXTENTS: u64 = 2000;
/// After this, a round is begun again at another address.
const ROUND_LIMIT: Duration = Duration::from_secs(3);

pub struct Crowd(Option<(oneshot::Sender<()>, thread::JoinHandle<()>)>);

/// Drop it before its server ends, since the port may then go to another test's server.
impl Drop for Crowd {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            thread.join().expect("the crowd's thread");
        }
    }
}

impl Crowd {
    /// Once for each store.
    pub async fn prepare(address: &str) {
        heavy::prepare(channel(address), EXTENTS).await.unwrap();
        let ranges = vec![Extent { first: 1, last: 1 << 50 }];
        let creation = CreateLedgerRequest { ledger: LEDGER.into(), ranges, ..Default::default() };
        Stub::new(channel(address)).create_ledger(creation).await.unwrap();
    }

    /// The sorts of heavy caller take turns, on a thread of their own. Every other round has none,
    /// since their commits could make up for a sync that is missing.
    pub fn start(addresses: &[String], seed: u64, round: u64) -> Self {
        if (seed + round).is_multiple_of(2) {
            return Self(None);
        }
        let sort = heavy::ALL[(5 * seed + round / 2) as usize % heavy::ALL.len()];
        let (addresses, (stop, stopped)) = (addresses.to_vec(), oneshot::channel());
        let run = async move {
            let stubs = Vec::from_iter(addresses.iter().map(|it| Stub::new(channel(it))));
            let callers = (0..sort.open_calls()).map(|number| pester(sort, number, &stubs));
            tokio::select! {
                _ = join_all(callers) => {}
                _ = stopped => {}
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self(Some((stop, thread::spawn(move || runtime.block_on(run)))))
    }
}

async fn pester(sort: Heavy, number: usize, stubs: &[Stub]) {
    let own = format!("{sort:?}-{number}");
    for stub in stubs.iter().cycle().skip(number % stubs.len()) {
        let round = || timeout(ROUND_LIMIT, sort.round(stub.clone(), (&own, LEDGER), EXTENTS));
        while let Ok(Ok(())) = round().await {}
        // A round that was cut short has left its ledger behind.
        drop(timeout(ROUND_LIMIT, stub.clone().delete_ledger(heavy::deletion(&own))).await);
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
