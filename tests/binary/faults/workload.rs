//! Concurrent clients that keep a record of what they were told, and hold the server to it.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedMutRandom};
use tokio::{sync::watch, task::JoinSet, time::timeout};
use tonic::Status;

use super::{
    calls::{Answer, Call},
    node::Node,
    operator::{LASTING_KEY, Operator},
};
use crate::support::{proto::*, *};

/// Lowest first, so that a freed handle is wanted again as soon as it is free.
pub const FLAGS: &str = "--ranges 1-400000 --reuse-delay 150ms --order lowest-first";
/// Remembered replies make a store ever larger and its folds ever rarer, so long runs use many.
pub const ROUNDS_PER_STORE: u64 = 10;
const HANDLES: usize = 400_000;
const DELAY: Duration = Duration::from_millis(150);
const CLIENTS: u64 = 9;
const ROAMING_LIMIT: Duration = Duration::from_millis(700);

#[derive(Clone, Copy, Default)]
struct Life {
    held: bool,
    generation: u64,
    /// When its free was first sent, which is no later than when the server took it.
    freed_at: Option<Instant>,
}

#[derive(Default)]
struct Record {
    handles: Vec<Life>,
    replies: u64,
    reuses: u64,
    /// The most allocations that a read has shown.
    allocations_read: u64,
}

impl Record {
    fn freeing(&mut self, handle: u64) {
        let life = &mut self.handles[handle as usize];
        (life.held, life.freed_at) = (false, Some(Instant::now()));
    }

    fn read(&mut self, stats: &GetStatsResponse) {
        let before = std::mem::replace(&mut self.allocations_read, stats.allocated_total);
        assert!(
            stats.allocated_total >= before,
            "a read was stale, or ahead of the disk: {} allocations after {before}",
            stats.allocated_total
        );
    }
}

/// Its calls have request ids for as long as the server gives it none.
#[derive(Default)]
struct Session {
    id: Option<u64>,
    last_number: u64,
    /// Its reply is asked for again later, so it is not acknowledged.
    last_answered: u64,
}

impl Session {
    async fn open_if_due(&mut self, stub: &mut Stub) -> Result<(), Status> {
        if self.id.is_none() && self.last_number.is_multiple_of(32) {
            match stub.open_session(OpenSessionRequest::default()).await {
                Ok(reply) => self.id = Some(reply.into_inner().session),
                Err(it) if ["NOT_IMPLEMENTED", "UPGRADE_NEEDED"].contains(&&*reason(&it)) => {}
                Err(status) => return Err(status),
            }
        }
        Ok(())
    }

    fn next(&mut self) -> Option<Sequence> {
        self.last_number += 1;
        sequence(self.id?, self.last_number, self.last_answered.saturating_sub(1))
    }
}

/// What a client does.
enum Role {
    /// It allocates and frees, up to this many handles at a time.
    Allocator(usize),
    Node(Node),
    Operator(Operator),
}

struct Caller {
    rng: StdRng,
    role: Role,
    held: Vec<Grant>,
    /// `None` if it keeps to request ids.
    session: Option<Session>,
    unanswered: Option<Call>,
    last_answered: Option<(Call, Answer)>,
    record: Arc<Mutex<Record>>,
}

impl Caller {
    fn next_call(&mut self) -> Call {
        let has_newest_format = self.session.as_ref().is_some_and(|it| it.id.is_some());
        let mut call = match &mut self.role {
            &mut Role::Allocator(size) => self.allocate_or_free(size, has_newest_format),
            Role::Operator(operator) => operator.next_call(has_newest_format),
            Role::Node(node) => {
                let (call, freed) = node.next_call(&mut self.rng);
                for handle in freed {
                    self.record.lock().unwrap().freeing(handle);
                }
                call
            }
        };
        let sequence = self.session.as_mut().and_then(Session::next);
        call.identify(sequence, format!("{:x}", self.rng.random::<u128>()));
        call
    }

    fn allocate_or_free(&mut self, size: usize, may_align: bool) -> Call {
        let count = self.rng.random_range(1..=size);
        if self.held.len() < count || self.held.len() < 4 * size && self.rng.random() {
            let contiguous = may_align && self.rng.random_ratio(1, 4);
            let align = if contiguous { 8 } else { 0 };
            return Call::Allocate(AllocateRequest {
                contiguous,
                align,
                ..allocation(count as u64)
            });
        }
        let mut record = self.record.lock().unwrap();
        let pick = |_| {
            let grant = self.held.swap_remove(self.rng.random_range(0..self.held.len()));
            record.freeing(grant.first);
            grant
        };
        Call::Free(freeing((0..count).map(pick)))
    }

    /// Sends the unanswered call again, or else a new one. It may be cancelled.
    async fn step(&mut self, stub: &mut Stub) -> Result<(), Status> {
        if let Some(session) = self.session.as_mut().filter(|_| self.unanswered.is_none()) {
            session.open_if_due(stub).await?;
        }
        let call = self.unanswered.take().unwrap_or_else(|| self.next_call());
        self.unanswered = Some(call.clone());
        let reply = match self.rng.random_ratio(1, 4) {
            true => call.send_piped(stub).await,
            false => call.send(stub).await,
        };
        self.unanswered = None;
        let answer = match reply {
            Ok(answer) => answer,
            Err(status) if reason(&status) == "HANDLES_EXHAUSTED" => return Ok(()),
            Err(status) => {
                let excused = ["", "DISK_FULL", "SHUTTING_DOWN", "NO_LEADER", "LEADER_LOST"]
                    .contains(&reason(&status).as_str());
                assert!(excused, "a valid call was refused: {status}");
                self.unanswered = Some(call);
                return Err(status);
            }
        };
        let mut record = self.record.lock().unwrap();
        record.replies += 1;
        for &Grant { first, last, generation } in &answer.grants {
            for handle in first..=last {
                let life = record.handles[handle as usize];
                assert!(!life.held, "promise 1: handle {handle} has two holders");
                assert!(generation > life.generation, "promise 5: handle {handle}");
                assert!(
                    life.freed_at.is_none_or(|time| time.elapsed() >= DELAY),
                    "promise 3: {handle}"
                );
                record.reuses += u64::from(life.freed_at.is_some());
                record.handles[handle as usize] = Life { held: true, generation, freed_at: None };
                self.held.push(grant(handle, handle, generation));
            }
        }
        match (&mut self.role, &call) {
            (Role::Node(node), _) => node.learn(&call, &answer),
            (Role::Operator(operator), _) => operator.learn(&call, &answer),
            (_, Call::Allocate(it)) if it.contiguous => {
                assert!(matches!(answer.grants[..], [block] if block.first % it.align == 0));
            }
            _ => {}
        }
        if let Some(session) = &mut self.session {
            session.last_answered = session.last_number;
        }
        self.last_answered = Some((call, answer));
        Ok(())
    }
}

/// Reads from each address in turn. No read may show less than an earlier one did.
async fn keep_reading(addresses: Vec<String>, record: Arc<Mutex<Record>>) {
    let stubs = Vec::from_iter(addresses.iter().map(|it| Stub::new(channel(it))));
    for mut stub in stubs.into_iter().cycle() {
        let read = stub.get_stats(GetStatsRequest::default());
        if let Ok(Ok(stats)) = timeout(ROAMING_LIMIT, read).await {
            record.lock().unwrap().read(stats.get_ref());
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

pub struct Workload {
    idle: Vec<Caller>,
    reader: JoinSet<()>,
    running: JoinSet<(Caller, Status)>,
    record: Arc<Mutex<Record>>,
}

impl Workload {
    pub fn new() -> Self {
        Self::with_requests_of(20_000)
    }

    pub fn with_requests_of(most_handles: usize) -> Self {
        Self::for_oldest(Release::This, most_handles)
    }

    /// It keeps to what this release can do. The last one lets no caller choose its signing key,
    /// so there no key may be retired.
    pub fn for_oldest(release: Release, most_handles: usize) -> Self {
        let chooses_key = release == Release::This;
        let key_id = if chooses_key { LASTING_KEY } else { 0 };
        let handles = vec![Life::default(); HANDLES + 1];
        let record = Arc::new(Mutex::new(Record { handles, ..Record::default() }));
        let caller = |seed| Caller {
            rng: StdRng::seed_from_u64(seed),
            role: match seed {
                0..6 => Role::Allocator([1, 30, most_handles][seed as usize % 3]),
                6 | 7 => Role::Node(Node::new(format!("node-{seed}"), key_id)),
                _ => Role::Operator(Operator::new(chooses_key)),
            },
            held: Vec::new(),
            session: matches!(seed, 3..=5 | 7..).then(Session::default),
            unanswered: None,
            last_answered: None,
            record: record.clone(),
        };
        let (reader, running) = Default::default();
        Self { idle: (0..CLIENTS).map(caller).collect(), reader, running, record }
    }

    /// Each client calls until a call fails. Returns once replies are coming.
    pub async fn start(&mut self, server: &Server) {
        self.reader.spawn(keep_reading(vec![server.address.clone()], self.record.clone()));
        for mut caller in self.idle.drain(..) {
            let mut stub = server.stub();
            self.running.spawn(async move {
                loop {
                    if let Err(status) = caller.step(&mut stub).await {
                        return (caller, status);
                    }
                }
            });
        }
        self.progress(1).await;
    }

    /// Each client calls one member until a call fails or is slow, and then repeats it at another.
    /// They go on until the result is dropped, and then [`failures`](Self::failures) collects them.
    pub fn roam(&mut self, addresses: &[String]) -> watch::Sender<()> {
        let stop = watch::Sender::new(());
        self.reader.spawn(keep_reading(addresses.into(), self.record.clone()));
        for mut caller in self.idle.drain(..) {
            let (mut stubs, stop) = (
                Vec::from_iter(addresses.iter().map(|it| Stub::new(channel(it)))),
                stop.subscribe(),
            );
            self.running.spawn(async move {
                while stop.has_changed().is_ok() {
                    let stub = stubs.choose_mut(&mut caller.rng).unwrap();
                    while stop.has_changed().is_ok()
                        && matches!(timeout(ROAMING_LIMIT, caller.step(stub)).await, Ok(Ok(())))
                    {
                    }
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
                (caller, Status::ok(""))
            });
        }
        stop
    }

    /// Waits for this many more replies.
    pub async fn progress(&self, replies: u64) {
        let wanted = self.replies() + replies;
        eventually("replies", async || (self.replies() >= wanted).then_some(())).await;
    }

    /// Waits for every client to fail, and returns how each did.
    pub async fn failures(&mut self) -> Vec<Status> {
        self.reader.abort_all();
        while let Some(ended) = self.reader.join_next().await {
            assert!(ended.is_err_and(|it| it.is_cancelled()), "the reader has failed");
        }
        let ended = timeout(PATIENCE, std::mem::take(&mut self.running).join_all()).await;
        let (callers, failures) = ended.expect("a call hangs").into_iter().unzip();
        self.idle = callers;
        failures
    }

    /// Retries what went unanswered, then checks the server against all that clients were told.
    pub async fn verify(&mut self, server: &Server) {
        let mut stub = server.stub();
        let recovered = stats(&mut stub).await;
        self.record.lock().unwrap().read(&recovered);
        for caller in &mut self.idle {
            if let Some((call, answer)) = &caller.last_answered {
                let again = call.send(&mut stub).await.expect("promise 4: a retry was refused");
                assert!(again == *answer, "promise 4: a retry got another reply");
            }
        }
        for caller in self.idle.iter_mut().filter(|caller| caller.unanswered.is_some()) {
            caller.step(&mut stub).await.unwrap();
        }
        for caller in self.idle.iter().filter(|it| it.last_answered.is_some()) {
            match &caller.role {
                Role::Allocator(_) => {}
                Role::Node(node) => node.verify(&mut stub).await,
                Role::Operator(operator) => operator.verify(&mut stub).await,
            }
        }
        let lists = eventually("four lists between two rotations", async || {
            let before = stats(&mut stub).await.rotations;
            let lists = lists(&mut stub).await;
            (stats(&mut stub).await.rotations == before).then_some(lists)
        })
        .await;

        let mut all: Vec<Grant> = lists.concat();
        all.sort_by_key(|extent| extent.first);
        let (record, mut next) = (self.record.lock().unwrap(), 1);
        for Grant { first, last, generation } in all {
            assert_eq!(first, next, "the lists overlap, or leave a handle out");
            for handle in first..=last {
                let life = record.handles[handle as usize];
                let told = if life.held { life.generation } else { 0 };
                assert_eq!(
                    generation, told,
                    "promise 2: handle {handle} is not as its client was told"
                );
            }
            next = last + 1;
        }
        assert_eq!(next, HANDLES as u64 + 1);
    }

    fn replies(&self) -> u64 {
        self.record.lock().unwrap().replies
    }

    /// A run in which no handle came round again would prove little.
    pub fn assert_reuse_was_seen(&self) {
        let record = self.record.lock().unwrap();
        println!("{} replies, {} handles reused", record.replies, record.reuses);
        assert!(record.reuses > 0);
    }
}

/// The flag for one, two or three threads, by turns.
pub fn threads(round: u64) -> String {
    format!("--threads {}", 1 + round % 3)
}

/// Waits a random while. In every other round, that while starts when a fold writes to sled.
pub async fn until_a_bad_moment(folder: &Path, round: u64, rng: &mut StdRng) {
    let mut longest = 200;
    if round.is_multiple_of(2) {
        let modified = || fs::metadata(folder.join("db")).unwrap().modified().unwrap();
        let before = modified();
        eventually("a fold", async || (modified() != before).then_some(())).await;
        longest = 300;
    }
    tokio::time::sleep(Duration::from_millis(rng.random_range(0..longest))).await;
}

/// Waits until the journal has changed files this often. After two, sled has the only copy of
/// what the first fold wrote.
pub async fn until_folds_begin(folder: &Path, count: u32) {
    let modified = |name| fs::metadata(folder.join(name)).unwrap().modified().unwrap();
    let in_use = || modified("journal-a") > modified("journal-b");
    for _ in 0..count {
        let before = in_use();
        eventually("a fold", async || (in_use() != before).then_some(())).await;
    }
}
