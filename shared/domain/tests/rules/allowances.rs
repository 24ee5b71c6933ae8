//! Allowances: their windows, what billing does to them, and spending. `harness/metering.rs` has the
//! price list.

use bestow_domain::catalog::Integration;
use bestow_domain::usage::Amount::{Units, Unlimited};
use bestow_domain::usage::{Adjustment, AllowanceTerms, Amount, Every, Rollover};

use crate::harness::*;

fn plan(product: &'static str) -> Event {
    active().of(product).period(0, 31)
}

fn yearly() -> Event {
    active().of("pro").period(0, 365)
}

fn top_up() -> Event {
    order("top_up").paid_by("pay_9")
}

fn rollover(windows: u32, cap: Amount) -> Step {
    credit_terms(move |it| it.rollover = Some(Rollover { windows, cap }))
}

/// Makes `extra` give 10 credits in each of these windows.
fn extra_gives(every: Every) -> Step {
    Step::SetUp(Box::new(move |shop| {
        let terms = AllowanceTerms::new(id("credits"), Units(10), every);
        let small = entitlement("small", Integration::Allowance(terms));
        shop.catalog.entitlements.insert(id("small"), small);
        let extra = shop.catalog.products.get_mut(&id("extra")).unwrap().as_mut().unwrap();
        (extra.entitlements, extra.values) = ([id("small")].into(), [].into());
    }))
}

fn extra() -> Event {
    order("extra").paid_by("pay_8")
}

fn thresholds() -> Step {
    credit_terms(|it| it.thresholds = [50, 80].into())
}

rules! {
    the_default_product_resets_with_the_calendar:
        [price_list(), use_credits(100)] => [credits("100 of 100, 0 left"), resets_on(Some(16))],
        [use_credits(1)] => [refused("0 remaining"), reason("credits", 1, "exhausted"), nothing()],
        [on_day(17)] => [credits("0 of 100, 100 left"), resets_on(Some(44))];
    leaving_the_default_product_and_returning_refills_nothing:
        [price_list(), use_credits(60), plan("pro")] => [credits("0 of 1000, 1000 left")],
        [cancelled().of("pro")] => [credits("60 of 100, 40 left")];
    packs_and_add_ons_do_not_displace_the_default_product:
        [price_list(), top_up(), plan("extra").times(2)] => [credits("0 of 1000, 1000 left")];
    a_plan_without_the_feature_does:
        [price_list(), active()] => [reason("credits", 1, "not_in_plan"), reason("reports", 1, "not_in_plan")],
        [top_up()] => [credits("0 of 500, 500 left")];
    a_feature_that_the_catalog_lacks_is_unknown:
        [price_list()] => [reason("credit", 1, "unknown_feature"), reason("reports", 1, "granted")];

    a_yearly_plan_resets_monthly_with_no_event:
        [price_list(), yearly(), use_credits(1_000), just_before_day(31)] => [credits("1000 of 1000, 0 left")],
        [on_day(31)] => [credits("0 of 1000, 1000 left"), resets_on(Some(59))];
    a_late_renewal_opens_no_second_window:
        [price_list(), plan("pro"), on_day(31), use_credits(400), on_day(32)] => [credits("400 of 1000, 600 left")],
        [plan("pro").period(31, 59).starting_hours_late(5)] => [credits("400 of 1000, 600 left"), resets_on(Some(59))];
    a_renewal_that_begins_some_hours_ahead_opens_none_either:
        [price_list(), plan("pro"), on_day(31), use_credits(400), plan("pro").period(31, 59).starting_hours_late(5), on_day(32)]
        => [credits("400 of 1000, 600 left")];
    an_early_renewal_opens_one:
        [price_list(), plan("pro").period(0, 30), use_credits(400), on_day(30), plan("pro").period(30, 60), use_credits(1), on_day(32)]
        => [credits("1 of 1000, 999 left")];
    a_period_allowance_follows_the_billing_period:
        [price_list(), credit_terms(|it| it.every = Every::Period), yearly(), use_credits(5), on_day(200)]
        => [credits("5 of 1000, 995 left"), resets_on(Some(365))];
    a_daily_allowance_ignores_a_renewal:
        [price_list(), credit_terms(|it| it.every = Every::Day), plan("pro"), on_day(31), use_credits(5), plan("pro").period(31, 59)]
        => [credits("5 of 1000, 995 left"), resets_on(Some(32))];
    one_that_never_resets_never_does:
        [price_list(), credit_terms(|it| it.every = Every::Never), plan("pro"), use_credits(5), on_day(31), plan("max").period(31, 59)]
        => [credits("5 of 2000, 1995 left"), resets_on(None)];

    a_change_of_plan_keeps_what_was_used_and_every_top_up:
        [price_list(), plan("pro"), top_up(), use_credits(700), on_day(10), plan("max")] => [credits("700 of 2500, 1800 left")],
        [use_credits(900), plan("pro")] => [credits("1600 of 1500, 500 left")],
        [active().period(0, 31), plan("max")] => [credits("1600 of 2500, 900 left")];
    a_restarted_period_is_a_new_window:
        [price_list(), plan("pro"), use_credits(700), on_day(10), plan("max").period(10, 41)]
        => [credits("0 of 2000, 2000 left"), resets_on(Some(41))];
    a_resync_keeps_what_was_used:
        [price_list(), plan("pro"), use_credits(700), edit_product("pro", |it| it.values.clear()), resync("pro")]
        => [credits("700 of 100, 0 left")];
    a_transfer_takes_what_was_used_with_it:
        [price_list(), plan("pro"), use_credits(700), transfer("bo")] => [credits("0 of 100, 100 left")],
        [transfer("ada")] => [credits("700 of 1000, 300 left")];
    the_first_paid_period_is_a_new_window_and_a_trial_rolls_nothing_over:
        [price_list(), rollover(1, Unlimited), trialing().of("pro").period(0, 2), use_credits(700)] => [resets_on(Some(2))],
        [on_day(1), plan("pro").period(1, 32)] => [credits("0 of 1000, 1000 left")];

    an_overdue_plan_falls_back_to_the_default_and_recovers_less_what_was_spent:
        [price_list(), plan("pro"), use_credits(700), past_due().of("pro").period(0, 31)]
        => [credits("0 of 100, 100 left"), reason("credits", 101, "payment_overdue"), reason("projects", 4, "payment_overdue")],
        [plan("pro")] => [credits("700 of 1000, 300 left"), reason("credits", 301, "exhausted")];
    grace_withholds_the_unpaid_allowance_and_leaves_packs_and_limits:
        [price_list(), grace_days(5), plan("pro"), top_up(), past_due().of("pro").period(0, 31)]
        => [credits("0 of 500, 500 left"), reason("credits", 501, "payment_overdue"), projects("0 of 50, 50 left")];
    a_refund_voids_only_its_own_source:
        [price_list(), plan("pro"), invoice("pay_1").of("pro"), top_up(), order("top_up").paid_by("pay_8"), use_credits(1_200)]
        => [credits("1200 of 2000, 800 left")],
        [refund("pay_9")] => [credits("1200 of 1700, 500 left")],
        [refund("pay_1")] => [credits("0 of 600, 600 left")];

    what_would_be_lost_first_is_spent_first:
        [price_list(), yearly(), top_up(), order("week_top_up"), use_credits(600), on_day(8)]
        => [credits("600 of 2000, 1400 left")],
        [on_day(31)] => [credits("0 of 1500, 1500 left")];
    a_top_up_outlasts_the_window:
        [price_list(), yearly(), top_up(), use_credits(1_200), on_day(31)] => [credits("0 of 1300, 1300 left")];
    unlimited_counts_use_and_burns_no_pack:
        [price_list(), edit_product("max", |it| it.values.extend([(id("credits"), Unlimited)])), plan("max"), top_up(), use_credits(9_000)]
        => [credits("9000 of unlimited, unlimited left")],
        [plan("pro")] => [credits("9000 of 1500, 500 left")];
    overage_comes_last_and_is_forgiven:
        [price_list(), credit_terms(|it| it.overage = Units(50)), yearly(), top_up(), use_credits(1_530)]
        => [credits("1530 of 1500, 0 left"), reason("credits", 20, "granted")],
        [use_credits(21)] => [refused("20 remaining")],
        [on_day(31)] => [credits("0 of 1000, 1000 left")];

    rollover_is_capped_and_spent_first:
        [price_list(), rollover(2, Units(900)), yearly(), use_credits(400), on_day(31)] => [credits("0 of 1600, 1600 left")],
        [use_credits(700), on_day(59)] => [credits("0 of 1900, 1900 left")];
    an_upgrade_does_not_rewrite_a_closed_window:
        [price_list(), rollover(3, Unlimited), yearly(), on_day(60), yearly().of("max")] => [credits("0 of 4000, 4000 left")];
    nothing_rolls_over_while_there_is_no_access:
        [price_list(), rollover(3, Unlimited), yearly(), paused().of("pro").period(0, 365), on_day(60), yearly()]
        => [credits("0 of 1000, 1000 left")];

    a_reservation_holds_its_units_until_it_is_settled_or_expires:
        [price_list(), reserve(60)] => [credits("0 + 60 reserved of 100, 40 left")],
        [reserve(41)] => [refused("40 remaining")],
        [settle(25)] => [credits("25 of 100, 75 left")],
        [reserve(75), on_day(2)] => [credits("25 of 100, 75 left")],
        [settle(10)] => [credits("35 of 100, 65 left")];
    settling_above_the_hold_takes_the_balance_and_then_counts_overage:
        [price_list(), reserve(60), settle(130)] => [credits("130 of 100, 0 left")];
    a_reservation_stays_in_its_window_and_is_not_rolled_over:
        [price_list(), rollover(1, Unlimited), yearly(), just_before_day(31), reserve(600), on_day(31)] => [credits("0 of 1400, 1400 left")],
        [settle(700)] => [credits("100 of 1400, 1300 left")];
    a_reservation_holds_packs_too:
        [price_list(), top_up(), reserve(550), use_credits(51)] => [refused("50 remaining")],
        [use_credits(50), settle(550)] => [credits("600 of 600, 0 left")];

    a_refund_of_a_spend_goes_back_last_first_even_to_an_emptied_pack:
        [price_list(), top_up(), use_credits(600), first_event_again(), give_back(520, "")]
        => [credits("80 of 600, 520 left")],
        [first_event_again(), on_day(17)] => [credits("0 of 600, 600 left")];
    a_repeated_refund_gives_nothing_more:
        [price_list(), use_credits(50), give_back(20, ""), give_back(20, ""), give_back(20, "a"), give_back(20, "a")]
        => [credits("10 of 100, 90 left")],
        [give_back(20, "b")] => [refused("10 of the spend")],
        [give_back(5, "a")] => [refused("different request")];
    a_refund_to_a_closed_window_or_a_refunded_pack_is_lost:
        [price_list(), top_up(), use_credits(300), refund("pay_9"), on_day(17), give_back(300, "")]
        => [credits("0 of 100, 100 left")];

    thresholds_and_exhaustion_are_told_once_in_a_window:
        [price_list(), thresholds(), use_credits(49)] => [announced("")],
        [use_credits(1), give_back(1, ""), use_credits(1)] => [announced("50")],
        [use_credits(50), give_back(9, ""), use_credits(9)] => [announced("50 80 out")],
        [on_day(17), use_credits(80)] => [announced("50 80 out 50 80")];
    a_top_up_arms_them_again:
        [price_list(), thresholds(), use_credits(100), top_up(), use_credits(1)] => [announced("50 80 out")],
        [use_credits(499)] => [announced("50 80 out 50 80 out")];
    a_reservation_announces_nothing_until_it_is_settled:
        [price_list(), credit_terms(|it| it.send_events = true), reserve(100)] => [announced("")],
        [settle(100)] => [announced("spent out")];

    an_override_lowers_or_raises_and_outlasts_a_change_of_plan:
        [price_list(), plan("pro"), use_credits(100), adjust("credits", set(150), None), plan("max")] => [credits("100 of 150, 50 left")],
        [adjust("credits", Adjustment::Add(7), Some(5))] => [credits("100 of 2007, 1907 left")],
        [on_day(5)] => [credits("100 of 2000, 1900 left")];
    an_override_gives_a_feature_that_the_plan_lacks:
        [price_list(), active(), adjust("credits", set(5), None), use_credits(5)] => [credits("5 of 5, 0 left")];

    an_older_add_on_does_not_set_the_window_of_overage_or_events:
        [price_list(), extra_gives(Every::Day), credit_terms(|it| it.overage = Units(100)), thresholds(), extra(), on_day(1), yearly(), use_credits(1_110)]
        => [announced("50 80 out")],
        [on_day(2), use_credits(11)] => [refused("10 remaining")],
        [use_credits(10)] => [announced("50 80 out")];
    nor_that_of_an_override:
        [price_list(), extra_gives(Every::Never), extra(), adjust("credits", set(500), None), use_credits(500), on_day(17)]
        => [credits("0 of 500, 500 left")];
    an_override_that_sets_counts_what_every_source_gave:
        [price_list(), plan("pro"), extra(), use_credits(1_200), adjust("credits", set(1_100), None)] => [credits("1200 of 1100, 0 left")];
    losing_a_plan_does_not_refill_an_override:
        [price_list(), plan("pro"), adjust("credits", set(5_000), None), use_credits(4_900), cancelled().of("pro")]
        => [credits("4900 of 5000, 100 left"), resets_on(Some(16))],
        [on_day(17)] => [credits("0 of 5000, 5000 left")];
    nor_what_an_override_adds:
        [price_list(), trial("pro"), adjust("credits", Adjustment::Add(500), None), use_credits(1_400), on_day(14)]
        => [credits("400 of 600, 200 left")],
        [plan("pro")] => [credits("0 of 1500, 1500 left")];

    a_reversed_period_loses_its_rollover:
        [price_list(), rollover(2, Unlimited), plan("pro"), invoice("pay_1").of("pro").until(31), on_day(31), plan("pro").period(31, 59),
            renewal("pay_2").of("pro").until(59)] => [credits("0 of 2000, 2000 left")],
        [refund("pay_1")] => [credits("0 of 1000, 1000 left")],
        [on_day(59), plan("pro").period(59, 90), renewal("pay_3").of("pro").until(90)] => [credits("0 of 2000, 2000 left")];
    a_refund_of_a_spend_does_not_overfill_a_refilled_pack:
        [price_list(), active().of("top_up"), invoice("pay_1").of("top_up"), use_credits(600), on_day(30), active().of("top_up").until(60),
            renewal("pay_2").of("top_up").until(60), give_back(600, "")] => [credits("0 of 600, 600 left")],
        [use_credits(600), give_back(500, "")] => [credits("100 of 600, 500 left")];
    what_was_held_of_a_refunded_pack_is_settled_as_overage:
        [price_list(), top_up(), reserve(600), refund("pay_9"), settle(600)] => [credits("600 of 100, 0 left")];
    extending_a_trial_refills_nothing:
        [price_list(), trialing().of("pro").period(0, 14), use_credits(1_000), on_day(1), trialing().of("pro").period(0, 21)]
        => [credits("1000 of 1000, 0 left"), resets_on(Some(21))];

    a_trial_ends_by_the_clock:
        [price_list(), trial("pro"), use_credits(700), just_before_day(14)] => [credits("700 of 1000, 300 left"), resets_on(Some(14))],
        [on_day(14)] => [credits("0 of 100, 100 left"), revoked("expired")],
        [trial("max")] => [refused("no trial_days")];
    paying_ends_a_trial_for_good:
        [price_list(), trial("pro"), use_credits(700), plan("max")] => [credits("0 of 2000, 2000 left")],
        [trial_hears(), cancelled().of("max")] => [credits("0 of 100, 100 left"), nothing()];
    a_top_up_does_not_end_a_trial:
        [price_list(), trial("pro"), top_up(), trial_hears()] => [credits("0 of 1500, 1500 left")];
}
