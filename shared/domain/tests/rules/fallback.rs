//! Perpetual fallback: which keys go on working after their subscription, and their updates.

use crate::harness::*;

rules! {
    a_cancelled_key_works_with_updates_until_the_last_paid_periods_end:
        [with_fallback(), active(), invoice("pay_1"), active().until(60), renewal("pay_2").until(60)]
        => [codes("valid"), updates_until("")],
        [cancelled().until(60)]
        => [codes("valid"), updates_until("60"), revoked("subscription_cancelled")],
        [on_day(900)] => [codes("valid"), updates_until("60")];
    without_the_term_there_is_no_fallback:
        [active(), invoice("pay_1"), cancelled()] => [codes("expired"), updates_until("")];
    a_scheduled_cancellation_falls_back_by_the_clock_alone:
        [with_fallback(), active().cancelling_on(30), invoice("pay_1")] => [valid_until("open")],
        [unswept_day(30)] => [codes("valid"), updates_until("30")];
    a_lapsed_subscription_falls_back:
        [with_fallback(), active(), invoice("pay_1"), on_day(200)] => [nothing(), updates_until("30")];
    an_unpaid_renewal_adds_no_updates_until_it_is_paid:
        [with_fallback(), active(), invoice("pay_1"), active().until(60),
         renewal("pay_2").until(60).failed(), on_hold().until(60)]
        => [codes("valid"), updates_until("30")],
        [renewal("pay_2").until(60), active().until(60)] => [same_key(), updates_until("")];
    a_fallback_key_keeps_its_product_but_not_its_features:
        [with_fallback(), active().of("plus"), invoice("pay_1"), cancelled().of("plus")]
        => [key_opens("plus"), features("")];
    every_seat_falls_back:
        [with_fallback(), active().times(3), active().times(2), invoice("pay_1"), cancelled().times(2)]
        => [codes("valid valid revoked"), updates_until("30 30")];
    a_backfilled_subscription_falls_back:
        [with_fallback(), backfilled("pay_1"), cancelled()] => [updates_until("30")];

    an_unpaid_trial_earns_none:
        [with_fallback(), trialing(), invoice("free_1").amount(0), cancelled()]
        => [codes("expired"), updates_until("")];
    a_trial_whose_first_payment_fails_earns_none:
        [with_fallback(), trialing(), invoice("free_1").amount(0), active().until(60),
         renewal("pay_1").until(60).failed(), on_hold().until(60)]
        => [codes("payment_overdue"), updates_until("")];
    a_refund_earns_none_before_or_after_the_end:
        [with_fallback(), active(), invoice("pay_1"), cancelled(), refund("pay_1")]
        => [codes("revoked"), updates_until("")];
    a_refunded_renewal_leaves_the_earlier_periods_once_the_subscription_has_ended:
        [with_fallback(), active().until(60), invoice("pay_1"), renewal("pay_2").until(60), refund("pay_2")]
        => [codes("revoked"), updates_until("")],
        [cancelled().until(60)] => [codes("valid"), updates_until("30")];
    a_dispute_takes_back_every_period_unless_it_is_won:
        [with_fallback(), active().until(60), invoice("pay_1"), renewal("pay_2").until(60),
         cancelled().until(60), dispute("pay_2", Open)]
        => [codes("revoked"), updates_until("")],
        [dispute("pay_2", Closed)] => [codes("valid"), updates_until("60")];
    a_lost_dispute_earns_none:
        [with_fallback(), active().until(60), invoice("pay_1"), renewal("pay_2").until(60),
         dispute("pay_2", Lost), cancelled().until(60)]
        => [codes("revoked"), updates_until("")];
    unfinished_instalments_earn_none:
        [with_fallback(), active().of("course"), invoice("pay_1"), cancelled().of("course")]
        => [codes("expired"), updates_until("")];
    a_pass_earns_none: [with_fallback(), order("a_pass"), on_day(7)] => [codes("expired")];

    the_merchant_can_revoke_a_fallback_key_and_give_it_back:
        [with_fallback(), active(), invoice("pay_1"), cancelled(), revoke_grant()] => [codes("revoked")],
        [regrant_grant()] => [updates_until("30")],
        [disable_key()] => [codes("revoked")], [enable_key()] => [updates_until("30")],
        [revoke()] => [codes("revoked")], [regrant()] => [updates_until("30")];
    a_fallback_key_can_be_reissued:
        [with_fallback(), active(), invoice("pay_1"), cancelled(), reissue_key()]
        => [updates_until("30"), events("license_key.created", 2)];
    a_fallback_key_follows_a_transfer:
        [with_fallback(), active(), invoice("pay_1"), cancelled(), transfer("bo")]
        => [updates_until(""), updates_until("30").of("bo"), events("license_key.created", 0).of("bo")];
    a_resync_gives_fallback_to_earlier_buyers:
        [active(), invoice("pay_1"), cancelled(), with_fallback()] => [codes("expired")],
        [resync("basic")] => [updates_until("30")];
}
