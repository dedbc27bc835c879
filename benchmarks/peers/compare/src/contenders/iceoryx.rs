//! iceoryx2's publish-subscribe, without overflow so that nothing is lost.

use iceoryx2::port::publisher::Publisher;
use iceoryx2::port::subscriber::Subscriber;
use iceoryx2::prelude::*;
use termline_benchmarks::{Part, Result, Role, Transport};

/// Its queues hold about as many bytes as Termline's log, in at most this many samples.
const MOST_SAMPLES: usize = 4096;

pub fn play(role: &Role) -> Result<()> {
    let run = role.dir().file_name().ok_or("the run has no directory")?.as_encoded_bytes();
    let outcome = play_with_prefix(role, run);
    // iceoryx2 leaves one segment behind, outside the run's directory. Both sides remove it.
    for entry in std::fs::read_dir("/dev/shm")?.flatten() {
        let name = entry.file_name().into_encoded_bytes();
        if name.starts_with(run) && name.ends_with(b".global_mgmt") {
            let _ = std::fs::remove_file(entry.path());
        }
    }
    outcome
}

fn play_with_prefix(role: &Role, run: &[u8]) -> Result<()> {
    set_log_level(LogLevel::Error);
    let mut config = Config::default();
    config.global.set_root_path(&Path::new(role.dir().as_os_str().as_encoded_bytes())?);
    config.global.prefix = FileName::new(run)?;
    let node = NodeBuilder::new().config(&config).create::<ipc::Service>()?;
    let longest = role.workload().max_size();
    let service = |name: &str| -> Result<_> {
        let builder = node.service_builder(&name.try_into()?).publish_subscribe::<[u8]>();
        let builder = builder
            .max_publishers(1)
            .max_subscribers(1)
            .history_size(0)
            .enable_safe_overflow(false);
        Ok(builder
            .subscriber_max_buffer_size(((4 << 20) / longest).min(MOST_SAMPLES))
            .open_or_create()?)
    };
    let (ours, theirs) =
        if role.part() == Part::Source { ("out", "back") } else { ("back", "out") };
    let incoming = service(theirs)?;
    let subscriber = incoming.subscriber_builder().create()?;
    role.exchange("")?;
    let outgoing = service(ours)?;
    let builder = outgoing
        .publisher_builder()
        .backpressure_strategy(BackpressureStrategy::RetryUntilDelivered);
    role.run(&mut Ports { publisher: builder.initial_max_slice_len(longest).create()?, subscriber })
}

struct Ports {
    publisher: Publisher<ipc::Service, [u8], ()>,
    subscriber: Subscriber<ipc::Service, [u8], ()>,
}

impl Transport for Ports {
    #[inline(always)]
    fn try_send(&mut self, _: usize, message: &[u8]) -> Result<bool> {
        Ok(self.publisher.loan_slice_uninit(message.len())?.write_from_slice(message).send()? > 0)
    }

    #[inline]
    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        for _ in 0..limit {
            let Some(sample) = self.subscriber.receive()? else { break };
            handler(0, &sample);
        }
        Ok(())
    }
}
