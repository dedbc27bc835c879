//! Short programs that show the API.
