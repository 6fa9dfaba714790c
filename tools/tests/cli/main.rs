//! The `dagrt` command, tested as its users call it. One binary, so that it links once.

mod analysis_vectors;
mod causes;
mod check;
mod common;
mod crashes;
mod habits;
mod host_changes;
mod import;
mod import_dot;
mod import_samples;
mod libraries;
mod measuring;
mod odd_names;
mod outputs;
mod page;
mod plugins;
mod python;
mod recordings;
mod run;
mod schema;
mod service;
mod shell;
mod simulate;
mod study;
mod threads;
mod usage;
