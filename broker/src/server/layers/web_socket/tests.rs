//! Against tungstenite's own reading and writing of whole messages.

use std::io::Cursor;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tungstenite::Message;
use tungstenite::handshake::machine::TryParse;
use tungstenite::handshake::server;
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::OpCode;

use super::*;
use crate::url::Framing;

fn block(payload: &[u8]) -> Vec<u8> {
    let mut block = Vec::new();
    Framing::Block.append(&mut block, payload, &[]);
    block
}

fn peer(of: Role, wire: Vec<u8>) -> tungstenite::WebSocket<Cursor<Vec<u8>>> {
    let role = if of == Role::Server { Role::Client } else { Role::Server };
    tungstenite::WebSocket::from_raw_socket(Cursor::new(wire), role, None)
}

fn sent_to(role: Role, frames: impl IntoIterator<Item = Frame>) -> Vec<u8> {
    let mut peer = peer(role, Vec::new());
    frames.into_iter().for_each(|frame| peer.send(Message::Frame(frame)).unwrap());
    peer.into_inner().into_inner()
}

fn fragments(pieces: &[Vec<u8>]) -> impl Iterator<Item = Frame> {
    pieces.iter().enumerate().map(|(number, piece)| {
        let kind = if number == 0 { Data::Binary } else { Data::Continue };
        Frame::message(piece.clone(), OpCode::Data(kind), number + 1 == pieces.len())
    })
}

/// Around each size at which a header grows, and past a batch.
fn payload() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![4 => 0..4usize, 4 => 120..130usize, 1 => 65_530..65_540usize]
        .prop_map(|length| (0..length).map(|at| (at % 251) as u8).collect())
}

fn role() -> impl Strategy<Value = Role> {
    prop_oneof![Just(Role::Server), Just(Role::Client)]
}

fn content() -> impl Strategy<Value = Content> {
    prop_oneof![Just(Content::Messages), Just(Content::Blocks)]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(8755), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn fragments_with_pings_between_are_read_in_any_split(
        role in role(), content in content(), messages in vec(vec(payload(), 1..4), 1..4), split in 1..40usize,
    ) {
        let frames = messages.iter().flat_map(|pieces| fragments(pieces));
        let wire = sent_to(role, frames.flat_map(|frame| [Frame::pong("unasked"), frame, Frame::ping("there?")]));
        let mut decoder = Decoder::new(role, content);
        decoder.limit = usize::MAX;
        wire.chunks(split).try_for_each(|bytes| decoder.push(bytes))?;
        let framed = |pieces: &Vec<Vec<u8>>| if content == Content::Blocks { pieces.concat() } else { block(&pieces.concat()) };
        prop_assert_eq!(decoder.output.pending(), messages.iter().flat_map(framed).collect::<Vec<_>>());
        prop_assert_eq!(decoder.ping.as_deref(), Some(&b"there?"[..]));
    }

    #[test]
    fn each_block_becomes_one_message_a_batch_at_a_time(role in role(), content in content(), payloads in vec(payload(), 1..6)) {
        let (mut encoder, mut wire) = (Encoder::new(role, content), Vec::new());
        let mut rest = &*payloads.iter().flat_map(|payload| block(payload)).collect::<Vec<_>>();
        while !rest.is_empty() {
            rest = &rest[encoder.push(rest)..];
            prop_assert!((1..33 * 1024).contains(&encoder.output.pending().len()));
            wire.extend(std::mem::take(&mut encoder.output).bytes);
        }
        encoder.close(tungstenite::protocol::frame::coding::CloseCode::Normal);
        let mut peer = peer(role, [&wire, encoder.output.pending()].concat());
        for payload in payloads {
            prop_assert_eq!(peer.read()?, Message::binary(if content == Content::Blocks { block(&payload) } else { payload }));
        }
        prop_assert!(peer.read()?.is_close());
    }

    #[test]
    fn any_input_takes_no_more_room_than_its_own(content in content(), input in vec(vec(prop_oneof![any::<u8>(), Just(0), Just(2), Just(0x82), Just(127)], 0..12), 0..12)) {
        let mut decoder = Decoder::new(Role::Client, content);
        let _ = input.iter().try_for_each(|bytes| decoder.push(bytes));
        prop_assert!(decoder.held() <= input.concat().len());
    }
}

#[test]
fn broken_rules_are_named() {
    let cases: [(Role, &[u8], &str); 9] = [
        (Role::Server, b"\x82\x00", "unmasked"),
        (Role::Client, b"\x82\x80mask", "a masked"),
        (Role::Client, b"\xc2\x00", "Reserved bits"),
        (Role::Client, b"\x83\x00", "opcode"),
        (Role::Client, b"\x09\x00", "Fragmented control"),
        (Role::Client, b"\x89\x7e\x00\x7e", "too big"),
        (Role::Client, b"\x80\x00", "nothing to continue"),
        (Role::Client, b"\x02\x00\x82\x00", "more fragments"),
        (Role::Client, b"\x81\x00", "wrong type"),
    ];
    for (role, wire, cause) in cases {
        let error = Decoder::new(role, Content::Messages).push(wire).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn fragments_are_collected_only_to_just_past_the_limit() {
    let mut decoder = Decoder::new(Role::Server, Content::Messages);
    decoder.limit = 25;
    for frame in fragments(&vec![vec![7; 10]; 100]).chain(fragments(&[b"next".into()])) {
        decoder.push(&sent_to(Role::Server, [frame])).unwrap();
    }
    assert_eq!(decoder.output.pending(), [block(&[7; 30]), block(b"next")].concat());
}

struct Pipe {
    stream: DuplexStream,
}

crate::server::stream::delegate_io!(Pipe);
impl Stream for Pipe {}

fn server() -> (WebSocket, DuplexStream) {
    let (stream, far_end) = duplex(1 << 20);
    (WebSocket::new(Box::new(Pipe { stream }), Role::Server, Content::Messages), far_end)
}

#[tokio::test]
async fn frames_that_yield_nothing_are_read_a_share_at_a_time() {
    let (mut socket, mut far_end) = server();
    let mut pieces = vec![Vec::new(); 1000];
    pieces.push(b"end".into());
    far_end.write_all(&sent_to(Role::Server, fragments(&pieces))).await.unwrap();
    let (mut share, mut turns) = ([0; 600], 0);
    let mut share = ReadBuf::new(&mut share);
    let take_turn = |context: &mut Context<'_>| {
        turns += 1;
        Pin::new(&mut socket).poll_read(context, &mut share)
    };
    std::future::poll_fn(take_turn).await.unwrap();
    assert_eq!((turns, share.filled(), socket.held()), (11, &*block(b"end"), 0));
}

#[tokio::test]
async fn a_pong_waits_for_the_end_of_a_frame_and_close_for_the_last_answer() {
    let (mut socket, mut far_end) = server();
    let answer = block(b"answer");
    socket.write_all(&answer[..3]).await.unwrap();
    let frames = [Frame::ping("old"), Frame::ping("new"), Frame::close(None)];
    far_end.write_all(&sent_to(Role::Server, frames)).await.unwrap();
    assert_eq!(socket.read(&mut [0; 100]).await.unwrap(), 0);
    socket.write_all(&answer[3..]).await.unwrap();
    socket.flush().await.unwrap();
    drop(socket);
    let mut wire = Vec::new();
    far_end.read_to_end(&mut wire).await.unwrap();
    assert_eq!(wire, b"\x82\x06answer\x8a\x03new\x88\x02\x03\xe8");
}

#[tokio::test]
async fn a_frame_that_comes_with_the_handshake_is_kept() {
    let (stream, mut far_end) = duplex(4096);
    let server = async {
        let mut request = Vec::with_capacity(4096);
        far_end.read_buf(&mut request).await.unwrap();
        let (_, request) = server::Request::try_parse(&request).unwrap().unwrap();
        let mut reply = Vec::new();
        server::write_response(&mut reply, &server::create_response(&request).unwrap()).unwrap();
        far_end.write_all(&[&reply[..], b"\x82\x05early\x88\x00"].concat()).await.unwrap();
        far_end.shutdown().await.unwrap();
    };
    let (socket, ()) = tokio::join!(connect(Box::new(Pipe { stream }), "ws://localhost/", false), server);
    let mut received = Vec::new();
    socket.unwrap().unwrap().read_to_end(&mut received).await.unwrap();
    assert_eq!(received, b"early");
}
