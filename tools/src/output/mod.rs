//! Where output goes and how it looks: the terminal, tables, progress bars and saved files.

pub mod atomic;
mod console;
mod destination;
mod figures;
mod progress;
mod table;

pub use console::{
    error, json, json_as_it_is, note, printable, printable_json, raw, reserve_standard_output,
    text, warning,
};
pub use dagrt::units::round_up;
pub use destination::Destination;
pub use figures::{count, ns, time, time_or_dash};
pub use progress::TimeBar;
pub use table::Table;
