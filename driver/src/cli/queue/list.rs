//! `termline queue list`.

use termline_client::QueueInfo;

use crate::cli::Failure;
use crate::cli::console::{note, print, print_json};
use crate::cli::table::{row, table};

pub fn show(queues: &[QueueInfo], json: bool) -> Result<(), Failure> {
    if json {
        let objects = queues.iter().map(|QueueInfo { name, dead_letter, stats, .. }| {
            serde_json::json!({
                "name": name,
                "flushed": stats.flushed,
                "messages": stats.messages,
                "senders": stats.senders,
                "receivers": stats.receivers,
                "max_deliveries": stats.max_deliveries,
                "dead_letter": dead_letter,
            })
        });
        return print_json(&serde_json::Value::from_iter(objects));
    }
    if queues.is_empty() {
        note(format_args!("there are no queues; make one with `termline queue create`"));
        return Ok(());
    }
    let rows = queues.iter().map(|QueueInfo { name, dead_letter, stats, .. }| {
        let limit = stats.max_deliveries.zip(dead_letter.as_ref());
        let limit = limit.map_or("-".into(), |(most, queue)| format!("{most}, then {queue}"));
        let state = if stats.flushed { "flushed" } else { "open" };
        row([name, &stats.messages, &stats.senders, &stats.receivers, &state, &limit])
    });
    print(&table(["NAME", ">MESSAGES", ">SENDERS", ">RECEIVERS", "STATE", "DELIVERIES"], rows))
}
