//! `dagrt serve` and `dagrt ctl`. Each test has a service of its own in a temporary folder.

mod causes;
mod changes;
mod channels;
mod clients;
mod crashes;
mod handlers;
mod hanging;
mod isolation;
mod lanes;
mod memory;
mod observing;
mod odd_names;
mod reloading;
mod replacing;
mod site;
mod starting;
mod state;
mod supervision;
mod versions;
