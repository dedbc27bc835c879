//! Request and reply. Each scenario runs on one host, and with its callers two hops away.

mod calls;
mod deadlines;
mod deaths;

use termline_client::{Caller, Client, Envelope, Error, Queue, QueueError, Server};

use crate::role::{self, cast, hold};
use crate::support::{DEADLINE, Host, Mesh, Process};

/// The queue `service`, and the host of its callers.
enum Site {
    Local(Host),
    Remote(Mesh),
}

impl Site {
    fn start(remote: bool) -> Self {
        role::play(script);
        let site =
            if remote { Self::Remote(Mesh::start("ab bc")) } else { Self::Local(Host::start()) };
        Queue::create(&site.home().client(), "service").unwrap();
        site
    }

    fn home(&self) -> &Host {
        match self {
            Self::Local(host) => host,
            Self::Remote(mesh) => &mesh["c"],
        }
    }

    fn home_mut(&mut self) -> &mut Host {
        match self {
            Self::Local(host) => host,
            Self::Remote(mesh) => &mut mesh["c"],
        }
    }

    fn callers(&self) -> &Host {
        match self {
            Self::Local(host) => host,
            Self::Remote(mesh) => &mesh["a"],
        }
    }

    /// The queue, as its callers find it.
    fn queue(&self) -> Queue {
        find(&self.callers().client())
    }

    fn caller(&self) -> Caller {
        Caller::new(&self.queue()).unwrap()
    }

    /// A server in this process.
    fn server(&self) -> Server {
        Server::new(&find(&self.home().client())).unwrap()
    }

    /// A server in a process of its own, which plays `role`.
    fn spawn(&self, role: &str) -> Process {
        cast(self.home(), &[role]).ready()
    }
}

fn find(client: &Client) -> Queue {
    match client.node() {
        Ok(_) => Queue::find_on(client, "c", "service").unwrap(),
        Err(_) => Queue::find(client, "service").unwrap(),
    }
}

/// `echo` replies with the request, typed 1 if it was redelivered. `hold` keeps a request, and
/// `reply-and-hold` replies to it first. `call` makes a call and reads no reply.
fn script(client: Client, words: &[&str]) {
    if words == ["call"] {
        let mut caller = Caller::new(&find(&client)).unwrap();
        let _call = caller.start(b"from a process", DEADLINE).unwrap();
        return hold("ready");
    }
    let mut server = Server::new(&find(&client)).unwrap();
    eprintln!("ready");
    loop {
        let request = server.recv(DEADLINE).unwrap();
        if words != ["hold"] {
            request.reply_with(Envelope::new(request.is_redelivered().into()), &request).unwrap();
        }
        if words != ["echo"] {
            hold("holding");
        }
    }
}

#[track_caller]
fn queue_error<T: std::fmt::Debug>(result: Result<T, Error>) -> QueueError {
    match result {
        Err(Error::Queue(error)) => error,
        other => panic!("{other:?}"),
    }
}

/// Makes two tests of each function, which takes a [`Site`].
macro_rules! here_and_there {
    ($($scenario:ident)*) => {
        mod local {$(
            #[test]
            fn $scenario() {
                super::$scenario(super::Site::start(false));
            }
        )*}
        mod remote {$(
            #[test]
            fn $scenario() {
                super::$scenario(super::Site::start(true));
            }
        )*}
    };
}
use here_and_there;
