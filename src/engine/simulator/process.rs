//! One life of a server: its writer, polled by hand, and the thread that would fold for it.

use std::{
    pin::pin,
    sync::{Arc, mpsc::Receiver},
    task::{Context, Poll, Waker},
    time::Duration,
};

use futures_util::FutureExt;

use crate::{
    engine::{
        Background, Committer, Failure, Origin, Queue, Reply, View, Views, Writer,
        background::FoldReports, queue::Decided, rehearser::MAX_UNREHEARSED_COST,
    },
    ledger::{LedgerTime, Outcome, Request, State},
    store::{Checkpointer, Error, Fold, Folded, simulated::SimulatedDisk},
};

/// The writer gives way fewer times than this before it really waits for something.
const MAX_YIELDS: usize = 64;

/// Time then moves only when it is told to, and no task or timer runs.
pub fn on_paused_clock<T>(run: impl FnOnce() -> T) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let _inside = runtime.enter();
    run()
}

/// A fold is begun, stored and reported, with any number of batches in between.
pub struct Folder {
    checkpointer: Checkpointer,
    begun: Receiver<Fold>,
    stored: Option<Option<Folded>>,
    reports: FoldReports,
    folds: u64,
}

impl Folder {
    pub fn new(checkpointer: Checkpointer) -> (Self, Background) {
        let (background, begun, reports) = Background::simulated();
        (Self { checkpointer, begun, stored: None, reports, folds: 0 }, background)
    }

    /// Returns whether one had been begun.
    pub fn fold(&mut self) -> Result<bool, Error> {
        let Ok(fold) = self.begun.try_recv() else { return Ok(false) };
        self.stored = Some(self.checkpointer.fold(&fold, |has_room| has_room)?);
        self.folds += 1;
        Ok(true)
    }

    /// Returns whether one had been stored.
    pub fn report(&mut self) -> bool {
        self.stored.take().is_some_and(|folded| self.reports.send(Ok(folded)).is_ok())
    }

    /// Polls `work` to its end. If that really waits, it is for a fold.
    fn drive<T>(
        &mut self,
        work: impl Future<Output = Result<T, Error>>,
        meanwhile: &mut dyn FnMut(),
    ) -> Result<T, Error> {
        let mut work = pin!(work);
        loop {
            for _ in 0..MAX_YIELDS {
                match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                    Poll::Ready(done) => return done,
                    Poll::Pending => meanwhile(),
                }
            }
            self.fold()?;
            assert!(self.report(), "the writer waits for nothing");
        }
    }
}

pub struct Process<C> {
    pub writer: Writer<C>,
    pub queue: Queue,
    pub views: Views,
    pub folder: Folder,
    pub disk: SimulatedDisk,
}

impl<C: Committer> Process<C> {
    pub fn new(committer: C, folder: Folder, disk: &SimulatedDisk) -> Self {
        let (writer, queue, views) =
            Writer::new(committer, None, Duration::ZERO, Default::default());
        Self { writer, queue, views, folder, disk: disk.clone() }
    }

    pub fn state(&self) -> &State {
        self.writer.committer.state()
    }

    pub fn commits(&self) -> u64 {
        self.writer.committer.view().commits
    }

    /// What a read would see.
    pub fn view(&self) -> Option<Arc<View>> {
        self.views.last().now_or_never()?.ok()
    }

    pub fn leads(&self) -> bool {
        self.writer.committer.clock().is_some()
    }

    pub fn now(&self) -> LedgerTime {
        self.writer.committer.clock().expect("it leads").now()
    }

    pub fn is_stalled(&self) -> bool {
        self.writer.stalled_at.is_some()
    }

    pub fn will_lapse(&self) -> bool {
        self.writer.leases.is_due(self.state(), self.now())
    }

    pub fn pass_time_to(&self, time: LedgerTime) {
        // It moves the clock when it is first polled.
        tokio::time::advance(time.since(self.now())).now_or_never();
    }

    /// One turn of the loop, which must have something to do.
    pub fn step(&mut self, meanwhile: &mut dyn FnMut()) -> Result<(), Error> {
        self.folder.drive(self.writer.step(), meanwhile).map(drop)
    }

    /// The start of a turn, up to where it would wait.
    pub fn prepare(&mut self, meanwhile: &mut dyn FnMut()) -> Result<(), Error> {
        self.folder.drive(self.writer.prepare(), meanwhile).map(drop)
    }

    pub fn idle(&mut self) -> Result<(), Error> {
        self.prepare(&mut || ())
    }

    /// With no requests, something must be due.
    pub fn batch(
        &mut self,
        requests: Vec<Request>,
        meanwhile: &mut dyn FnMut(),
    ) -> Result<Result<Vec<Reply>, Failure>, Error> {
        if requests.is_empty() {
            return self.step(meanwhile).map(|()| Ok(Vec::new()));
        }
        self.turn(requests, meanwhile).map(|decided| decided.replies)
    }

    /// Takes the one turn that answers them, and before it any that a rehearsal needs.
    fn turn(
        &mut self,
        requests: Vec<Request>,
        meanwhile: &mut dyn FnMut(),
    ) -> Result<Decided, Error> {
        let is_long =
            requests.first().is_some_and(|it| self.state().cost(it) >= MAX_UNREHEARSED_COST);
        let decided = self.queue.changes(&Origin::default(), requests);
        for _ in 0..1 + u8::from(is_long) {
            self.step(meanwhile)?;
        }
        Ok(decided.now_or_never().expect("the turn answered it"))
    }

    /// Makes changes that must all succeed, in as many batches as they take and at least one.
    pub fn batches(&mut self, mut requests: Vec<Request>) -> Vec<Outcome> {
        if requests.is_empty() {
            self.turn(Vec::new(), &mut || ()).unwrap();
        }
        let mut outcomes = Vec::new();
        while !requests.is_empty() {
            let decided = self.turn(requests, &mut || ()).unwrap();
            outcomes.extend(decided.replies.unwrap().into_iter().map(Result::unwrap));
            requests = decided.rest;
        }
        outcomes
    }

    /// Returns how many folds it took.
    pub fn close(mut self) -> Result<u64, Error> {
        let before = self.folder.folds;
        self.folder.drive(self.writer.close(), &mut || ()).map(|()| self.folder.folds - before)
    }
}
