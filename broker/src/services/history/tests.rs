//! The recorder, its file and the queries against a plain list of what has happened, in virtual time.

use std::path::Path;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use shvhub_chainpack::Value;
use shvhub_protocol::Access;

use super::file::File;
use super::query::{Entry, Reader, Selection, Wanted};
use super::recorder::{Content, Recorder};
use super::series::Topic;
use crate::config::HistorySettings;
use crate::services::host::Clocks;

const PATHS: [&str; 3] = ["a/x", "a/y", "b/x"];

/// A gateway whose clock is `error` off the true time.
struct Gateway {
    recorder: Recorder,
    file: File,
    true_time: i64,
    booted_at: i64,
    error: i64,
}

impl Gateway {
    fn boot(path: &Path, true_time: i64, error: i64, max_size: usize) -> Self {
        let (file, now) = (
            File::open(path).unwrap(),
            Clocks { monotonic: Instant::now(), wall_ms: true_time + error, since_boot_ms: 0 },
        );
        let settings = HistorySettings { max_size, ..HistorySettings::default() };
        let recorder = Recorder::new(settings, file.read_logs().unwrap(), "own", &true_time.to_string(), now);
        Self { recorder, file, true_time, booted_at: true_time, error }
    }

    fn clocks(&self) -> Clocks {
        Clocks {
            monotonic: Instant::now(),
            wall_ms: self.true_time + self.error,
            since_boot_ms: self.true_time - self.booted_at,
        }
    }

    fn signal(&mut self, path: &str, value: i64) {
        let (value, now) = (Value::Int(value).to_chainpack(), self.clocks());
        let topic = Topic { path, source: "get", signal: "chng", access: Access::READ };
        self.recorder.record(topic, Content { value: &value, ..Content::default() }, now);
    }

    fn save(&mut self) {
        let now = self.clocks();
        self.recorder.seal(now, |path| !path.starts_with("gone"));
        while self.recorder.count_sealed() > 0 {
            let batch = self.recorder.batch(now);
            self.recorder.on_saved(&batch, self.file.commit(&batch).unwrap());
        }
    }

    fn query<T>(&self, file: &Path, prefix: &str, query: impl FnOnce(&Reader<'_>, &[Selection]) -> T) -> T {
        let log = self.recorder.logs()[0].view();
        let names =
            log.names.iter().map(|name| name.clone().filter(|it| it.path.starts_with(prefix) && it.source != "ls"));
        let wanted =
            names.map(|name| name.map(|name| Wanted { path: name.path.as_str().into(), name, before: i64::MAX }));
        let selection = Selection { wanted: wanted.collect(), log };
        query(&Reader { file: &File::connect(file).unwrap(), unsaved: self.recorder.unsaved_blocks() }, &[selection])
    }
}

fn plain(entries: Vec<Entry>) -> Vec<(i64, String, Value)> {
    let describe =
        |it: Entry| (it.time, it.series.unwrap().path.to_string(), Value::from_chainpack(&it.value).unwrap());
    entries.into_iter().map(describe).collect()
}

#[test]
fn queries_agree_with_a_list_through_power_cuts_and_steps_of_the_clock() {
    for seed in 0..12 {
        let (mut random, folder) = (StdRng::seed_from_u64(seed), tempfile::TempDir::new().unwrap());
        let (path, start) = (&folder.path().join("history"), 1_800_000_000_000);
        let mut gateway = Gateway::boot(path, start, 0, 64 << 20);
        let (mut model, mut saved) = (Vec::new(), 0);
        for number in 0..3000 {
            gateway.true_time += random.random_range(0..3) * random.random_range(0..400);
            match random.random_range(0..200) {
                0 => {
                    // It learns the time and writes that down, runs on a little, and loses its power.
                    gateway.error = 0;
                    gateway.save();
                    gateway.signal("a/x", -1);
                    let time = (gateway.true_time / 1000 + 60) * 1000;
                    gateway = Gateway::boot(path, time, if random.random() { -time } else { -7000 }, 64 << 20);
                    saved = model.len();
                }
                1 => gateway.error = 2000 * random.random_range(-50_000..50_000) - 1_000_000_000,
                2..5 => gateway.save(),
                _ => {
                    let path = PATHS[random.random_range(0..3)];
                    gateway.signal(path, number);
                    model.push((gateway.true_time, path.to_owned(), Value::Int(number)));
                }
            }
        }
        assert!(saved > 0, "seed {seed} has no power cut");
        gateway.error = 0;
        let now = gateway.recorder.freeze(gateway.clocks());

        for _ in 0..20 {
            let [since, until] = [(); 2].map(|()| model[random.random_range(0..model.len())].0);
            let count = random.random_range(1..500);
            let of_a = model.iter().filter(|it| it.1.starts_with('a')).cloned();
            let mut expected: Vec<_> = match until < since {
                true => of_a.rev().filter(|it| (until..since).contains(&it.0)).collect(),
                false => of_a.filter(|it| it.0 > since && it.0 <= until).collect(),
            };
            if let Some(&(last, ..)) = expected.get(count - 1) {
                expected.truncate(expected.iter().rposition(|it| it.0 == last).unwrap() + 1);
            }
            let found = gateway.query(path, "a", |reader, all| reader.log(all, since, until, count).unwrap());
            assert_eq!(plain(found), expected, "seed {seed}");

            let mut latest = Vec::from_iter(
                PATHS.iter().filter_map(|path| model.iter().rfind(|it| it.1 == *path && it.0 <= since).cloned()),
            );
            latest.sort_by_key(|it| it.2.as_int());
            assert_eq!(
                plain(gateway.query(path, "", |reader, all| reader.snapshot(all, since).unwrap().unwrap())),
                latest
            );
        }
        assert_eq!(
            plain(gateway.query(path, "", |reader, all| reader.log(all, 0, now, 9999).unwrap())),
            model,
            "seed {seed}"
        );
    }
}

#[test]
fn the_oldest_records_go_and_keep_records_save_a_quiet_value() {
    let folder = tempfile::TempDir::new().unwrap();
    let (path, most) = (&folder.path().join("history"), 512 << 10);
    let mut gateway = Gateway::boot(path, 1_800_000_000_000, 0, most);
    ["a", "b", "gone"].into_iter().for_each(|device| gateway.recorder.on_mounted(device, gateway.clocks()));
    gateway.signal("b/quiet", 7);
    gateway.signal("gone/x", 8);
    gateway.recorder.on_left("gone", gateway.clocks());
    for number in 0..300_000 {
        gateway.true_time += 1;
        gateway.signal("a/x", number);
        if number % 2000 == 0 {
            gateway.save();
            let files = folder.path().read_dir().unwrap().map(|file| file.unwrap());
            let sizes = files.filter(|it| !it.path().ends_with("history-shm")).map(|it| it.metadata().unwrap().len());
            assert!(sizes.sum::<u64>() <= most as u64);
        }
    }
    let first = gateway.query(path, "a", |reader, all| reader.log(all, 0, i64::MAX, 1).unwrap());
    assert!((200_000..290_000).contains(&plain(first)[0].2.as_int().unwrap()));
    let values =
        plain(gateway.query(path, "", |reader, all| reader.snapshot(all, gateway.true_time).unwrap().unwrap()));
    assert_eq!(Vec::from_iter(values.iter().map(|it| it.2.as_int().unwrap())), [7, 299_999]);
    assert_eq!(
        gateway.recorder.logs()[0].stored().catalogue.len(),
        4,
        "the series of the device that has gone are forgotten"
    );
}

#[test]
fn what_a_stuck_disk_leaves_no_room_for_is_counted_in_a_gap() {
    let folder = tempfile::TempDir::new().unwrap();
    let path = &folder.path().join("history");
    let mut gateway = Gateway::boot(path, 1_800_000_000_000, 0, 256 << 20);
    let value = Value::from("x".repeat(60_000)).to_chainpack();
    for _ in 0..400 {
        gateway.true_time += 10;
        let topic = Topic { path: "a/x", source: "get", signal: "chng", access: Access::READ };
        gateway.recorder.record(topic, Content { value: &value, ..Content::default() }, gateway.clocks());
    }
    let (recorded, lost) = (gateway.recorder.logs()[0].next_id(), gateway.recorder.total_lost());
    assert!(lost > 100 && recorded + lost == 400);
    gateway.save();
    gateway.save();
    let last = gateway.query(path, "", |reader, all| reader.log(all, i64::MAX, 0, 1).unwrap());
    assert_eq!(plain(last)[0].2, Value::map([("lost", lost.into()), ("millis", (10 * (lost - 1)).into())]));
}

#[test]
fn a_devices_share_of_the_series_outlasts_its_logins() {
    let folder = tempfile::TempDir::new().unwrap();
    let mut gateway = Gateway::boot(&folder.path().join("history"), 1_800_000_000_000, 0, 256 << 20);
    for login in 0..10 {
        gateway.recorder.on_mounted("greedy", gateway.clocks());
        (0..15_000).for_each(|number| gateway.signal(&format!("greedy/{login}/{number}"), 0));
        gateway.recorder.on_left("greedy", gateway.clocks());
    }
    assert!(gateway.recorder.logs()[0].stored().catalogue.len() < 20_000);

    let lost = gateway.recorder.total_lost();
    gateway.recorder.on_mounted("quiet", gateway.clocks());
    gateway.signal("quiet/x", 1);
    assert_eq!(gateway.recorder.total_lost(), lost);
}

#[test]
fn a_flood_of_queries_does_not_move_the_times_of_records() {
    let folder = tempfile::TempDir::new().unwrap();
    let mut gateway = Gateway::boot(&folder.path().join("history"), 1_800_000_000_000, 0, 256 << 20);
    for number in 0..3000 {
        let asked_at = gateway.recorder.freeze(gateway.clocks());
        gateway.signal("a/x", number);
        let recorded_at = gateway.recorder.logs()[0].stored().last_time;
        assert!(asked_at < recorded_at && recorded_at < gateway.true_time + 1000);
    }
}
