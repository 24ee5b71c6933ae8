//! Who bought it, and where their mail goes.

use super::{Line, Purchase, PurchaseState};
use crate::events::{Event, Payload};
use crate::grants::Seat;
use crate::ids::{AddressId, CustomerId, LogId, derived_token};
use crate::mail::EmailAddress;
use crate::providers::{Contact, Origin, SubjectSource};
use crate::time::Timestamp;

/// More than there are sources of a customer id.
const MAX_FORMER_LOGS: usize = 8;

impl Purchase {
    /// The holder's name and address. The buyer's stop counting once it has been transferred.
    pub fn contact(&self) -> Option<&Contact> {
        let bought_by = self.facts.contact.as_ref().filter(|_| self.transferred_to.is_none());
        self.corrected_contact.as_ref().or(bought_by.map(|(_, contact)| contact))
    }

    /// Where its mail goes, and so who can sign in to it. A customer id counts as an address only
    /// if the merchant gave it, since a checkout can name any id.
    pub fn address(&self) -> Option<EmailAddress> {
        let is_named_by_merchant = self.transferred_to.is_some()
            || matches!(self.origin, Origin::Gift(_))
            || self.facts.best_subject().is_some_and(|it| it.source == SubjectSource::Import);
        let id = self.owner().filter(|_| is_named_by_merchant).map(CustomerId::as_str);
        let text = self.contact().map(|contact| contact.email.as_str()).or(id)?;
        EmailAddress::parse(text).ok().filter(|_| !self.is_replaced())
    }

    pub fn address_id(&self) -> Option<AddressId> {
        self.address().map(|address| address.id())
    }

    /// Changes when the purchase passes to another person, which ends the links made for the last.
    pub fn holder_tag(&self) -> String {
        let address = self.address_id();
        derived_token(&[
            address.as_ref().map_or("", AddressId::as_str),
            self.transferred_to.as_ref().map_or("", CustomerId::as_str),
        ])
    }

    /// Whether the seat's grant is its present holder's, as opposed to a former one's.
    pub fn is_holders(&self, seat: &Seat) -> bool {
        seat.id.purchase == self.id && self.is_held_by(&seat.grant.customer_id)
    }

    /// What it gives now, or if that is nothing, what it gave.
    pub fn shown_lines(&self, now: Timestamp) -> Vec<&Line> {
        let live: Vec<_> = self.live_lines(now).collect();
        if live.is_empty() { self.lines.iter().collect() } else { live }
    }

    /// Makes the purchase its owner's.
    pub(super) fn follow_owner(&mut self) {
        let owner = self.owner().cloned();
        let former = std::mem::replace(&mut self.customer, owner);
        let is_same_buyer = self.transferred_to.is_none() && self.contact().is_some();
        if let Some(former) = former.filter(|former| is_same_buyer && !self.is_held_by(former))
            && self.former_logs.len() < MAX_FORMER_LOGS
        {
            self.former_logs.insert(LogId::of_customer(&former));
        }
    }

    /// Whether the event is of one of this purchase's grants, and carries a contact.
    pub fn names_buyer_in(&self, event: &Event) -> bool {
        let Payload::Grant(_, grant) = &event.payload else { return false };
        event.contact.is_some() && grant.id.seat().is_some_and(|seat| seat.purchase == self.id)
    }

    /// Puts the holder's contact on the events of their grants.
    pub(super) fn add_contact<'a>(&self, events: impl Iterator<Item = &'a mut Event>) {
        for event in events {
            if matches!(&event.payload, Payload::Grant(_, it) if self.is_held_by(&it.customer_id)) {
                event.contact = self.contact().cloned();
            }
        }
    }
}

impl PurchaseState {
    /// The seats that its present holder may see, and whether each gives access at `now`.
    /// Keys come first and features last.
    pub fn holders_seats(&self, now: Timestamp) -> impl Iterator<Item = (&Seat, bool)> {
        let mut seats: Vec<_> =
            self.seats.values().filter(|seat| self.purchase.is_holders(seat)).collect();
        seats.sort_by_key(|seat| (seat.grant.license_key.is_none(), seat.grant.is_feature()));
        seats
            .into_iter()
            .map(move |seat| (seat, seat.grant.is_live() && self.purchase.covers(seat, now)))
    }
}
