//! Every kind of late subscriber gets the retained values, and then the live messages.

use termline_client::{
    AsyncSubscription, Event, PollableSubscription, Publication, Subscription, SubscriptionSet,
};

use crate::support::{DEADLINE, Mesh, Signal};
use crate::{next, retaining, send, viewing};

/// Runs `check` on each node. It gets a late subscription, and a call that publishes "live" on `m/x`.
fn on_each_node(options: &str, check: impl Fn(Subscription, &mut dyn FnMut())) {
    let mesh = Mesh::start("ab");
    for host in mesh.hosts() {
        let mut publication = retaining(&mesh["a"].client(), "m/*");
        send(&mut publication, "m/x", "kept");
        publication.flush(DEADLINE).unwrap();
        let late = host.client().subscribe_topic(format!("m/x{options}")).unwrap();
        check(late, &mut || send(&mut publication, "m/x", "live"));
    }
}

fn text_of(event: Event<'_>) -> Option<String> {
    let Event::Message(message) = event else { return None };
    Some(String::from_utf8_lossy(&message).into())
}

#[test]
fn one_that_is_droppable_or_wants_the_newest() {
    for options in ["?tether=false", "?latest=true"] {
        on_each_node(options, |mut late, publish| {
            assert_eq!(next(&mut late), "m/x kept");
            publish();
            assert_eq!(next(&mut late), "m/x live");
        });
    }
}

#[test]
fn one_that_is_async() {
    on_each_node("", |late, publish| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let mut late = AsyncSubscription::new(late).unwrap();
            for expected in [b"kept", b"live"] {
                let message = tokio::time::timeout(DEADLINE, late.recv()).await.unwrap().unwrap();
                assert_eq!(message.payload(), expected);
                publish();
            }
        });
    });
}

#[test]
fn one_that_is_pollable() {
    use rustix::event::{PollFd, PollFlags, poll};
    on_each_node("", |late, publish| {
        let (mut late, mut texts) = (PollableSubscription::new(late).unwrap(), Vec::new());
        while texts.len() < 2 {
            let (before, limit) = (texts.len(), DEADLINE.try_into().unwrap());
            assert_eq!(poll(&mut [PollFd::new(&late, PollFlags::IN)], Some(&limit)), Ok(1));
            while late.poll(10, |event| texts.extend(text_of(event))).unwrap() > 0 {}
            if (before, texts.len()) == (0, 1) {
                publish();
            }
        }
        assert_eq!(texts, ["kept", "live"]);
    });
}

#[test]
fn one_that_is_in_a_set() {
    on_each_node("", |late, publish| {
        let mut set = SubscriptionSet::new().unwrap();
        set.insert(late);
        for expected in ["kept", "live"] {
            let mut text = None;
            while text.is_none() {
                let count =
                    set.poll_timeout(1, DEADLINE, |_, event| text = text_of(event.unwrap()));
                assert_eq!(count.unwrap(), 1);
            }
            assert_eq!(text.unwrap(), expected);
            publish();
        }
    });
}

/// The next message, whatever breaks or losses are reported before it.
fn next_after_trouble(subscription: &mut Subscription) -> String {
    loop {
        if let Some(text) = text_of(subscription.next_event(DEADLINE).unwrap()) {
            return text;
        }
    }
}

#[test]
fn one_whose_node_was_cut_off_when_the_value_was_published() {
    let mut mesh = Mesh::start("ab bc");
    let (here, there) = (mesh["a"].client(), mesh["c"].client());
    let say = |publication: &mut Publication, text: &str| {
        publication.send(text.as_bytes(), DEADLINE).unwrap();
    };
    let mut running = retaining(&here, "running");
    let mut subscriptions = Vec::from_iter(
        ["running", "ended"]
            .into_iter()
            .flat_map(|name| [there.subscribe_topic(name).unwrap(), viewing(&there, name)]),
    );
    say(&mut running, "before");
    subscriptions[..2].iter_mut().for_each(|it| assert_eq!(next(it), "running before"));

    drop(mesh["b"].stop_driver(Signal::KILL));
    mesh["a"].wait_for_path("c", "");
    say(&mut running, "meanwhile");
    say(&mut retaining(&here, "ended"), "meanwhile");
    mesh.start_node("b", &[]);
    subscriptions.iter_mut().for_each(|it| assert_eq!(next_after_trouble(it), "meanwhile"));
    say(&mut running, "after");
    subscriptions[..2].iter_mut().for_each(|it| assert_eq!(next(it), "running after"));
}
