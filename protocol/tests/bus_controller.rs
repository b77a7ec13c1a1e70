//! The controller against the bytes of a device that sends no lead-in.

use std::time::Duration;

use shvhub_protocol::framing::serial::{frame_in_place, max_frame_size};
use shvhub_protocol::rs485::{Controller, News, Timing};

fn framed(payload: &[u8]) -> Vec<u8> {
    let mut frame = payload.to_vec();
    frame.resize(max_frame_size(payload.len()), 0);
    let size = frame_in_place(&mut frame, payload.len()).unwrap();
    frame.truncate(size);
    frame
}

/// Waits for a management frame of this type, and returns its fields.
fn next_of_type(controller: &mut Controller, now: &mut Duration, kind: u8) -> Vec<u8> {
    loop {
        *now = controller.deadline(*now);
        let frame = controller.poll(*now).unwrap_or_default();
        if let Some(fields) = frame.strip_prefix(&[0xff, 0xa2, 0, 0, kind]) {
            return fields[1..].into();
        }
    }
}

#[test]
fn a_link_gets_the_highest_version_of_both_ends_and_version_0_gets_none() {
    for (offered, highest, assigned) in [(0, 2, None), (1, 2, Some(1)), (2, 1, Some(1)), (9, 2, Some(2))] {
        let mut now = Duration::ZERO;
        let mut controller =
            Controller::new(Timing::new(Duration::from_micros(87)), 0, now).with_highest_version(highest);
        let discover = next_of_type(&mut controller, &mut now, 1);
        controller.receive(&framed(&[0x80, 0, 2, offered, discover[0], discover[1], 0, 0, 0, 64, 1, 9]), now);

        let next = controller.poll(controller.deadline(now)).unwrap_or_default();
        assert_eq!(next.strip_prefix(&[0xff, 0xa2, 0, 0, 3]).map(|fields| fields[0]), assigned);
    }
}

#[test]
fn an_answer_counts_although_a_glitch_came_before_its_stx_or_destroyed_it() {
    for start in [&[0xa2][..], &[0x00, 0xa2], &[0xa2, 0xa2], &[0xd1], &[0x00, 0xf8], &[]] {
        let mut now = Duration::ZERO;
        let mut controller = Controller::new(Timing::new(Duration::from_micros(87)), 0, now);
        let glitched = |payload: &[u8]| [start, &framed(payload)[1..]].concat();

        let discover = next_of_type(&mut controller, &mut now, 1);
        assert_eq!(discover[8..10], [0, 87], "the byte time follows the lease");
        controller.receive(&glitched(&[0x80, 0, 2, 1, discover[0], discover[1], 0, 0, 0, 64, 1, 9]), now);
        let assign = next_of_type(&mut controller, &mut now, 3);
        controller.receive(&glitched(&[0x80 | assign[4], assign[5]]), now);
        assert!(matches!(controller.next_news(), Some(News::Joined(..))), "{start:?}");
    }
}
