//! The places that machines hold under a key's limit.

use std::time::Duration;

use bestow_domain::ids::{InstanceId, SeatId};
use bestow_domain::licenses::{
    Instance, LicenseKey, LicenseRequest, LicenseTerms, MAX_LEASES, MachineFingerprint,
};
use bestow_domain::providers::Origin;
use bestow_domain::refusal::Refusal;
use bestow_domain::secret::Secret;
use bestow_domain::time::{HOUR, MINUTE, Timestamp};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::harness::day;

fn floating_key(activations_limit: Option<u32>) -> LicenseKey {
    let terms = LicenseTerms { activations_limit, lease_seconds: Some(600), ..Default::default() };
    let seat = SeatId { purchase: Origin::Gift("gift".into()).purchase_id(), number: 0 };
    LicenseKey::generate(&seat, &terms, false, day(0), &mut StdRng::seed_from_u64(0))
}

fn minute(number: u32) -> Timestamp {
    day(0).plus(MINUTE * number)
}

fn activate(key: &mut LicenseKey, now: Timestamp) -> Result<Instance, Refusal> {
    key.add_activation(InstanceId::new("lki_1").unwrap(), "laptop", None, now)
}

#[test]
fn a_lease_frees_its_place_by_the_clock_and_a_late_heartbeat_needs_a_free_one() {
    let mut key = floating_key(Some(1));
    let mut first = activate(&mut key, minute(0)).unwrap();
    key.renew_activation(&mut first, minute(9)).unwrap();
    assert_eq!(activate(&mut key, minute(18)), Err(Refusal::ActivationLimit(1)));

    let second = activate(&mut key, minute(19)).unwrap();

    assert_eq!(key.renew_activation(&mut first, minute(20)), Err(Refusal::ActivationLimit(1)));
    key.remove_activation(&second);
    key.renew_activation(&mut first, minute(20)).unwrap();
    assert_eq!(first.lease_expires_at, Some(minute(30)));
}

#[test]
fn a_change_of_terms_takes_nothing_that_a_machine_was_promised() {
    let mut key = floating_key(Some(2));
    let mut leased = activate(&mut key, minute(0)).unwrap();
    key.lease_seconds = None;
    let mut permanent = activate(&mut key, minute(0)).unwrap();

    key.lease_seconds = Some(60);
    key.renew_activation(&mut leased, minute(1)).unwrap();
    key.renew_activation(&mut permanent, minute(1)).unwrap();

    assert_eq!((leased.lease_expires_at, permanent.lease_expires_at), (Some(minute(10)), None));
    assert_eq!(key.activations_in_use(day(1)), 1);
}

#[test]
fn a_floating_key_without_a_limit_still_has_a_bound() {
    let mut key = floating_key(None);
    (0..MAX_LEASES).for_each(|_| drop(activate(&mut key, minute(0)).unwrap()));
    assert_eq!(activate(&mut key, minute(0)), Err(Refusal::ActivationLimit(MAX_LEASES)));
}

#[test]
fn the_count_is_always_that_of_the_machines_with_a_place() {
    for seed in 0..50 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (mut key, mut now, mut machines) = (floating_key(Some(3)), day(0), Vec::new());
        for _ in 0..200 {
            let index = rng.random_range(0..machines.len().max(1));
            match rng.random_range(0..9) {
                0 | 1 => machines.extend(activate(&mut key, now)),
                2..=4 if !machines.is_empty() => {
                    let had_place = !machines[index].has_lease_ended(now);
                    assert!(key.renew_activation(&mut machines[index], now).is_ok() || !had_place);
                }
                5 if !machines.is_empty() => key.remove_activation(&machines.remove(index)),
                6 => key.lease_seconds = [None, Some(60), Some(600)][rng.random_range(0..3)],
                _ => now = now.plus(Duration::from_secs(rng.random_range(0..8) * 60)),
            }
            let holding = machines.iter().filter(|it| !it.has_lease_ended(now)).count();
            assert!(holding <= 3, "seed {seed}");
            assert_eq!(key.activations_in_use(now) as usize, holding, "seed {seed}");
        }
    }
}

#[test]
fn a_sighting_is_noted_once_an_hour() {
    let mut machine = activate(&mut floating_key(None), day(0)).unwrap();
    assert_eq!([59, 60, 119].map(|at| machine.note_seen(minute(at))), [false, true, false]);
    assert_eq!(machine.last_seen_at(), day(0).plus(HOUR));
}

#[test]
fn an_activations_id_follows_from_its_key_and_machine() {
    let id = |key: &str, machine: &str| {
        let fingerprint = Some(MachineFingerprint::of(machine).unwrap());
        LicenseRequest { fingerprint, ..LicenseRequest::new(&Secret::new(key), None) }.instance_id()
    };
    assert_eq!(id("KEY-1", "a"), id(" KEY-1\n", "a"));
    assert_ne!(id("KEY-1", "a"), id("KEY-1", "b"));
    assert_ne!(id("KEY-1", "a"), id("KEY-2", "a"));
}
