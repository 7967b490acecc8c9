//! One volume, and many threads.

use std::{
    io::{ErrorKind::*, Write},
    sync::{Barrier, mpsc},
    thread,
};

use itertools::Itertools;
use trove_ledger::node::{Attributes, Existing::*, OpenOptions, Tree};

use super::*;

/// What each of `count` threads returns. They start together.
fn race<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&Barrier::new(count), &work);
    thread::scope(|scope| {
        let spawn = |index| {
            scope.spawn(move || {
                start.wait();
                work(index)
            })
        };
        (0..count).map(spawn).collect_vec().into_iter().map(|it| it.join().unwrap()).collect()
    })
}

#[test]
fn appends_stay_whole_and_in_order_and_no_reader_sees_part_of_one() {
    let rig = Rig::new("");
    let volume = rig.volume("v");
    volume.write("log", "").unwrap();
    let filling = |thread: usize, n: usize| {
        thread.to_string().repeat(if n.is_multiple_of(10) { 70_000 } else { n })
    };
    race(6, |thread| {
        let mut log = OpenOptions::new().append(true).open(&volume, "log").unwrap();
        for n in 0..40 {
            match thread {
                0..4 => writeln!(log, "{thread} {n} {}", filling(thread, n)).unwrap(),
                _ => assert!(volume.read("log").unwrap().last().is_none_or(|&last| last == b'\n')),
            }
        }
    });
    let log = String::from_utf8(volume.read("log").unwrap()).unwrap();
    assert_eq!(log.lines().count(), 4 * 40);
    for thread in 0..4 {
        let own = log.lines().filter(|line| line.starts_with(&thread.to_string()));
        assert!(own.eq((0..40).map(|n| format!("{thread} {n} {}", filling(thread, n)))));
    }
}

#[test]
fn of_threads_that_race_to_create_or_to_delete_a_name_one_wins() {
    let rig = Rig::new("--ranges 1-2000");
    let volume = rig.volume("v");
    let wins = |attempt: &(dyn Fn(String) -> io::Result<()> + Sync), lost| {
        let has_won =
            |n: u32| attempt(format!("f{n}")).inspect_err(|it| assert_eq!(it.kind(), lost)).is_ok();
        race(6, |_| (0..300).filter(|&n| has_won(n)).count()).into_iter().sum::<usize>()
    };
    let new = OpenOptions::new().write(true).create_new(true);
    assert_eq!(wins(&|name| new.open(&volume, name).map(drop), AlreadyExists), 300);
    assert_eq!(ids(&volume).iter().map(|id| id.first()).unique().count(), 301);
    assert_eq!(wins(&|name| volume.remove(name), NotFound), 300);
    drop(volume);
    rig.assert_agrees("v");
}

#[test]
fn a_file_that_opens_is_never_deleted_under_its_reader() {
    let rig = Rig::new("");
    let (volume, (done, is_done)) = (rig.volume("v"), mpsc::channel::<()>());
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..200 {
                volume.write("f", "text").unwrap();
                until("the delete", || {
                    volume.remove("f").inspect_err(|it| assert_eq!(it.kind(), ResourceBusy)).is_ok()
                });
            }
            drop(done);
        });
        while is_done.try_recv() != Err(mpsc::TryRecvError::Disconnected) {
            if let Ok(file) =
                volume.open_file("f").inspect_err(|it| assert_eq!(it.kind(), NotFound))
            {
                thread::sleep(Duration::from_micros(300));
                assert_eq!(io::read_to_string(file).unwrap(), "text");
            }
            thread::sleep(Duration::from_micros(300));
        }
    });
}

#[test]
fn opposing_moves_neither_deadlock_nor_lose_anything() {
    let rig = Rig::new("");
    let volumes = [rig.volume("v"), rig.volume("w")];
    let inside = Tree::new().file("f", "text");
    volumes[0].build("/", &Tree::new().dir("a", inside.clone()).dir("b", inside.clone())).unwrap();
    for (n, volume) in volumes.iter().enumerate() {
        volume.build(format!("/guest-{n}"), &inside).unwrap();
    }
    race(4, |thread| {
        let (n, [own, other]) = (thread % 2, if thread % 2 == 0 { ["a", "b"] } else { ["b", "a"] });
        for _ in 0..100 {
            let (inner, guest) = (format!("{other}/{own}"), format!("guest-{n}"));
            if thread >= 2 {
                volumes[n].move_to(&guest, &volumes[1 - n], &guest, Refuse).unwrap();
                volumes[1 - n].move_to(&guest, &volumes[n], &guest, Refuse).unwrap();
            } else if volumes[0]
                .rename(own, &inner, Refuse)
                .inspect_err(|it| assert_eq!(it.kind(), NotFound))
                .is_ok()
            {
                volumes[0].rename(&inner, own, Refuse).unwrap();
            }
        }
    });
    assert_eq!(volumes.map(|volume| volume.check().unwrap().files), [3, 1]);
}

#[test]
fn readers_go_on_during_a_change_and_see_none_of_it() {
    let rig = Rig::new("");
    let (volume, (input, mut feed)) = (rig.volume("v"), io::pipe().unwrap());
    volume.write("f", "old").unwrap();
    thread::scope(|scope| {
        scope.spawn(|| volume.write_from("f", input, Attributes::default()).unwrap());
        // More than a pipe holds, so the change has begun.
        feed.write_all(&[1; 1 << 20]).unwrap();
        let texts = race(4, |_| io::read_to_string(volume.open_file("f").unwrap()).unwrap());
        assert_eq!(texts, ["old"; 4]);
        drop(feed);
    });
    assert_eq!(volume.metadata("f").unwrap().size, 1 << 20);
}
