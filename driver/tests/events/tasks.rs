//! Futures and streams on Tokio. Each test has one thread, which a call that blocked would hang.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use futures_core::Stream;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use termline_client::{AsyncPublication, AsyncSubscription, Client, Error, OwnedMessage};
use tokio::task::{JoinSet, yield_now};
use tokio::time::{sleep, timeout};

use crate::SMALL;
use crate::support::{DEADLINE, Host, Signal, assert_same, free_address, noise};

fn pair(from: &Client, to: &Client, channel: &str) -> (AsyncPublication, AsyncSubscription) {
    let subscription = AsyncSubscription::new(to.subscribe(channel, 1).unwrap()).unwrap();
    (AsyncPublication::new(from.publish(channel, 1).unwrap()).unwrap(), subscription)
}

/// Fails at the deadline without a last poll, which would hide a lost wake-up.
pub async fn in_time<T>(future: impl Future<Output = T>) -> T {
    tokio::select! {
        biased;
        () = sleep(DEADLINE) => panic!("a wake-up was lost"),
        output = future => output,
    }
}

async fn next(stream: &mut AsyncSubscription) -> Option<Result<OwnedMessage, Error>> {
    in_time(poll_fn(|cx| Pin::new(&mut *stream).poll_next(cx))).await
}

/// Drops `future` at a random point, unless it has finished by then.
pub async fn or_cancel<T>(future: impl Future<Output = T>) -> Option<T> {
    let turns = fastrand::u32(..6);
    let distraction = async {
        for _ in 0..turns {
            yield_now().await;
        }
    };
    tokio::select! {
        output = future => Some(output),
        () = distraction => None,
    }
}

/// How often a task that awaits `future` in vain is polled.
pub async fn idle_polls<T>(future: impl Future<Output = T>) -> usize {
    let (mut future, mut polls) = (pin!(future), 0);
    let counted = poll_fn(|cx| {
        polls += 1;
        future.as_mut().poll(cx)
    });
    assert!(timeout(Duration::from_millis(300), counted).await.is_err());
    polls
}

#[tokio::test]
async fn cancelled_calls_lose_and_repeat_nothing() {
    let (here, there) = (Host::start(), Host::start());
    let udp = format!("udp://{}?term-length=64k", free_address());
    // Some are longer than the whole log, and so cannot be written in one poll.
    let message = |n: u64| noise(if n % 50 == 7 { 400_000 } else { n as usize * 97 % 9000 }, n);
    for (to, channel) in [(here.client(), SMALL), (there.client(), &udp)] {
        let (mut publication, mut subscription) = pair(&here.client(), &to, channel);
        let sender = tokio::spawn(async move {
            let mut cancelled = 0;
            for number in 0..600 {
                let message = message(number);
                let sequence = match or_cancel(publication.send(&message)).await {
                    Some(sent) => sent,
                    None => {
                        cancelled += 1;
                        publication.send(&message).await
                    }
                };
                assert_eq!(sequence.unwrap().0, number);
            }
            or_cancel(publication.flush()).await;
            assert_eq!(publication.flush().await.unwrap(), 1);
            cancelled
        });
        let receiver = tokio::spawn(async move {
            for number in 0..600 {
                match or_cancel(subscription.recv()).await {
                    Some(lent) => assert_same(lent.unwrap(), message(number)),
                    None => assert_same(
                        next(&mut subscription).await.unwrap().unwrap(),
                        message(number),
                    ),
                }
            }
            subscription
        });
        let mut subscription = in_time(receiver).await.unwrap().into_inner();
        assert!(in_time(sender).await.unwrap() > 0);
        assert!(subscription.try_recv().unwrap().is_none());
    }
}

#[tokio::test]
async fn a_long_message_that_is_cancelled_halfway_is_not_delivered() {
    let host = Host::start();
    let (mut publication, mut subscription) = pair(&host.client(), &host.client(), SMALL);
    in_time(publication.wait_for_receivers(1)).await.unwrap();
    idle_polls(publication.send(&noise(1 << 20, 0))).await;
    assert!(publication.position().0 > 0);
    let (sent, received) =
        tokio::join!(in_time(publication.send(b"whole")), next(&mut subscription));
    let received = received.unwrap().unwrap();
    assert_eq!((received.sequence(), received.payload()), (sent.unwrap(), &b"whole"[..]));
}

#[tokio::test]
async fn idle_tasks_are_not_woken() {
    let host = Host::start();
    let (mut publication, mut subscription) = pair(&host.client(), &host.client(), SMALL);
    in_time(publication.send(b"first")).await.unwrap();
    in_time(subscription.recv()).await.unwrap();
    // The first poll, the timeout's, and news of the set-up that may still be on its way.
    assert!(idle_polls(subscription.recv()).await <= 4);
    assert!(idle_polls(publication.wait_for_receivers(2)).await <= 4);
    let mut plain = publication.into_inner();
    while plain.offer(&[0; 1000]).is_ok() {}
    let mut publication = AsyncPublication::new(plain).unwrap();
    assert!(idle_polls(publication.send(&[0; 1000])).await <= 4);
    assert!(idle_polls(publication.flush()).await <= 4);
}

#[tokio::test]
async fn a_call_that_never_has_to_wait_still_yields() {
    async fn yields(future: impl Future<Output = ()>) -> bool {
        yield_now().await;
        let mut future = pin!(future);
        let first = poll_fn(|cx| Poll::Ready(future.as_mut().poll(cx))).await;
        if first.is_pending() {
            in_time(future).await;
        }
        first.is_pending()
    }
    let host = Host::start();
    let (mut publication, mut subscription) = pair(&host.client(), &host.client(), SMALL);
    in_time(publication.send(b"first")).await.unwrap();
    in_time(subscription.recv()).await.unwrap();
    let send_all = async {
        for _ in 0..500 {
            publication.send(b"more").await.unwrap();
        }
    };
    assert!(yields(send_all).await);
    let receive_all = async {
        for _ in 0..500 {
            subscription.recv().await.unwrap();
        }
    };
    assert!(yields(receive_all).await);
}

#[tokio::test]
async fn a_loss_is_an_item_of_the_stream() {
    let host = Host::start();
    let client = host.client();
    let subscription = client.subscribe("ipc?tether=false", 1).unwrap();
    let mut subscription = AsyncSubscription::new(subscription).unwrap();
    let mut publication = AsyncPublication::new(client.publish(SMALL, 1).unwrap()).unwrap();
    for _ in 0..1000 {
        in_time(publication.send(&[0; 1000])).await.unwrap();
    }
    let Some(Err(Error::Loss(loss))) = next(&mut subscription).await else { panic!("no loss") };
    assert_eq!(Some(next(&mut subscription).await.unwrap().unwrap().sequence().0), loss.messages);
}

#[tokio::test]
async fn the_drivers_death_wakes_tasks_and_ends_the_stream_until_it_reattaches() {
    let mut host = Host::start();
    let (mut publication, mut subscription) = pair(&host.client(), &host.client(), SMALL);
    in_time(publication.send(b"first")).await.unwrap();
    in_time(subscription.recv()).await.unwrap();
    let kill = async { host.stop_driver(Signal::KILL) };
    let waiting = in_time(publication.wait_for_receivers(2));
    let (waited, item, _) = tokio::join!(waiting, next(&mut subscription), kill);
    assert!(matches!(waited, Err(Error::DriverGone)), "{waited:?}");
    assert!(matches!(item, Some(Err(Error::SessionBroken { .. }))), "{item:?}");
    assert!(matches!(next(&mut subscription).await, Some(Err(Error::DriverGone))));
    assert!(next(&mut subscription).await.is_none());

    host.start_driver(&[]);
    assert_eq!(subscription.reattach(DEADLINE).unwrap().sessions.len(), 1);
    assert!(publication.reattach(DEADLINE).unwrap().sequences.is_empty());
    let (item, sent) = tokio::join!(next(&mut subscription), in_time(publication.send(b"again")));
    assert_eq!((item.unwrap().unwrap().payload(), sent.unwrap().0), (&b"again"[..], 0));
}

/// Linux lets one descriptor wake at most 500 nested epoll sets, so they must not share one.
#[tokio::test]
async fn one_client_serves_and_interrupts_six_hundred_tasks() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let host = Host::start();
    let (client, mut tasks) = (host.client(), JoinSet::new());
    for stream in 1..=600 {
        let mut it = AsyncSubscription::new(client.subscribe(SMALL, stream).unwrap()).unwrap();
        tasks.spawn(async move { it.recv().await.map(|message| message.to_vec()) });
    }
    yield_now().await;
    let mut publication = AsyncPublication::new(client.publish(SMALL, 600).unwrap()).unwrap();
    in_time(publication.send(b"last")).await.unwrap();
    assert_eq!(in_time(tasks.join_next()).await.unwrap().unwrap().unwrap(), b"last");
    client.interrupter().interrupt();
    let rest = in_time(tasks.join_all()).await;
    assert_eq!(rest.iter().filter(|it| matches!(it, Err(Error::Interrupted))).count(), 599);
}
