//! What `validate` says of a key. `basic` and `plus` share one licence entitlement.

use crate::harness::*;

rules! {
    a_key_names_its_product_and_that_products_features:
        [active().and("addon")] => [codes("valid"), key_opens("basic"), valid_until("open")];
    an_upgrade_keeps_the_key_and_changes_what_it_opens:
        [active(), activate_key(), active().of("plus")]
        => [same_key(), activations(1), key_opens("plus+sso")],
        [active()] => [same_key(), key_opens("basic")];
    a_key_that_does_not_work_opens_no_feature:
        [active().of("plus"), on_hold().of("plus")] => [key_opens("plus")];

    a_hold_is_an_overdue_payment:
        [active(), on_hold()] => [codes("payment_overdue")], [active()] => [codes("valid")];
    grace_ends_as_an_overdue_payment_by_the_clock_alone:
        [grace_days(3), active(), past_due()] => [codes("valid"), valid_until("3")],
        [unswept_day(4)] => [codes("payment_overdue"), grants("delivered")];
    a_scheduled_cancellation_expires_by_the_clock_alone:
        [active().cancelling_on(30)] => [valid_until("30")],
        [unswept_day(30)] => [codes("expired"), grants("delivered")];
    a_paused_or_cancelled_subscriptions_key_is_expired:
        [active(), paused()] => [codes("expired")], [cancelled()] => [codes("expired")];
    a_pass_expires: [order("a_pass")] => [valid_until("7")], [on_day(7)] => [codes("expired")];
    a_key_expires_at_its_own_date:
        [order("basic"), set_key_expiry(5), just_before_day(5)] => [codes("valid")],
        [on_day(5)] => [codes("expired"), valid_until("5")];

    a_refunded_key_is_revoked: [order("basic"), refund("pay_1")] => [codes("revoked")];
    a_disputed_key_is_revoked: [order("basic"), dispute("pay_1", Open)] => [codes("revoked")];
    a_refunded_key_stays_revoked_when_its_subscription_ends:
        [active(), invoice("pay_1"), refund("pay_1"), cancelled()] => [codes("revoked")];
    the_merchants_word_outranks_a_hold: [active(), disable_key(), on_hold()] => [codes("revoked")];
    a_seat_that_was_given_up_is_revoked: [active().times(2), active()] => [codes("valid revoked")];
}
