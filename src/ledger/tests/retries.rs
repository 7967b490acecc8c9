use super::*;

fn allocation(number: u64, count: u64) -> Request {
    let key = xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()).to_le_bytes();
    let action = any(count);
    let id = Some(RequestId { key, fingerprint: count.to_le_bytes() });
    Request { ledger: "it".into(), owner: None, action, id }
}

#[test]
fn a_request_id_is_remembered_for_ten_minutes() {
    let mut bench = Bench::new("1-100", settings(1));
    let first = bench.send(&allocation(1, 5));
    bench.wait(seconds(599));
    assert_eq!(bench.send(&allocation(1, 5)), first);
    assert_eq!(bench.send(&allocation(1, 6)), Err(Refusal::RequestIdReused));
    assert_eq!(bench.list(List::Allocated), "96-100");
    bench.wait(seconds(1));
    assert_eq!((bench.state.remembered_replies(), bench.state.replies_dropped_early()), (0, 0));
    assert_ne!(bench.send(&allocation(1, 5)), first);
}

#[test]
fn a_refused_request_may_be_repeated_under_its_id() {
    let mut bench = Bench::new("1-5", settings(1));
    assert!(bench.send(&allocation(1, 6)).is_err());
    bench.run(Action::AddRanges(ranges("6"))).unwrap();
    assert!(bench.send(&allocation(1, 6)).is_ok());
}

#[test]
fn replies_beyond_the_count_limit_are_dropped_oldest_first_and_counted() {
    let mut bench = Bench::new("1-1000000", settings(1));
    for number in 0..500_003 {
        bench.send(&allocation(number, 1)).unwrap();
    }
    assert_eq!(
        (bench.state.remembered_replies(), bench.state.replies_dropped_early()),
        (500_000, 3)
    );
    assert!(bench.state.recall(&allocation(2, 1)).is_none());
    assert!(bench.state.recall(&allocation(3, 1)).is_some());
}

#[test]
fn long_replies_beyond_the_size_limit_are_dropped_and_short_ones_stay() {
    let mut bench = Bench::new("1", settings(1));
    let short = bench.send(&allocation(99, 1));
    let grant = Grant::new(Extent::ALL, Generation::new(1).unwrap());
    for number in 0..17 {
        let reply = Outcome::Granted(vec![grant; 65_536].into());
        let change = Change::Remember(allocation(number, 1).id.unwrap(), reply);
        bench.state.replay(LedgerTime::START, &[change]).unwrap();
    }
    assert_eq!((bench.state.remembered_replies(), bench.state.replies_dropped_early()), (17, 1));
    assert_eq!(bench.send(&allocation(99, 1)), short);
}
