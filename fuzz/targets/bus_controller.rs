//! Whatever is on an RS-485 bus, and whenever, its controller goes on.

#![no_main]

use std::time::Duration;

use shvhub_protocol::framing::serial;
use shvhub_protocol::rs485::{Controller, LinkKey, News, Timing};

fn frame(payload: &[u8]) -> Vec<u8> {
    let mut frame = payload.to_vec();
    frame.resize(serial::max_frame_size(payload.len()), 0);
    let size = serial::frame_in_place(&mut frame, payload.len()).unwrap();
    frame.truncate(size);
    frame
}

libfuzzer_sys::fuzz_target!(|script: Vec<(u8, u8, &[u8])>| {
    let mut now = Duration::ZERO;
    let mut controller = Controller::new(Timing::new(Duration::from_micros(87)), 1, now);
    let mut links: Vec<LinkKey> = Vec::new();
    for (operation, choice, bytes) in script {
        let link = links.get(usize::from(choice) % 4).copied();
        match (operation % 8, link) {
            (0, _) => controller.receive(bytes, now),
            (1 | 2, _) => controller.receive(&frame(bytes), now),
            (3, _) => now += Duration::from_micros(u64::from(choice).pow(3)),
            (4, Some(link)) => _ = controller.write(link, bytes),
            (5, Some(link)) => _ = controller.read(link, bytes.len()),
            (6, Some(link)) => controller.close(link),
            _ => now = now.max(controller.deadline(now)),
        }
        if controller.poll(now).is_some() {
            controller.written(now);
        }
        while let Some(news) = controller.next_news() {
            if let News::Joined(link, _) = news {
                links.insert(0, link);
            }
        }
        drop(controller.status(now));
    }
});
