//! The client against a scripted peer, in virtual time.

use std::time::Duration;

use shvhub_chainpack::Value;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep};

use super::{Call, Client, Failure, MemoryAccount};
use crate::url::Framing;

const TIMEOUT: Duration = Duration::from_secs(5);

fn pair(framing: Framing) -> (Client, DuplexStream) {
    let (own, peer) = tokio::io::duplex(1 << 16);
    (Client::new(Box::new(own), framing, 1 << 20, MemoryAccount::default(), TIMEOUT), peer)
}

fn frame(framing: Framing, cpon: &str) -> Vec<u8> {
    let mut frame = Vec::new();
    framing.append(&mut frame, &[1], &cpon.parse::<Value>().unwrap().to_chainpack());
    frame
}

fn get() -> Call {
    Call::new("a", "get", &Value::Null)
}

#[tokio::test(start_paused = true)]
async fn a_call_outlasts_its_patience_while_delays_or_its_answer_arrive() {
    for framing in [Framing::Block, Framing::Escaped, Framing::Line] {
        let (mut client, mut peer) = pair(framing);
        client.keep_signals(1);
        let script = async {
            for cpon in [r#"<9:"a">i{1:1}"#, r#"<9:"a">i{1:2}"#, r#"<8:1,10:"ls">i{}"#, "<8:1>i{4:0.5}"] {
                sleep(TIMEOUT / 5).await;
                peer.write_all(&frame(framing, cpon)).await.unwrap();
            }
            for byte in frame(framing, "<8:1>i{2:42}") {
                sleep(TIMEOUT / 4).await;
                peer.write_all(&[byte]).await.unwrap();
            }
        };
        assert_eq!(tokio::join!(client.call(get()), script).0.unwrap(), Value::Int(42));

        let deadline = Instant::now() + TIMEOUT;
        assert_eq!(client.next_signal(deadline).await.unwrap().unwrap().value, Value::Int(1));
        assert!(client.next_signal(deadline).await.unwrap().is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_answer_is_not_taken_for_the_next_and_an_absurd_length_ends_the_link() {
    let (mut client, mut peer) = pair(Framing::Block);
    assert!(matches!(client.call(get()).await, Err(Failure::NoAnswer(TIMEOUT))));
    for cpon in ["<8:1>i{2:1}", r#"<8:2>i{3:i{1:8,2:"jammed"}}"#] {
        peer.write_all(&frame(Framing::Block, cpon)).await.unwrap();
    }
    assert!(matches!(client.call(get()).await, Err(Failure::Refused { message, .. }) if message == "jammed"));

    peer.write_all(&[0xf0, 0x7f, 0, 0, 0]).await.unwrap();
    assert!(matches!(client.call(get()).await, Err(Failure::Link(error)) if error.to_string().contains("1 MiB")));
}
