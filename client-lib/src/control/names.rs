//! The names and limits of a mesh that clients and drivers both check.

/// The most nodes that one relay channel names. The status of all of them must fit in one datagram.
pub const MAX_DESTINATIONS: usize = 32;
/// The longest payload of an exactly-once datagram.
pub const MAX_DATAGRAM: usize = 1152;
/// How many datagrams wait at a port before more are refused.
pub const MAX_UNREAD_DATAGRAMS: usize = 1024;
const MAX_NAME: usize = 64;

/// Checks the name of a node.
///
/// # Errors
/// A message that says what is wrong with the name.
pub fn check_node_name(name: &str) -> Result<(), String> {
    check("node", name, "-_.")
}

/// Checks the name of a port.
///
/// # Errors
/// A message that says what is wrong with the name.
pub fn check_port_name(name: &str) -> Result<(), String> {
    check("port", name, "-_.:/")
}

/// Checks the name of a queue.
///
/// # Errors
/// A message that says what is wrong with the name.
pub fn check_queue_name(name: &str) -> Result<(), String> {
    check("queue", name, "-_.:/")
}

/// Checks the name of a group or a subgroup.
///
/// # Errors
/// A message that says what is wrong with the name.
pub fn check_group_name(name: &str) -> Result<(), String> {
    check("group", name, "-_.:/")
}

fn check(what: &str, name: &str, marks: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_alphanumeric() || marks.contains(c);
    if (1..=MAX_NAME).contains(&name.len()) && name.chars().all(allowed) {
        return Ok(());
    }
    let shown: String = name.chars().take(MAX_NAME + 1).collect();
    Err(format!(
        "{shown:?} cannot name a {what}; use 1 to {MAX_NAME} bytes of letters, digits and {marks}"
    ))
}
