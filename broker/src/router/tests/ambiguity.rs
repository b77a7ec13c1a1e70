//! What is passed on means the same to every reader. `tests/interop` asks pySHV too.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use shvhub_protocol::framing::block;
use shvproto::{ChainPackReader, Reader};

use super::bench::{Bench, assert_error, frame, payload, request};

#[test]
fn shvproto_reads_what_the_broker_has_checked_whatever_else_a_header_holds() {
    let (mut bench, mut random) = (Bench::new(), StdRng::seed_from_u64(1));
    let (device, viewer) = (bench.device("a"), bench.user("viewer", ""));
    bench.read(device);
    let mut passed_on = 0;
    for id in 0..2000 {
        let mut other_keys = BTreeMap::new();
        for _ in 0..2 {
            let offset = *[0, 0, 0, 256, 1 << 16, 1 << 31, 1 << 32, -(1 << 32), 5 << 40].choose(&mut random).unwrap();
            let low_bits = random.random_range(if offset == 0 { 12 } else { 8 }..22i64);
            other_keys.insert(offset + low_bits, *[r#""set""#, "63", "null", "[7,8]"].choose(&mut random).unwrap());
        }
        let other_keys: String = other_keys.iter().map(|(key, value)| format!(",{key}:{value}")).collect();
        bench.send(viewer, &format!(r#"<8:{id},9:"plant/a/x",10:"get"{other_keys}>i{{}}"#));
        bench.read(viewer);

        let frame = bench.router.first_output(device).to_vec();
        bench.router.written(device, frame.len(), bench.now);
        let Ok((_, [_format, message @ ..])) = block::split_length(&frame) else { continue };
        let read = ChainPackReader::new(&mut &message[..]).read().unwrap();
        let meta = |key: i32| read.meta.as_ref().unwrap().get(key).unwrap();
        assert_eq!((meta(8).as_i64(), meta(9).as_str(), meta(10).as_str(), meta(11).as_i64()), (id, "x", "get", 2));
        assert!(meta(17).as_i64() <= 8 && ["rd", "bws"].contains(&meta(14).as_str()), "{read}");
        passed_on += 1;
    }
    assert!((300..1700).contains(&passed_on), "{passed_on}");
}

#[test]
fn what_readers_could_take_in_different_ways_is_refused() {
    let mut bench = Bench::with("limits.nesting = 4");
    let (device, root) = (bench.device("a"), bench.root());
    let many_keys: String = (100..400).map(|key| format!(",{key}:1")).collect();
    for (more_meta, body) in
        [(",4294967306:null", ""), (",30:[[[[[1]]]]]", ""), (&many_keys, ""), ("", "4294967301:true")]
    {
        assert_error(&bench.ask(root, &format!(r#"<8:1,9:"plant/a",10:"get"{more_meta}>i{{{body}}}"#)), 3, "");
    }
    // A key twice, and a key with a meta of its own.
    for entries in [&[0x41, 0x41, 0x41, 0x42][..], &[0x8b, 0xff, 0x41, 0x41]] {
        let mut bytes = payload(r#"<8:1,9:"plant/a",10:"get">i{}"#);
        bytes.splice(bytes.len() - 1.., [entries, &[0xff]].concat());
        bench.feed(root, &frame(&bytes, false));
        assert!(bench.only(root).contains("malformed"));
    }
    for (target, code) in
        [("plant/a/pub/../secret:get", 2), ("plant/a/./x:get", 2), (r"plant/a/x\0y:get", 3), (r"plant/a:set\0", 3)]
    {
        assert_error(&bench.ask(root, &request(1, target, "null")), code, "");
    }
    assert_eq!(bench.read(device), [""; 0]);

    bench.subscribe(root, r#""**:*:*""#);
    for signal in [r#"<9:"../b">i{1:1}"#, r#"<9:"x",4294967304:1>i{1:1}"#] {
        bench.send(device, signal);
    }
    assert_eq!(bench.read(root), [""; 0]);
}
