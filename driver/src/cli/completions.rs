//! `termline completions`.

use std::io::Write;

use clap_complete::Shell;

use super::Failure;
use super::console::Stdout;

const EXAMPLES: &str = "\
Examples:
  termline completions bash > ~/.local/share/bash-completion/completions/termline
  termline completions zsh > ~/.zfunc/_termline     with ~/.zfunc in $fpath
  termline completions fish > ~/.config/fish/completions/termline.fish";

/// Print a script that makes a shell complete these commands and their flags
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The shell that the script is for
    shell: Shell,
}

pub fn run(Args { shell }: Args) -> Result<(), Failure> {
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut super::parser(), "termline", &mut script);
    Stdout.write_all(&script).map_err(Failure::output)
}
