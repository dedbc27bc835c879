//! Values over every transport, and queues' addresses inside them.

use std::thread;

use serde::{Deserialize, Serialize};
use termline_client::group::{self, Group, GroupEvent, GroupOptions, To};
use termline_client::typed::{self, Decode, TypeError, Typed};
use termline_client::{
    Caller, Circuit, Client, DatagramSocket, Delivery, Envelope, Error, Listener, Queue,
    QueueAddress, QueueError, QueueOptions, Replied, RequestError, Server,
};

use crate::role::{cast, play};
use crate::support::{DEADLINE, Host, Mesh, free_address};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Order {
    Buy { item: String, count: u32 },
    Report(Vec<QueueAddress>),
}

impl Typed for Order {
    const TAG: u32 = 1;
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Total(u32);

impl Typed for Total {
    const TAG: u32 = 2;
}

fn tea() -> Order {
    Order::Buy { item: "tea".into(), count: 3 }
}

#[track_caller]
fn check(message: &[u8]) {
    assert_eq!(message.decode(), Ok(tea()));
    let wrong = message.decode::<Total>();
    assert!(matches!(wrong, Err(TypeError::WrongType { expected: 2, found: 1, .. })), "{wrong:?}");
}

fn local_only(client: &Client) -> Queue {
    Queue::temporary_with(client, QueueOptions::new().local_only(true)).unwrap()
}

#[track_caller]
fn refused<T: std::fmt::Debug>(sent: Result<T, Error>) {
    assert!(matches!(sent, Err(Error::Queue(QueueError::LocalAddress { .. }))), "{sent:?}");
}

#[test]
fn a_value_crosses_the_mesh_by_each_way_and_a_local_address_by_none() {
    let mesh = Mesh::start("ab");
    let (a, b) = (mesh["a"].client(), mesh["b"].client());
    let secret = Order::Report(vec![*local_only(&a).address()]);
    refused(typed::encode(&secret));

    let udp = format!("udp://{}", free_address());
    for (to, from) in [(&udp[..], &udp[..]), ("relay://b", "relay://b")] {
        let mut subscription = b.subscribe(from, 1).unwrap();
        let mut publication = a.publish(to, 1).unwrap();
        refused(publication.send_typed(&secret, DEADLINE));
        refused(publication.offer_typed(&secret));
        publication.send_typed(&tea(), DEADLINE).unwrap();
        check(&subscription.recv(DEADLINE).unwrap());
    }

    let listener = Listener::bind(&b, "shop").unwrap();
    let accepted = thread::spawn(move || listener.accept(DEADLINE)?.accept(DEADLINE));
    let mut circuit = Circuit::connect(&a, "b", "shop", DEADLINE).unwrap();
    refused(circuit.send_typed(&secret, DEADLINE));
    circuit.send_typed(&tea(), DEADLINE).unwrap();
    check(&accepted.join().unwrap().unwrap().recv(DEADLINE).unwrap());

    let port = DatagramSocket::bind(&b, "till").unwrap();
    let socket = DatagramSocket::ephemeral(&a).unwrap();
    refused(socket.send_typed_to("b", "till", &secret, DEADLINE));
    assert_eq!(socket.send_typed_to("b", "till", &tea(), DEADLINE).unwrap(), Delivery::Delivered);
    check(&port.recv(DEADLINE).unwrap().payload);

    let options = GroupOptions::new(group::Order::Fifo).home("a");
    let [ours, theirs] =
        [&a, &b].map(|at| Group::join_with(at, "g", options.clone(), DEADLINE).unwrap());
    refused(ours.send_typed(To::All, &secret, DEADLINE));
    theirs.send_typed(To::All, &tea(), DEADLINE).unwrap();
    loop {
        if let GroupEvent::Message(message) = ours.recv(DEADLINE).unwrap() {
            break check(&message.payload);
        }
    }

    // A queue on the sender's own host counts too, since another node can take from it.
    for home in [&a, &b] {
        let mut receiver = Queue::create(home, "orders").unwrap().receiver().unwrap();
        let queue = Queue::open(&a, receiver.queue().address()).unwrap();
        let mut sender = queue.sender().unwrap();
        refused(sender.send_typed(&secret, DEADLINE));
        refused(Caller::new(&queue).unwrap().start_typed(&secret, DEADLINE));
        sender.send_typed(&tea(), DEADLINE).unwrap();
        let message = receiver.recv(DEADLINE).unwrap();
        assert_eq!(message.kind(), Order::TAG);
        check(&message);
    }
}

#[test]
fn a_value_is_recorded_and_a_local_address_travels_on_its_host() {
    let host = Host::start();
    let client = host.client();
    let secret = Order::Report(vec![*local_only(&client).address()]);
    client.start_recording("orders", "ipc", 1).unwrap();
    let mut subscription = client.subscribe("ipc", 1).unwrap();
    let mut publication = client.publish("ipc", 1).unwrap();
    publication.send_typed(&tea(), DEADLINE).unwrap();
    publication.offer_typed(&secret).unwrap();
    check(&subscription.recv(DEADLINE).unwrap());
    assert_eq!(subscription.recv(DEADLINE).unwrap().decode().as_ref(), Ok(&secret));
    check(&client.replay("orders").unwrap().recv(DEADLINE).unwrap());

    let json = serde_json::to_string(&secret).unwrap();
    assert_eq!(serde_json::from_str::<Order>(&json).unwrap(), secret);
    // That was no message, so the next one is not held to account for it.
    check(&typed::encode(&tea()).unwrap());
    let short = [1, 0, 0, 0, 1, 1, 1, 3, 7, 7, 7];
    assert_eq!(short.decode::<Order>(), Err(TypeError::Malformed));
}

#[test]
fn a_request_of_the_wrong_type_fails_its_call_and_not_the_server() {
    let host = Host::start();
    let queue = Queue::create(&host.client(), "shop").unwrap();
    let (mut server, mut caller) = (Server::new(&queue).unwrap(), Caller::new(&queue).unwrap());
    let served = thread::spawn(move || {
        [(); 3].map(|()| server.serve_typed(DEADLINE, |_: Order| Total(3)).unwrap())
    });
    let wrong = caller.call_typed::<Total>(&Total(1), DEADLINE);
    assert!(matches!(wrong, Err(Error::Request(RequestError::WrongType))), "{wrong:?}");
    let wrong = caller.call_typed::<Order>(&tea(), DEADLINE);
    assert!(matches!(wrong, Err(Error::Type(TypeError::WrongType { .. }))), "{wrong:?}");
    assert_eq!(caller.call_typed::<Total>(&tea(), DEADLINE).unwrap(), Total(3));
    assert_eq!(served.join().unwrap(), [Replied::Refused, Replied::Sent, Replied::Sent]);
}

#[test]
fn a_typed_handler_can_see_that_a_request_is_a_repeat() {
    let host = Host::start();
    let queue = Queue::create(&host.client(), "shop").unwrap();
    let (mut server, mut caller) = (Server::new(&queue).unwrap(), Caller::new(&queue).unwrap());
    let call = caller.start_typed(&tea(), DEADLINE).unwrap();
    server.recv(DEADLINE).unwrap().give_back();
    let served = server
        .serve_typed_with(DEADLINE, |_: Order, request| Total(request.is_redelivered().into()));
    assert_eq!(served.unwrap(), Replied::Sent);
    assert_eq!(caller.wait(&call, DEADLINE).unwrap().payload().decode(), Ok(Total(1)));
}

#[test]
fn a_handle_is_passed_on_and_used_on_a_third_node() {
    // Node b takes an address out of a value, and hands it on in an envelope. Node c uses it.
    play(|client, words| {
        let mut server = Server::new(&Queue::create(&client, "desk").unwrap()).unwrap();
        eprintln!("ready");
        let request = server.recv(DEADLINE).unwrap();
        if words == ["forward"] {
            let Ok(Order::Report(handles)) = request.decode() else { panic!("{request:?}") };
            let mut next = Caller::new(&Queue::find_on(&client, "c", "desk").unwrap()).unwrap();
            let reply = next.call_with(Envelope::new(0).handles(&handles), b"", DEADLINE).unwrap();
            refused(request.reply_typed(&Order::Report(vec![*local_only(&client).address()])));
            request.reply_typed(&Order::Report(reply.handles().collect())).unwrap();
        } else {
            let inbox = Queue::open(&client, &request.handles().next().unwrap()).unwrap();
            inbox.sender().unwrap().send_typed(&Total(7), DEADLINE).unwrap();
            let secret = [*local_only(&client).address()];
            refused(request.reply_with(Envelope::new(0).handles(&secret), b""));
            let made = Queue::create(&client, "made").unwrap();
            made.sender().unwrap().send_typed(&Total(8), DEADLINE).unwrap();
            request.reply_with(Envelope::new(0).handles(&[*made.address()]), b"").unwrap();
        }
    });
    let mesh = Mesh::start("ab bc");
    let desks = [cast(&mesh["b"], &["forward"]).ready(), cast(&mesh["c"], &["use"]).ready()];
    let client = mesh["a"].client();
    let inbox = Queue::temporary(&client).unwrap();
    let mut caller = Caller::new(&Queue::find_on(&client, "b", "desk").unwrap()).unwrap();
    let reply = caller.call_typed(&Order::Report(vec![*inbox.address()]), DEADLINE).unwrap();
    let Order::Report(handles) = reply else { panic!("{reply:?}") };
    assert_eq!(handles[0].node(), Some("c"));
    for (queue, total) in [(inbox, 7), (Queue::open(&client, &handles[0]).unwrap(), 8)] {
        assert_eq!(queue.receiver().unwrap().recv(DEADLINE).unwrap().decode(), Ok(Total(total)));
    }
    desks.into_iter().for_each(|desk| drop(desk.finish().success()));
}
