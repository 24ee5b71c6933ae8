//! Seeded properties of windows, rollover and spending.

use std::collections::BTreeMap;
use std::time::Duration;

use bestow_domain::customers::Customer;
use bestow_domain::time::{Timestamp, days};
use bestow_domain::usage::Amount::{Units, Unlimited};
use bestow_domain::usage::{Action, Balance, Consume, Every, Pack, Rollover, Schedule};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::harness::*;

fn for_each_seed(count: u64, test: impl Fn(&mut StdRng) + std::panic::RefUnwindSafe) {
    for seed in 0..count {
        let outcome = std::panic::catch_unwind(|| test(&mut StdRng::seed_from_u64(seed)));
        assert!(outcome.is_ok(), "seed {seed} failed");
    }
}

fn shop(steps: impl IntoIterator<Item = Step>) -> Shop {
    let mut shop = Shop::open();
    [price_list(), lapse_days(3_650)].into_iter().chain(steps).for_each(|step| shop.take(&step));
    shop
}

fn balance(shop: &Shop) -> Balance {
    shop.verdict("credits", None).balance.unwrap()
}

fn yearly(product: &'static str) -> Step {
    active().of(product).period(0, 365).into()
}

#[test]
fn windows_include_their_start_leave_no_gap_and_keep_their_day_of_the_month() {
    for_each_seed(2_000, |rng| {
        let anchor = Timestamp::from_seconds(rng.random_range(1_700_000_000..1_900_000_000));
        let at = Timestamp::from_seconds(rng.random_range(1_600_000_000..2_000_000_000));
        let every =
            *[Every::Hour, Every::Day, Every::Week, Every::Month, Every::Year].choose(rng).unwrap();
        let schedule = Schedule::new(every, anchor);

        let (start, end) = schedule.window_at(at);

        assert!(start <= at && at < end);
        assert_eq!(schedule.window_at(start), (start, end));
        assert_eq!(schedule.window_at(end.minus(Duration::from_micros(1))), (start, end));
        assert_eq!(schedule.window_at(end).0, end);
        if matches!(every, Every::Month | Every::Year) {
            let day =
                |at: Timestamp| at.to_rfc3339_seconds().get(8..10).unwrap().parse::<u32>().unwrap();
            let is_month_end = day(start.plus(days(1))) == 1;
            assert!(day(start) == day(anchor) || (is_month_end && day(start) < day(anchor)));
        }
    });
}

#[test]
fn an_anchor_on_the_31st_is_found_again_from_any_of_its_periods() {
    let date = |day: &str| Timestamp::parse(&format!("{day}T09:30:00Z")).unwrap();
    let dates =
        ["2027-12-31", "2028-01-31", "2028-02-29", "2028-03-31", "2028-04-30", "2028-05-31"]
            .map(date);
    for known in dates.windows(2) {
        let schedule = Schedule::of_period(known[0], known[1]);
        for period in dates.windows(2) {
            assert_eq!(schedule.window_at(period[0]), (period[0], period[1]));
        }
    }
}

#[test]
fn rollover_is_what_a_window_by_window_count_gives_however_long_the_customer_is_idle() {
    for_each_seed(60, |rng| {
        let (windows, cap) =
            (rng.random_range(1..5), *[Units(700), Units(2_500), Unlimited].choose(rng).unwrap());
        let terms = credit_terms(move |it| {
            (it.every, it.rollover) = (Every::Day, Some(Rollover { windows, cap }))
        });
        let mut shop = shop([terms, yearly("pro")]);
        // What each day has left, the newest last.
        let mut left = vec![1_000_u64];
        for today in 1..60 {
            left.drain(..left.len().saturating_sub(windows as usize));
            let mut room = cap.up_to(u64::MAX);
            for units in left.iter_mut().rev() {
                *units = (*units).min(room);
                room -= *units;
            }
            left.push(1_000);
            if rng.random_ratio(1, 4) {
                shop.take(&on_day(today));
                let total = left.iter().sum();
                assert_eq!(balance(&shop).remaining, Units(total), "day {today}");
                let mut units = rng.random_range(1..=total);
                shop.take(&use_credits(units));
                for oldest in &mut left {
                    let taken = units.min(*oldest);
                    (*oldest, units) = (*oldest - taken, units - taken);
                }
            }
        }
    });
}

/// What a customer has been given in one window and has taken, counted apart from the rules.
#[derive(Default)]
struct Tally {
    given: u64,
    taken: u64,
    /// The units of each open reservation, by its place among the spends.
    reserved: BTreeMap<usize, u64>,
}

#[test]
fn no_unit_is_lost_or_made_by_any_mix_of_spends_reservations_refunds_and_purchases() {
    for_each_seed(60, |rng| {
        let mut shop = shop([yearly("pro")]);
        let (mut tally, mut packs) = (Tally { given: 1_000, ..Tally::default() }, 0);
        for _ in 0..60 {
            let free = tally.given - tally.taken - tally.reserved.values().sum::<u64>();
            let (units, next) = (rng.random_range(1..400), shop.spends.len());
            match rng.random_range(0..7) {
                0 | 1 => {
                    let outcome = shop.spend_credits(Action::Consume(id("credits")), units);
                    assert_eq!(outcome.is_ok(), units <= free);
                    tally.taken += outcome.map_or(0, |()| units);
                }
                2 => {
                    let outcome = shop.spend_credits(Action::Reserve(id("credits"), 86_400), units);
                    assert_eq!(outcome.is_ok(), units <= free);
                    tally.reserved.extend(outcome.ok().map(|()| (next, units)));
                }
                3 if let Some((index, held)) = tally.reserved.pop_first() => {
                    let (units, token) = (units.min(held + free), shop.spends[index].token.clone());
                    shop.spend_credits(Action::Settle(id("credits"), token), units).unwrap();
                    tally.taken += units;
                }
                4 if let Some(index) = (0..next)
                    .rfind(|&it| shop.spends[it].reservation.is_none() && rng.random()) =>
                {
                    let (before, key) = (shop.spends[index].refunded(), units.to_string());
                    for _ in 0..2 {
                        let _ = shop.refund_credits(index, Some(&key), Some(units));
                    }
                    let spend = &shop.spends[index];
                    assert!(
                        [0, units].contains(&(spend.refunded() - before))
                            && spend.refunded() <= spend.units
                    );
                    tally.taken -= spend.refunded() - before;
                }
                5 if packs < 4 => {
                    shop.take(&order("top_up").paid_by(["a", "b", "c", "d"][packs]).into());
                    (tally.given, packs) = (tally.given + 500, packs + 1);
                }
                // Out and back again, as a failed payment or a change of mind does.
                _ => {
                    let away =
                        [yearly("max"), yearly("basic"), on_hold().of("pro").period(0, 365).into()];
                    shop.take(away.choose(rng).unwrap());
                    shop.take(&yearly("pro"));
                    (0..shop.purchases.len())
                        .for_each(|it| shop.reconcile(it, &bestow_domain::events::Cause::timer()));
                }
            }
            let reserved = tally.reserved.values().sum();
            let (limit, remaining) =
                (Units(tally.given), Units(tally.given - tally.taken - reserved));
            let found = balance(&shop);
            assert_eq!(
                (found.limit, found.used, found.reserved, found.remaining),
                (limit, tally.taken, reserved, remaining)
            );
        }
    });
}

#[test]
fn changes_of_plan_and_refunds_leave_the_same_balance_in_any_order() {
    for_each_seed(60, |rng| {
        let spent = rng.random_range(1..2_000);
        let begin = || {
            let packs = ["a", "b"].map(|payment| order("top_up").paid_by(payment).into());
            shop([yearly("pro")].into_iter().chain(packs).chain([use_credits(spent), on_day(10)]))
        };
        let mut first = begin();
        let known = first.facts.len();
        for _ in 0..6 {
            let pack = *["a", "b"].choose(rng).unwrap();
            let steps = [
                yearly("pro"),
                yearly("max"),
                yearly("basic"),
                on_hold().of("max").period(0, 365).into(),
                refund(pack).into(),
                dispute(pack, Open).into(),
                dispute(pack, Closed).into(),
            ];
            first.take(steps.choose(rng).unwrap());
        }

        let (mut second, mut facts) = (begin(), [&first.facts[known..], &first.facts[..]].concat());
        facts.shuffle(rng);
        second.move_clock(first.now);
        facts.iter().for_each(|fact| second.ingest(fact));

        assert_eq!(balance(&second), balance(&first));
    });
}

#[test]
fn a_queue_has_the_same_outcomes_wherever_its_customer_was_last_stored() {
    for_each_seed(30, |rng| {
        let mut shop = shop([
            credit_terms(|it| it.every = Every::Hour),
            yearly("pro"),
            order("top_up").into(),
        ]);
        let mut requests: Vec<bestow_domain::usage::SpendRequest> = Vec::new();
        for _ in 0..40 {
            let earlier = requests.choose(rng).map(|it| it.token.clone()).unwrap_or_default();
            let actions = [
                Action::Consume(id("credits")),
                Action::Reserve(id("credits"), 600),
                Action::Settle(id("credits"), earlier),
            ];
            let mut request =
                shop.request(actions.choose(rng).unwrap().clone(), rng.random_range(1..500));
            // Callers' clocks differ, so a later request can have an earlier time.
            request.at = shop
                .now
                .plus(Duration::from_secs(requests.len() as u64 * 200 + rng.random_range(0..400)));
            requests.push(request);
        }

        let (mut kept, mut stored) = (shop.ada().clone(), shop.ada().clone());
        for request in requests {
            stored = serde_json::from_str(&serde_json::to_string(&stored).unwrap()).unwrap();
            let queued = serde_json::from_str(&serde_json::to_string(&request).unwrap()).unwrap();
            let (a, b) =
                (kept.apply_queued(&id("ada"), request), stored.apply_queued(&id("ada"), queued));
            assert_eq!((a.outcome, a.events), (b.outcome, b.events));
        }
    });
}

#[test]
fn storing_packs_away_changes_no_balance_and_keeps_the_customer_small() {
    for_each_seed(20, |rng| {
        let (mut plain, mut small) = (Customer::of(&id("ada")), Customer::of(&id("ada")));
        let (mut table, now) = (BTreeMap::<_, Pack>::new(), day(1));
        for number in 0..400 {
            if rng.random_ratio(4, 5) {
                let pack = Pack {
                    purchase: id(&format!("pur_{number}")),
                    line: 0,
                    product: id("pack"),
                    feature: None,
                    quantity: 1,
                    remaining: rng.random_range(1..20),
                    started_at: day(0).plus(Duration::from_secs(number)),
                    expires_at: rng.random_ratio(1, 4).then(|| day(rng.random_range(2..90))),
                    refilled_at: None,
                };
                [&mut plain, &mut small].into_iter().for_each(|it| it.packs.push(pack.clone()));
            } else {
                let units = rng.random_range(1..if number % 50 == 0 { 600 } else { 30 });
                let request = Consume {
                    customer: id("ada"),
                    units,
                    product: None,
                    metadata: Default::default(),
                };
                let left = [&mut plain, &mut small]
                    .map(|it| it.consume(&request, now).map(|(left, _)| left));
                assert_eq!(left[0], left[1]);
            }
            while let Some(like) = small.packs_to_load(now).map(|group| group.first.clone()) {
                let page: Vec<_> = table.values().take(10).cloned().collect();
                let taken = small.load_packs(&like, &page, page.len() < 10, now);
                page[..taken].iter().for_each(|pack| drop(table.remove(&pack.rank())));
            }
            table.extend(small.unload_packs(20).into_iter().map(|pack| (pack.rank(), pack)));

            let by_rank = |packs: &[Pack]| {
                packs.iter().map(|it| (it.rank(), it.clone())).collect::<BTreeMap<_, _>>()
            };
            let mut all = by_rank(&small.packs);
            all.extend(table.clone());
            assert!(all == by_rank(&plain.packs) && small.packs.len() <= 24);
        }
        assert!(table.len() > 50);
    });
}
