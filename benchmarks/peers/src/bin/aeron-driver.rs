//! `aeron-driver DIR` runs Aeron's C driver until its standard input closes. It takes its settings
//! from the `AERON_*` variables, and prints `ready` once it serves.

use std::path::PathBuf;
use std::{env, io, thread};

use anyhow::{Context, Result};
use termline_peers::aeron::Driver;

fn main() -> Result<()> {
    let dir = PathBuf::from(env::args_os().nth(1).context("usage: aeron-driver DIR")?);
    let driver = Driver::start(&dir, |_| Ok(()))?;
    let input = thread::spawn(|| io::copy(&mut io::stdin(), &mut io::sink()));
    println!("ready");
    while !input.is_finished() {
        driver.idle(driver.do_work()?);
    }
    Ok(())
}
