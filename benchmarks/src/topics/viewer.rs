//! How many of a camera's frames reach a viewer that never holds it back.

use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use termline_benchmarks::Result;
use termline_benchmarks::rounds::check_signals;
use termline_client::{Client, Error, Event, Publication, SubscribeOptions};

use super::nodes::Nodes;
use super::{Arguments, STALL, verdict};

const FRAME_LENGTH: usize = 6_000_000;
const RATE: u32 = 30;
/// How long the viewer waits for more, once the camera has finished.
const LINGER: Duration = Duration::from_millis(200);
const TARGET: f64 = 0.95;

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let frames = arguments.frames;
    writeln!(
        out,
        "A newest-only viewer of {frames} frames, against tether=false (target: {TARGET} of them)"
    )?;
    let nodes = Nodes::start(1, [])?;
    for (title, channel, stream) in [("topic", "topic:camera/front", 0), ("ipc", "ipc", 1)] {
        let newest = watch(&nodes.clients[0], channel, stream, true, frames)?;
        let droppable = watch(&nodes.clients[0], channel, stream, false, frames)?;
        let verdict = verdict(f64::from(newest) >= TARGET * f64::from(frames));
        writeln!(out, "  {title:<24} {newest:>8} against {droppable:>8} frames: {verdict}")?;
    }
    Ok(())
}

/// How many frames arrive, whole and in order.
fn watch(client: &Client, channel: &str, stream: i32, latest: bool, frames: u32) -> Result<u32> {
    let ours = if latest { channel.into() } else { format!("{channel}?tether=false") };
    let mut viewer = client.subscribe_with(ours, stream, SubscribeOptions::new().latest(latest))?;
    let mut publication = client.publish(channel, stream)?;
    thread::scope(|scope| {
        let camera = scope.spawn(|| film(&mut publication, frames));
        let (mut count, mut last) = (0, None);
        loop {
            let was_finished = camera.is_finished();
            match viewer.next_event(LINGER) {
                Ok(Event::Message(frame)) => {
                    let number = frame.first_chunk().copied().map(u32::from_le_bytes);
                    let is_whole = frame.len() == FRAME_LENGTH
                        && frame.first_chunk::<4>() == frame.last_chunk();
                    if !is_whole || number <= last {
                        return Err(format!("frame {number:?} is torn or out of order").into());
                    }
                    (count, last) = (count + 1, number);
                }
                Err(Error::TimedOut(_)) if was_finished => break,
                Ok(_) | Err(Error::TimedOut(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        camera.join().map_err(|_| "the camera panicked")?.map(|()| count)
    })
}

/// Sends frames that begin and end with their number.
fn film(publication: &mut Publication, frames: u32) -> Result<()> {
    let (mut frame, began) = (vec![0xa5; FRAME_LENGTH], Instant::now());
    for number in 0..frames {
        check_signals()?;
        thread::sleep((Duration::from_secs(1) * number / RATE).saturating_sub(began.elapsed()));
        frame[..4].copy_from_slice(&number.to_le_bytes());
        frame[FRAME_LENGTH - 4..].copy_from_slice(&number.to_le_bytes());
        publication.send(&frame, STALL)?;
    }
    Ok(())
}
