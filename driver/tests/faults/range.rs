//! Large positions, wrapping term ids, and the end of a session's range, through drivers.

use termline_client::{Error, Event, OfferError};

use crate::messages::{message, number_of, on_both_media, publish};
use crate::support::DEADLINE;

/// The options of a session that starts `left` bytes before the end of its first `terms` terms.
fn starting(term_length: u64, initial_id: i32, terms: u64, left: u64) -> String {
    let start = terms * term_length - left;
    let (id, offset) = (initial_id.wrapping_add((start / term_length) as i32), start % term_length);
    format!("term-length={term_length}&init-term-id={initial_id}&term-id={id}&term-offset={offset}")
}

#[test]
fn positions_pass_2_to_the_32_as_term_ids_wrap() {
    for term_length in [64 << 10, 4 << 20] {
        let terms = (1 << 32) / term_length;
        // The id after the last of these terms is the lowest that there is, and then 0.
        for next_id in [i32::MIN, 0] {
            let options =
                starting(term_length, next_id.wrapping_sub(terms as i32), terms, 100 << 10);
            on_both_media(&options, |from, to, channel| {
                for (stream, shared) in [(1, false), (2, true)] {
                    let mut subscription = to.client().subscribe(channel, stream).unwrap();
                    let mut publication = publish(&from.client(), channel, stream, shared);
                    let positions = Vec::from_iter((0..200).map(|number| {
                        publication.send(&message(number, 3000), DEADLINE).unwrap();
                        let message = subscription.recv(DEADLINE).unwrap();
                        assert_eq!((number_of(&message), message.sequence().0), (number, number));
                        message.position().0
                    }));
                    assert!(positions.is_sorted() && positions[199] > 1 << 32);
                    assert_eq!(positions[0], (1 << 32) - (100 << 10));
                    assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
                }
            });
        }
    }
}

#[test]
fn the_end_of_the_range_is_a_typed_error_after_which_all_is_delivered_and_ends_cleanly() {
    on_both_media(&starting(64 << 10, 5, 1 << 31, 96 << 10), |from, to, channel| {
        // Messages that fill the last term exactly, and ones that leave some of it.
        let cases = [(false, 992), (true, 992), (false, 1100), (true, 1100)];
        for (stream, (shared, length)) in (1..).zip(cases) {
            let mut subscription = to.client().subscribe(channel, stream).unwrap();
            let mut publication = publish(&from.client(), channel, stream, shared);
            let send = |number| {
                Some((number, publication.send(&message(number, length), DEADLINE).err()?))
            };
            let (count, error) = (0..100).find_map(send).unwrap();
            assert!(matches!(error, Error::Offer(OfferError::Exhausted)), "{error:?}");
            assert_eq!(count, if length == 992 { 96 } else { 84 });
            for number in 0..count {
                assert_eq!(number_of(&subscription.recv(DEADLINE).unwrap()), number);
            }
            assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
            drop(publication);
            let end = subscription.next_event(DEADLINE).unwrap();
            let closed = termline_client::EndReason::Closed;
            assert!(matches!(end, Event::SessionEnded(end) if end.reason == closed), "{end:?}");
        }
        assert_eq!([from, to].map(|host| host.counter("invalid_datagrams")), [0, 0]);
    });
}
