//! Tests of a connection's logic in virtual time, with seeded sequences of events.

mod network;
mod world;

use std::time::Duration;

use fastrand::Rng;

use crate::error::Code;
use crate::flow::message::WriteOptions;
use crate::properties::Id;
use world::{Host, World};

const SEEDS: u64 = 2000;
const CLOSE_TIMEOUT: i64 = 3000;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn some_bytes(random: &mut Rng) -> Vec<u8> {
    let most = 1 << random.u32(0..16);
    let mut bytes = vec![0; random.usize(0..=most)];
    random.fill(&mut bytes);
    bytes
}

fn some_settings(random: &mut Rng) -> Vec<(Id, i64)> {
    let optional =
        [(Id::MaxSendRate, 4_000_000), (Id::MaxRecvRate, 4_000_000), (Id::SendQueueLimit, 40_000)];
    let chosen = optional.into_iter().filter(|_| random.u8(0..3) == 0);
    chosen.chain([(Id::CloseTimeout, CLOSE_TIMEOUT)]).collect()
}

fn take_a_step(world: &mut World<'_>, random: &mut Rng, may_fail: bool) {
    match random.u8(0..100) {
        0..25 => world.write(some_bytes(random), None, random.bool(), random.bool()),
        25..30 => {
            let options =
                WriteOptions { lifetime: Some(ms(random.u64(1..300))), ..WriteOptions::default() };
            world.write(some_bytes(random), Some(options), true, random.bool());
        }
        30..45 => world.acknowledge(random.usize(1..30_000)),
        45..55 => world.peer_writes(&some_bytes(random)),
        55..62 if !world.wire().is_reset => world.excite().is_open = true,
        62..66 => {
            (world.wants.writable, world.wants.all_written) = (random.bool(), random.bool());
            world.excite();
        }
        66 => world.shutdown(),
        67 => world.close(),
        68 if world.wire().is_open && !world.wire().is_reset => {
            world.excite().peer_has_ended = true
        }
        69 if may_fail => world.excite().is_reset = true,
        _ => world.run(ms(random.u64(0..40))),
    }
}

/// Gives `check` each world after its sequence, and returns how many ended well and how many badly.
fn after_any_sequence(
    may_fail: bool,
    finish: fn(&mut World<'_>),
    check: fn(&World<'_>, u64),
) -> [u64; 2] {
    let (host, mut ends) = (Host::new(), [0; 2]);
    for seed in 0..SEEDS {
        let mut random = Rng::with_seed(seed);
        let mut world = World::new(&host, &some_settings(&mut random));
        for _ in 0..random.usize(1..120) {
            take_a_step(&mut world, &mut random, may_fail);
        }
        finish(&mut world);
        let Some((outcome, _)) = &world.outcome else { panic!("seed {seed}: the flow never ends") };
        ends[usize::from(outcome.is_err())] += 1;
        check(&world, seed);
    }
    ends
}

fn connect_unless_reset(world: &mut World<'_>) {
    let mut wire = world.excite();
    wire.is_open |= !wire.is_reset;
}

fn close_with_a_willing_peer(world: &mut World<'_>) {
    connect_unless_reset(world);
    world.close();
    for _ in 0..1000 {
        world.acknowledge(usize::MAX);
        world.run(ms(20));
    }
}

fn close_with_a_silent_peer(world: &mut World<'_>) {
    connect_unless_reset(world);
    world.close();
    world.run(ms(60_000));
}

fn promised(world: &World<'_>) -> Vec<u8> {
    let kept = world.messages.iter().filter(|message| message.fates != ["expired"]);
    kept.flat_map(|message| message.data.iter().copied()).collect()
}

fn check_promises(world: &World<'_>, seed: u64) {
    let (wire, promised) = (world.wire(), promised(world));
    assert!(promised.starts_with(&wire.sent), "seed {seed}: the peer gets other bytes");
    assert!(world.peer_wrote.starts_with(&world.read), "seed {seed}: the program gets other bytes");
    assert!(
        !wire.has_sent_end || wire.sent == promised,
        "seed {seed}: a short stream ends cleanly"
    );
    assert!(world.connects <= 1, "seed {seed}: on_connected comes twice");
    for message in &world.messages {
        assert_eq!(
            message.fates.len(),
            usize::from(message.is_tracked),
            "seed {seed}: {:?}",
            message.fates
        );
    }
    match &world.outcome {
        Some((Ok(()), _)) => {
            assert_eq!(wire.acknowledged, promised.len(), "seed {seed}: a loss is silent")
        }
        _ => assert!(wire.is_aborted || world.connects == 0, "seed {seed}: the peer is not told"),
    }
}

#[test]
fn a_willing_peer_gets_everything() {
    assert_eq!(after_any_sequence(false, close_with_a_willing_peer, check_promises), [SEEDS, 0]);
}

#[test]
fn a_close_ends_also_if_the_peer_is_silent_and_says_ok_only_for_what_arrived() {
    let ends = after_any_sequence(true, close_with_a_silent_peer, check_promises);
    assert!(ends.iter().all(|&count| count > SEEDS / 20), "{ends:?}");
}

#[test]
fn a_reset_is_reported_after_the_data_before_it() {
    let reset = |world: &mut World<'_>| {
        world.excite().is_reset = true;
        world.run(ms(60_000));
    };
    let [_, failed] = after_any_sequence(false, reset, |world, seed| {
        check_promises(world, seed);
        let was_closed = world.is_closing() || matches!(world.outcome, Some((Ok(()), _)));
        assert!(was_closed || world.read == world.peer_wrote, "seed {seed}: input is lost");
    });
    assert!(failed > SEEDS / 2, "{failed}");
}

#[test]
fn idleness_counts_from_the_last_activity() {
    let host = Host::new();
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let mut world = World::new(&host, &[(Id::IdleTimeout, 500)]);
        world.excite().is_open = true;
        for _ in 0..random.usize(0..20) {
            world.run(ms(random.u64(0..500)));
            if random.bool() {
                world.peer_writes(b"x");
            } else {
                world.write(b"x".to_vec(), None, false, false);
                world.acknowledge(1);
            }
        }
        let last = world.elapsed();
        world.run(ms(10_000));
        let (outcome, time) = world.outcome.take().unwrap();
        assert_eq!(
            (outcome.unwrap_err().code, time),
            (Code::TimedOut, last + ms(500)),
            "seed {seed}"
        );
    }
}

#[test]
fn a_cap_paces_a_close_that_outlasts_its_timeout() {
    let host = Host::new();
    let mut world = World::new(&host, &[(Id::MaxSendRate, 8000), (Id::CloseTimeout, 1000)]);
    world.excite().is_open = true;
    world.write(vec![1; 10_000], None, false, false);
    world.close();
    for second in 1..10 {
        world.run(ms(1000));
        assert!(world.wire().sent.len().abs_diff(1000 * second) <= 20, "second {second}");
        world.acknowledge(usize::MAX);
    }
    close_with_a_willing_peer(&mut world);
    assert!(matches!(world.outcome, Some((Ok(()), _))) && world.wire().sent.len() == 10_000);
}
