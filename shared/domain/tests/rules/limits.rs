//! Limits, and overrides of them and of flags.

use bestow_domain::usage::Adjustment::{Add, Flag};

use crate::harness::*;

rules! {
    the_default_limit_holds_until_there_is_a_plan:
        [price_list(), acquire(4)] => [refused("the limit is 3"), projects("3 of 3, 0 left")],
        [active().of("pro")] => [projects("3 of 50, 47 left"), reason("projects", 48, "exhausted")];
    the_largest_plan_counts_and_add_ons_are_added_by_quantity:
        [price_list(), active().of("pro").times(2).and("extra").times(3), order("pro")]
        => [projects("0 of 80, 80 left")];
    an_add_on_adds_to_the_default: [price_list(), active().of("extra")] => [projects("0 of 13, 13 left")];
    unlimited_wins:
        [price_list(), active().of("max").and("extra")] => [projects("0 of unlimited, unlimited left")];
    a_downgrade_keeps_all_and_allows_no_more:
        [price_list(), active().of("pro"), acquire(5), cancelled().of("pro"), acquire(1)]
        => [refused("5 are in use"), projects("5 of 3, 0 left")],
        [release(), release(), release(), acquire(1)] => [projects("3 of 3, 0 left")];
    a_limit_ends_with_its_purchase_even_before_the_timer:
        [price_list(), active().of("pro").cancelling_on(30), on_day(30)] => [projects("0 of 3, 3 left")];
    a_revoked_grant_takes_its_allowance:
        [price_list(), active().of("pro"), revoke_grant()] => [reason("credits", 1, "not_in_plan")];

    an_override_sets_or_adds:
        [price_list(), active().of("max"), adjust("projects", set(2), Some(9))] => [projects("0 of 2, 2 left")],
        [on_day(9)] => [projects("0 of unlimited, unlimited left")],
        [active().of("pro"), adjust("projects", Add(5), None)] => [projects("0 of 55, 55 left")];
    an_override_gives_or_denies_a_flag:
        [price_list(), adjust("sso", Flag(true), None), adjust("reports", Flag(false), None)]
        => [reason("sso", 1, "granted"), reason("reports", 1, "not_in_plan")];
    an_override_must_suit_its_feature:
        [price_list(), adjust("sso", set(1), None)] => [refused("true or false")],
        [adjust("projects", Flag(true), None)] => [refused("a number")],
        [adjust("project", set(1), None)] => [refused("no entitlement")];
}
