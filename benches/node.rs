//! A volume beside plain files on the same disk, with the same syncs.
//!
//! `cargo bench --features node --bench node`. The NFS rows need `nfs-cp`.

mod support;

use std::{
    fs,
    io::{self, Read, Write},
    path::Path,
    process::Command,
    time::Instant,
};

use rustix::process::Signal;
use support::{Server, drop_from_cache, median, output, scratch};
use trove_ledger::{
    client::blocking,
    node::{Attributes, Tree, Volume},
};
// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Ledger, MAX_EXTENTS, client};

const NODE: &str = env!("CARGO_BIN_EXE_trove-node");
const ROUNDS: usize = 5;
const SMALL_FILES: u32 = 2000;
const SMALL_BYTES: usize = 4096;
const LARGE_BYTES: usize = 512 << 20;
const PIECE_BYTES: usize = 1 << 20;
const MEGABYTES: f64 = LARGE_BYTES as f64 / 1e6;

fn seconds(work: impl FnOnce() -> io::Result<()>) -> f64 {
    let start = Instant::now();
    work().expect("the work");
    start.elapsed().as_secs_f64()
}

fn seconds_to_run(command: &mut Command) -> f64 {
    seconds(|| {
        output(command);
        Ok(())
    })
}

/// Makes the file and its name durable.
fn plain_file(path: &Path, fill: impl FnOnce(&mut fs::File) -> io::Result<()>) -> io::Result<()> {
    let mut file = fs::File::create(path)?;
    fill(&mut file)?;
    file.sync_all()?;
    fs::File::open(path.parent().expect("a folder"))?.sync_all()
}

fn drain(mut file: impl Read) -> io::Result<()> {
    let (mut piece, mut total) = (vec![0; PIECE_BYTES], 0);
    while let length @ 1.. = file.read(&mut piece)? {
        total += length;
    }
    assert_eq!(total, LARGE_BYTES);
    Ok(())
}

fn serve(ledger: &Server, volume: &Path) -> Server {
    let mut serve = Command::new(NODE);
    serve.args(["serve", "--listen", "127.0.0.1:0", "--server", &ledger.address, "--volume"]);
    Server::run(serve.arg(volume))
}

/// Each case's name, and its rates for plain files and for a volume.
fn round(server: &Server, ledger: &blocking::Ledger, data: &[u8]) -> Vec<(&'static str, [f64; 2])> {
    let (small, mut cases) = (&data[..SMALL_BYTES], Vec::new());
    let mut case = |name,
                    amount: f64,
                    plain: &dyn Fn(&Path) -> io::Result<()>,
                    ours: &dyn Fn(&Volume) -> io::Result<()>| {
        let folder = scratch();
        let volume = Volume::create(folder.path().join("volume"), ledger, None).expect("a volume");
        cases.push((
            name,
            [amount / seconds(|| plain(folder.path())), amount / seconds(|| ours(&volume))],
        ));
        (folder, volume)
    };
    let each = |make: &dyn Fn(String) -> io::Result<()>| {
        (0..SMALL_FILES).try_for_each(|n| make(format!("file-{n}")))
    };
    let creates =
        |folder: &Path| each(&|name| plain_file(&folder.join(name), |it| it.write_all(small)));
    case("small files/s, `write`", SMALL_FILES.into(), &creates, &|it| {
        each(&|name| it.write(name, small))
    });
    case("small files/s, create, write and flush", SMALL_FILES.into(), &creates, &|volume| {
        each(&|name| {
            volume
                .create_file(name)
                .and_then(|mut it| it.write_all(small).and_then(|()| it.flush()))
        })
    });

    let pour =
        |file: &mut dyn Write| data.chunks(PIECE_BYTES).try_for_each(|piece| file.write_all(piece));
    let large = |folder: &Path| plain_file(&folder.join("large"), |it| pour(it));
    case("large file MB/s, `write_from`", MEGABYTES, &large, &|it| {
        it.write_from("large", data, Attributes::default()).map(drop)
    });
    let (folder, volume) =
        case("large file MB/s, 1 MiB writes and a flush", MEGABYTES, &large, &|volume| {
            volume.create_file("large").and_then(|mut it| pour(&mut it).and_then(|()| it.flush()))
        });
    let source = folder.path().join("large");
    let reads = [
        seconds(|| drain(fs::File::open(&source)?)),
        seconds(|| drain(volume.open_file("large")?)),
    ];
    cases.push(("large file MB/s, read from the cache", reads.map(|it| MEGABYTES / it)));

    let node = serve(server, &folder.path().join("served"));
    let port = node.address.rsplit(':').next().expect("a port");
    let url = format!("nfs://127.0.0.1//large?nfsport={port}&mountport={port}");
    let copies = [
        seconds(|| plain_file(&folder.path().join("copy"), |it| pour(it))),
        seconds_to_run(Command::new("nfs-cp").arg(&source).arg(url)),
    ];
    cases.push(("large file MB/s, `nfs-cp`", copies.map(|it| MEGABYTES / it)));
    cases
}

fn space(ledger: &blocking::Ledger, data: &[u8]) {
    println!(
        "\n| files | disk / data | length / data | after deleting half and writing as much | open s |\n|---|--:|--:|--:|--:|"
    );
    for (count, bytes) in
        [(2, 200_000_000), (400, 1_000_000), (4000, 40_000), (20_000, 4096), (20_000, 100)]
    {
        let folder = scratch();
        let path = folder.path().join("volume");
        let volume = Volume::create(&path, ledger, None).expect("a volume");
        let write = |n: u32| volume.write(n.to_string(), &data[..bytes]).expect("a file");
        for n in 0..count {
            write(n);
        }
        let first = volume.space().expect("its space");
        for n in (0..count).step_by(2) {
            volume.remove(n.to_string()).expect("a delete");
        }
        for n in count..count + count / 2 {
            write(n);
        }
        let later = volume.space().expect("its space");
        drop(volume);
        let open = seconds(|| Volume::open_read_only(&path).map(drop));
        let [disk, length, again] = [first.disk_bytes, first.file_bytes, later.disk_bytes]
            .map(|it| it as f64 / first.data_bytes as f64);
        println!("| {count} of {bytes} bytes | {disk:.2} | {length:.2} | {again:.2} | {open:.2} |");
    }
}

/// The time until `serve` listens after a SIGKILL, and that of `check`, with nothing in the cache.
fn starts(server: &Server, ledger: &blocking::Ledger, data: &[u8]) {
    println!("\n| volume | start s | `check` s |\n|---|--:|--:|");
    let large = |volume: &Volume| (0..20).try_for_each(|n| volume.write(n.to_string(), data));
    let many = |volume: &Volume| {
        let files = (0..1000).fold(Tree::new(), |tree, n| tree.file(n.to_string(), &data[..100]));
        (0..1000)
            .try_for_each(|n| volume.build("/", &Tree::new().dir(n.to_string(), files.clone())))
    };
    let fills = [&large as &dyn Fn(&Volume) -> _, &many];
    for (name, fill) in
        ["20 files of 512 MiB", "a million files of 100 bytes"].into_iter().zip(fills)
    {
        let folder = scratch();
        let path = folder.path().join("volume");
        fill(&Volume::create(&path, ledger, None).expect("a volume")).expect("its files");
        let mut node = serve(server, &path);
        let start = median((0..ROUNDS).map(|_| {
            node.process.end(Signal::KILL);
            drop_from_cache(folder.path());
            let start = Instant::now();
            node = serve(server, &path);
            start.elapsed().as_secs_f64()
        }));
        node.process.end(Signal::TERM);
        drop_from_cache(folder.path());
        let check = seconds_to_run(Command::new(NODE).args(["check", "--volume"]).arg(&path));
        println!("| {name} | {start:.2} | {check:.1} |");
    }
}

fn look_ups(ledger: &blocking::Ledger) {
    const LOOK_UPS: u32 = 200_000;
    println!("\n| entries | plain µs | volume µs |\n|--:|--:|--:|");
    for entries in [100, 100_000] {
        let folder = scratch();
        let volume = Volume::create(folder.path().join("volume"), ledger, None).expect("a volume");
        volume
            .build("/", &(0..entries).fold(Tree::new(), |tree, n| tree.file(n.to_string(), "")))
            .expect("a tree");
        for n in 0..entries {
            fs::write(folder.path().join(n.to_string()), "").expect("a file");
        }
        let micros = |look: &dyn Fn(String) -> io::Result<()>| {
            seconds(|| (0..LOOK_UPS).try_for_each(|n| look((n * 7919 % entries).to_string()))) * 1e6
                / f64::from(LOOK_UPS)
        };
        let plain = micros(&|name| fs::metadata(folder.path().join(name)).map(drop));
        println!(
            "| {entries} | {plain:.1} | {:.1} |",
            micros(&|name| volume.metadata(name).map(drop))
        );
    }
}

fn main() {
    let (folder, mut data) = (scratch(), vec![0; LARGE_BYTES]);
    rand::fill(&mut data[..]);
    let server = Server::start(folder.path(), "");
    let ledger = blocking::Client::connect(&server.address).expect("the server").default_ledger();
    let rounds: Vec<Vec<(&str, [f64; 2])>> =
        (0..ROUNDS).map(|_| round(&server, &ledger, &data)).collect();
    println!("| work | plain | volume | × plain |\n|---|--:|--:|--:|");
    for (index, (name, _)) in rounds[0].iter().enumerate() {
        let of =
            |figure: fn([f64; 2]) -> f64| median(rounds.iter().map(|cases| figure(cases[index].1)));
        println!(
            "| {name} | {:.0} | {:.0} | {:.2} |",
            of(|it| it[0]),
            of(|it| it[1]),
            of(|it| it[1] / it[0])
        );
    }
    space(&ledger, &data);
    starts(&server, &ledger, &data);
    look_ups(&ledger);
}
