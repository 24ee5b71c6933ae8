//! Spending the units of packs.

use crate::harness::*;

rules! {
    a_pack_holds_its_units_times_the_quantity: [order("pack").times(3)] => [units(300)];
    packs_add_up: [order("pack"), order("month_pack").paid_by("pay_2")] => [units(200)];
    a_consume_takes_all_of_its_units_or_none:
        [order("pack"), spend(30), spend(71)] => [refused("70 remaining"), units(70)],
        [spend(70)] => [units(0), events("usage.consumed", 2)];
    units_come_from_the_pack_that_expires_first_and_then_the_oldest:
        [gift("pack"), gift("pack"), gift("month_pack"), spend(130)] => [units_by_pack("70 100 0")];
    a_consume_that_names_a_product_draws_on_no_other:
        [gift("pack"), gift("month_pack"), spend_from("pack", 60)] => [units_by_pack("40 100")],
        [spend_from("pack", 41)] => [refused("40 remaining")];
    an_expired_pack_cannot_be_spent:
        [order("month_pack"), on_day(30), spend(1)] => [refused("0 remaining")];
    a_spent_pack_leaves_its_entitlements:
        [order("pack"), spend(100), first_event_again()]
        => [units(0), keys(1), features("reports")];
    restored_access_does_not_refill_a_pack:
        [order("pack"), spend(30), dispute("pay_1", Open)] => [units(0)],
        [dispute("pay_1", Closed)] => [units(70)];
    a_subscriptions_pack_is_full_again_with_each_paid_period:
        [active().of("pack"), invoice("pay_1").of("pack"), spend(30), on_day(30), active().of("pack").until(60)]
        => [units(70)],
        [renewal("pay_2").of("pack").until(60)] => [units(100)],
        [spend(10), renewal("pay_2").of("pack").until(60), first_event_again()] => [units(90)];
    a_pack_that_the_release_stored_is_refilled_only_for_a_later_period:
        [active().of("pack").period(0, 30), invoice("pay_1").of("pack"), spend(30), packs_of_first_release(), first_event_again()]
        => [units(70)],
        [on_day(30), active().of("pack").period(30, 60), packs_of_first_release(), renewal("pay_2").of("pack").until(60)]
        => [units(100)];
    a_first_payment_that_comes_late_refills_nothing:
        [active().of("pack"), spend(30), invoice("pay_1").of("pack")] => [units(70)];
    a_pack_that_leaves_a_subscription_and_returns_is_not_refilled:
        [active().of("pack"), spend(30), active()] => [units(0)],
        [active().of("pack")] => [units(70)];
}
