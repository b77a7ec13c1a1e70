//! What is measured. Each workload gets a fresh process.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use shvhub_protocol::Body;

use crate::pool::Pool;
use crate::subject::{Kind, Subject};
use crate::traffic::{Audience, Fleet, SMALL, subscribe};

pub(crate) type Figures = Vec<(String, f64)>;
type Workload = fn(&Plan<'_>) -> Result<Figures>;

pub(crate) struct Plan<'a> {
    pub(crate) kind: &'a Kind,
    pub(crate) time: Duration,
}

pub(crate) const WORKLOADS: [(&str, Workload); 13] = [
    ("calls", calls),
    ("signals", signals),
    ("large-signals", large_signals),
    ("subscriptions", subscriptions),
    ("latency", latency),
    ("memory", memory),
    ("devices", devices),
    ("rules", rules),
    ("large", large),
    ("flood", flood),
    ("idle", idle),
    ("churn", churn),
    ("stalls", crate::stalls::stalls),
];

/// For a broker to finish what it does in the background.
const REST: Duration = Duration::from_secs(3);

impl Plan<'_> {
    fn measure(
        &self,
        rule_count: usize,
        work: impl FnOnce(&mut Pool<'_>, &Subject) -> Result<Figures>,
    ) -> Result<Figures> {
        if matches!(self.kind, Kind::Nats(_)) {
            return Ok(Vec::new());
        }
        let subject = Subject::start(self.kind, rule_count)?;
        work(&mut Pool::new(&subject)?, &subject)
    }

    /// This is all that NATS is measured for.
    fn measure_signals(
        &self,
        subscribers: usize,
        work: impl FnOnce(&mut Pool<'_>, &Subject, &Audience) -> Result<Figures>,
    ) -> Result<Figures> {
        if matches!(self.kind, Kind::Relay) {
            return Ok(Vec::new());
        }
        let subject = Subject::start(self.kind, 2)?;
        let mut pool = Pool::new(&subject)?;
        let audience = Audience::join(&mut pool, subscribers)?;
        work(&mut pool, &subject, &audience)
    }

    /// For what a relay cannot do.
    fn measure_broker(&self, work: impl FnOnce(&mut Pool<'_>, &Subject) -> Result<Figures>) -> Result<Figures> {
        if matches!(self.kind, Kind::Relay) { Ok(Vec::new()) } else { self.measure(2, work) }
    }

    fn call_cost(&self, rule_count: usize, label: String) -> Result<Figures> {
        self.measure(rule_count, |pool, subject| {
            let fleet = Fleet::join(pool, "device", 8, 8)?;
            Ok(vec![(label, subject.cost_of(|| fleet.call(pool, 32, SMALL, self.time))?)])
        })
    }
}

fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted[sorted.len() * percent / 100]
}

fn calls(plan: &Plan<'_>) -> Result<Figures> {
    plan.call_cost(2, "8 callers to 8 devices, 32 calls in flight each: µs per call".into())
}

fn signals(plan: &Plan<'_>) -> Result<Figures> {
    let to = |subscribers, label: &str| {
        plan.measure_signals(subscribers, |pool, subject, audience| {
            Ok(vec![(label.into(), subject.cost_of(|| audience.signal(pool, SMALL, plan.time))?)])
        })
    };
    Ok([to(50, "Signals to 50 subscribers: µs per delivery")?, to(1, "One subscriber: µs per signal")?].concat())
}

fn large_signals(plan: &Plan<'_>) -> Result<Figures> {
    plan.measure_signals(50, |pool, subject, audience| {
        let before = subject.memory_kib("VmHWM:")?;
        let cost = subject.cost_of(|| audience.signal(pool, 64 * 1024, plan.time))?;
        Ok(vec![
            ("Signals of 64 KiB to 50 subscribers: µs per delivery".into(), cost),
            ("… growth of the peak memory, four in flight: KiB".into(), subject.memory_kib("VmHWM:")? - before),
        ])
    })
}

fn subscriptions(plan: &Plan<'_>) -> Result<Figures> {
    let beside = |label: &str, count: usize, pattern: fn(usize) -> String| {
        plan.measure_broker(|pool, subject| {
            let (audience, others) = (Audience::join(pool, 1)?, pool.join(vec![String::new(); 100])?);
            subscribe(pool, (0..count).map(|number| (others[number % 100], pattern(number))))?;
            Ok(vec![(label.into(), subject.cost_of(|| audience.signal(pool, SMALL, plan.time))?)])
        })
    };
    Ok([
        beside("One subscriber beside 10,000 subscriptions like `test/other7/**`", 10_000, |number| {
            format!("test/other{number}/**:*:*")
        })?,
        beside("… beside 10,000 like `**/other7*`", 10_000, |number| format!("**/other{number}*:*:*"))?,
    ]
    .concat())
}

fn latency(plan: &Plan<'_>) -> Result<Figures> {
    plan.measure(2, |pool, _| {
        let trips = Fleet::join(pool, "device", 1, 1)?.round_trips(pool, plan.time)?;
        Ok(vec![("One call at a time: median round trip, µs".into(), percentile(&trips, 50))])
    })
}

fn memory(plan: &Plan<'_>) -> Result<Figures> {
    plan.measure_broker(|pool, subject| {
        sleep(REST / 10);
        let at_start = subject.resident_kib()?;
        let fleet = Fleet::join(pool, "device", 8, 3000)?;
        fleet.call(pool, 1, SMALL, REST / 10)?;
        let idle = subject.resident_kib()?;
        fleet.call(pool, 1000, 1024, plan.time)?;
        sleep(REST);
        Ok(vec![
            ("Resident memory at start: MiB".into(), at_start / 1024.0),
            ("3,000 idle devices: KiB each".into(), (idle - at_start) / 3000.0),
            ("… after a burst of 8,000 calls of 1 KiB in flight".into(), (subject.resident_kib()? - at_start) / 3000.0),
        ])
    })
}

fn devices(plan: &Plan<'_>) -> Result<Figures> {
    let with = |count: usize| {
        plan.measure_broker(|watching, subject| {
            let (watcher, mut pool) = (watching.join(["test/watcher".into()])?[0], Pool::new(subject)?);
            let mut fleet = None;
            let login =
                subject.cost_of(|| Ok(fleet.insert(Fleet::join(&mut pool, "device", 8, count)?).devices.len()))?;
            let fleet = fleet.ok_or(anyhow!("no fleet"))?;
            let call = subject.cost_of(|| fleet.call(&mut pool, 32, SMALL, plan.time))?;
            let ls = subject.cost_of(|| {
                (0..50).try_for_each(|_| {
                    watching.output.call(watcher, 3, "test", "ls", &());
                    watching.settle(1)
                })?;
                Ok(50 * count)
            })?;
            subscribe(watching, [(watcher, "**:*:lsmod".into())])?;
            let unmount = subject.cost_of(|| {
                drop(pool);
                let mut gone = 0;
                while gone < count {
                    watching.turn(|_, message, _| {
                        gone += usize::from(matches!(message.body, Body::Signal(_)));
                        Ok(())
                    })?;
                }
                Ok(count)
            })?;
            let figures =
                [("login and mount, all at once", login), ("call", call), ("name in `ls`", ls), ("unmount", unmount)];
            Ok(figures.map(|(what, cost)| (format!("{count} devices: µs per {what}"), cost)).into())
        })
    };
    Ok([with(1000)?, with(10_000)?].concat())
}

fn rules(plan: &Plan<'_>) -> Result<Figures> {
    if matches!(plan.kind, Kind::Relay | Kind::Running { .. }) {
        return Ok(Vec::new());
    }
    let with = |count| plan.call_cost(count, format!("{count} access rules: µs per call"));
    Ok([with(10)?, with(1000)?].concat())
}

fn large(plan: &Plan<'_>) -> Result<Figures> {
    plan.measure(2, |pool, subject| {
        let fleet = Fleet::join(pool, "device", 1, 1)?;
        let with = |mebibytes: usize| {
            let cost = subject.cost_of(|| Ok(2 * mebibytes * fleet.call(pool, 1, mebibytes << 20, plan.time)?))?;
            Ok((format!("Messages of {mebibytes} MiB: µs per MiB"), cost))
        };
        [1, 10].into_iter().map(with).collect()
    })
}

fn flood(plan: &Plan<'_>) -> Result<Figures> {
    plan.measure(2, |pool, subject| {
        let mut flooding = Pool::new(subject)?;
        let (quiet, loud) = (Fleet::join(pool, "quiet", 1, 1)?, Fleet::join(&mut flooding, "loud", 4, 4)?);
        let trips = std::thread::scope(|scope| {
            let flood = scope.spawn(|| loud.call(&mut flooding, 1000, SMALL, plan.time));
            let trips = quiet.round_trips(pool, plan.time);
            flood.join().map_err(|_| anyhow!("the flood has panicked"))?.and(trips)
        })?;
        Ok(vec![("A quiet caller beside 4,000 calls in flight: p99, µs".into(), percentile(&trips, 99))])
    })
}

fn idle(plan: &Plan<'_>) -> Result<Figures> {
    plan.measure_broker(|pool, subject| {
        // For long enough to answer what the broker asks each new device.
        Fleet::join(pool, "device", 1, 100)?.call(pool, 1, SMALL, REST)?;
        // Timers of the login may still be pending.
        sleep(4 * REST);
        let before = subject.wake_ups();
        sleep(5 * plan.time);
        let per_second = (subject.wake_ups().saturating_sub(before)) as f64 / (5 * plan.time).as_secs_f64();
        Ok(vec![("100 idle devices: wake-ups per second".into(), per_second)])
    })
}

/// Devices and subscribers come under ever new names, work, and are cut off with calls open.
fn churn(plan: &Plan<'_>) -> Result<Figures> {
    plan.measure_broker(|_, subject| {
        let (began, mut figures, mut rounds) = (Instant::now(), Vec::new(), 0);
        for share in [10, 50, 100] {
            while began.elapsed() < 3 * share * plan.time {
                let mut pool = Pool::new(subject)?;
                let fleet = Fleet::join(&mut pool, &format!("round{rounds}-"), 8, 200)?;
                subscribe(
                    &mut pool,
                    fleet.devices.iter().zip(&fleet.paths).map(|(&peer, path)| (peer, format!("{path}/**:*:chng"))),
                )?;
                fleet.call(&mut pool, 32, SMALL, Duration::from_millis(20))?;
                fleet
                    .devices
                    .iter()
                    .zip(fleet.paths.iter().rev())
                    .for_each(|(&peer, path)| pool.output.call(peer, 3, path, "echo", &()));
                pool.flush()?;
                rounds += 1;
            }
            figures.push((
                format!("Churn, {:.0?} in: resident MiB", 3 * share * plan.time),
                subject.resident_kib()? / 1024.0,
            ));
        }
        figures.push(("Sessions in that time".into(), 208.0 * f64::from(rounds)));
        Ok(figures)
    })
}
