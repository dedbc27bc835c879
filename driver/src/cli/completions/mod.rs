//! `termline completions`. The scripts know the commands and flags. For the names of recordings,
//! queues and topics they call this command again, with the line that is being typed.

mod line;
mod names;

use std::path::Path;

use clap_complete::Shell;

use super::Failure;
use super::console::{escaped, print};
use line::Line;

const EXAMPLES: &str = "\
Examples:
  termline completions bash > ~/.local/share/bash-completion/completions/termline
  termline completions zsh > ~/.zfunc/_termline     with ~/.zfunc in $fpath
  termline completions fish > ~/.config/fish/completions/termline.fish";

const BASH: &str = r#"
_termline_names() {
    mapfile -t COMPREPLY < <("${1/#\~\//$HOME/}" completions bash -- \
        "${COMP_LINE:0:COMP_POINT}" "$COMP_WORDBREAKS" 2>/dev/null)
    ((${#COMPREPLY[@]})) || _termline "$@"
}
complete -F _termline_names -o bashdefault -o default termline
"#;

/// It takes the place of the generated function's first line.
const ZSH: &str = r#"
_termline() {
    local line="${(j: :)words[1,CURRENT-1]} ${(q)${(Q)PREFIX}}"
    local -a names=(${(f)"$(${(Q)words[1]} completions zsh -- "$line" 2>/dev/null)"})
    (($#names)) && compadd -a names || _termline_flags "$@"
}

_termline_flags() {"#;

const FISH: &str = r#"
function __termline_names
    termline completions fish -- (commandline -cp | string collect) 2>/dev/null
end
complete -c termline -a '(__termline_names)'
complete -c termline -n '__fish_seen_subcommand_from replay export' -l topic -xa '(__termline_names)'
complete -c termline -n '__fish_seen_subcommand_from replay' -l to -xa '(__termline_names)'
complete -c termline -n '__fish_seen_subcommand_from topics' -l clear -xa '(__termline_names)'
"#;

/// Print a script that makes a shell complete commands, flags, recordings, queues and topics
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The shell that the script is for
    shell: Shell,

    /// From a script: the line up to the cursor, and the characters at which bash breaks a word
    #[arg(last = true, hide = true)]
    typed: Vec<String>,
}

pub fn run(dir: &Path, Args { shell, typed }: Args) -> Result<(), Failure> {
    let Some(text) = typed.first() else { return print(&script(shell)) };
    let line = Line::split(text, typed.get(1).map_or("", String::as_str));
    let mut names = names::find(dir, &line.words);
    names.retain(|name| name.starts_with(&line.last) && escaped(name) == *name);
    // The other shells quote what they insert.
    let spell = |name: String| if shell == Shell::Bash { line.for_bash(&name) } else { name };
    print(&String::from_iter(names.into_iter().map(|name| spell(name) + "\n")))
}

fn script(shell: Shell) -> String {
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut super::parser(), "termline", &mut script);
    let script = String::from_utf8_lossy(&script).into_owned();
    match shell {
        Shell::Bash => script + BASH,
        Shell::Zsh => script.replacen("\n_termline() {", ZSH, 1),
        Shell::Fish => script + FISH,
        _ => script,
    }
}
